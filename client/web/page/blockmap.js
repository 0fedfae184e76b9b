// The block map: a cell for each sector, block or run of blocks, which lights up as it is used.

import { Cells, SECTORS_PER_BLOCK, SECTOR_BYTES, disk, placeOf } from "./disk.js";
import { BLOCK_LEVEL, Grid, lastSector } from "./grid.js";
import { title } from "./kinds.js";
import { Overview } from "./overview.js";
import { Picture, theme } from "./picture.js";
import { byId, count, number, setText, size, span } from "./text.js";
import { drawCells, drawLight, outline } from "./tiles.js";

const GLOW_MS = 1600;
const FADE_STEP_MS = 60;
const WHEEL_STEP = 60;

export class BlockMap extends Picture {
  grid = new Grid();
  #fitsUsed = true; // Until somebody steers, the map keeps all that is in use on show.
  #cursor = null;
  #wheel = 0;
  #fading = null;
  #shown = "";
  /** By cell, the latest use on the disk and in memory: {use, since}. */
  #lights = { disk: new Map(), memory: new Map() };

  constructor(player, explain) {
    super(byId("map"));
    this.player = player;
    this.explain = explain;
    this.cells = new Cells(
      () => this.#wanted(),
      () => this.changed({ background: true }),
      80,
    );
    this.overview = new Overview(this.grid, (at) => this.#steer(() => this.grid.centre(at)));
    player.addEventListener("change", () => {
      if (!player.isLive || this.#fading === null) this.changed();
    });
    player.addEventListener("begin", ({ detail }) => {
      for (const each of detail) this.#light("disk", each.operation, each.first, each.sectors);
    });
    const under = ({ offsetX, offsetY }) => this.grid.sectorAt(offsetX, offsetY);
    const on = (name, listener) => this.canvas.addEventListener(name, listener, { passive: false });
    on("pointermove", (event) => this.#point(under(event)));
    on("click", (event) => this.#pick(under(event)));
    on("wheel", (event) => this.#onWheel(event, under(event)));
    on("keydown", (event) => this.#onKey(event));
    on("focus", () => this.#point(this.#anchor()));
  }

  // Steering

  resized() {
    this.update();
  }

  update() {
    const { grid } = this;
    if (!disk.blocks || this.width < 100 || this.height < 5) return;
    grid.left = (0.6 + 0.45 * number(disk.blocks).length) * theme.rem;
    [grid.width, grid.height] = [this.width - grid.left, this.height];
    if (this.#fitsUsed) grid.fit(0, (disk.usedEnd + 16) * SECTORS_PER_BLOCK);
    grid.scrollTo(grid.topRow);
    byId("zoom-fit").setAttribute("aria-pressed", this.#fitsUsed);
    const shown = [grid.level, grid.first, grid.end, grid.left].join();
    if (shown === this.#shown) return;
    this.#shown = shown;
    const what = grid.level ? count(grid.cellSectors / SECTORS_PER_BLOCK, "block") : "1 sector";
    setText("map-scale", `a cell is ${what}, ${size(grid.cellSectors * SECTOR_BYTES)}`);
    for (const lights of Object.values(this.#lights)) lights.clear();
    this.cells.refresh();
    this.changed({ background: true });
    this.overview.changed();
  }

  zoom(by, anchor = this.#anchor()) {
    this.#steer(() => this.grid.zoom(by, anchor));
    this.#point(anchor);
  }

  fitUsed() {
    this.#fitsUsed = true;
    this.update();
  }

  fitWhole() {
    this.#steer(() => this.grid.fit(0, lastSector() + 1));
  }

  /** Brings a sector into view, if it is not. */
  show(sector) {
    if (!this.#isShown(sector)) this.#steer(() => this.grid.centre(sector));
    this.#point(sector);
  }

  /** Closes in on the marked file, unless each of its blocks can be seen as it is. */
  showMarked() {
    const first = SECTORS_PER_BLOCK * Math.min(...disk.marked.map(([block]) => block));
    const end =
      SECTORS_PER_BLOCK * Math.max(...disk.marked.map(([block, blocks]) => block + blocks));
    const isCoarse = this.grid.cellSectors > SECTORS_PER_BLOCK;
    if (isCoarse || !this.#isShown(first) || !this.#isShown(end - 1)) {
      this.#steer(() => this.grid.fit(first, end));
    }
  }

  #isShown(sector) {
    return sector !== null && sector >= this.grid.first && sector < this.grid.end;
  }

  #anchor() {
    const lastUsed = (disk.usedEnd - 1) * SECTORS_PER_BLOCK;
    return [this.#cursor, lastUsed].find((at) => this.#isShown(at)) ?? this.grid.first;
  }

  #steer(move) {
    this.#fitsUsed = false;
    move();
    this.update();
  }

  #point(sector) {
    this.#cursor = sector;
    this.changed();
  }

  /** A cell of many blocks has no one sector to explain, so it opens up. */
  #pick(sector) {
    const cell = this.grid.cellOf(sector);
    if (this.grid.cellSectors <= SECTORS_PER_BLOCK) return this.explain(cell);
    this.#steer(() => {
      this.grid.level = Math.max(this.grid.level - 8, BLOCK_LEVEL);
      this.grid.centre(cell, 0.25);
    });
    this.#point(cell);
  }

  #onWheel(event, sector) {
    event.preventDefault();
    this.#wheel += event.deltaMode ? Math.sign(event.deltaY) * WHEEL_STEP : event.deltaY;
    if (Math.abs(this.#wheel) < WHEEL_STEP) return;
    this.zoom(-Math.sign(this.#wheel), sector);
    this.#wheel = 0;
  }

  #onKey(event) {
    const { cellSectors, rowSectors, rows } = this.grid;
    const by = {
      ArrowLeft: -cellSectors,
      ArrowRight: cellSectors,
      ArrowUp: -rowSectors,
      ArrowDown: rowSectors,
      PageUp: -rows * rowSectors,
      PageDown: rows * rowSectors,
      Home: -lastSector(),
      End: lastSector(),
    }[event.key];
    if (by) {
      const sector = this.grid.cellOf(this.#anchor() + by);
      if (!this.#isShown(sector)) this.#steer(() => this.grid.reveal(sector));
      this.#point(sector);
    } else if (event.key === "Enter" || event.key === " ") this.#pick(this.#anchor());
    else return;
    event.preventDefault();
  }

  #wanted() {
    const { first, end, cellSectors } = this.grid;
    const each = Math.max(cellSectors, SECTORS_PER_BLOCK);
    const cells = Math.max(Math.ceil((end - first) / each), 1);
    return { first: first / SECTORS_PER_BLOCK, cell_blocks: each / SECTORS_PER_BLOCK, cells };
  }

  // Lights

  lightUses(uses) {
    if (!this.player.isLive) return;
    for (const { block, use } of uses) {
      this.#light("memory", use, block * SECTORS_PER_BLOCK, SECTORS_PER_BLOCK);
    }
  }

  #light(where, use, first, sectors) {
    const light = { use, since: performance.now() };
    for (const cell of sectors ? this.grid.cellsOf(first, sectors) : []) {
      this.#lights[where].set(cell, light);
    }
    if (this.#fading === null) this.changed();
  }

  // Drawing

  #drawCells(pen) {
    drawCells(pen, this.grid, this.cells);
  }

  draw(pen) {
    if (!disk.blocks) return;
    this.layer(pen, this.#drawCells);
    const { current, isLive } = this.player;
    const now = performance.now();
    pen.font = theme.font(0.55 * Math.min(this.grid.cellHeight, this.grid.cellWidth), 700);
    if (!isLive && current?.sectors) {
      for (const cell of this.grid.cellsOf(current.first, current.sectors)) {
        drawLight(pen, this.grid, this.cells, cell, current.operation, 1);
      }
    }
    for (const lights of [this.#lights.memory, this.#lights.disk]) {
      for (const [cell, { use, since }] of lights) {
        if (now - since > GLOW_MS) lights.delete(cell);
        else drawLight(pen, this.grid, this.cells, cell, use, 1 - ((now - since) / GLOW_MS) ** 2);
      }
    }
    clearTimeout(this.#fading);
    const isLit = this.#lights.memory.size || this.#lights.disk.size;
    this.#fading = isLit ? setTimeout(() => this.changed(), FADE_STEP_MS) : null;
    pen.globalAlpha = 1;
    for (const [sector, ink, width] of [
      [this.#cursor, theme.ink, 1.5],
      [disk.picked, theme.accent, 3],
    ]) {
      if (!this.#isShown(sector)) continue;
      outline(pen, this.grid, sector, 2.5);
      [pen.strokeStyle, pen.lineWidth] = [ink, width];
      pen.stroke();
    }
    setText("cell", this.#describe());
  }

  #describe() {
    if (!this.#isShown(this.#cursor))
      return "Point at a cell. A click explains it, and the wheel zooms.";
    const sector = this.grid.cellOf(this.#cursor);
    const block = Math.floor(sector / SECTORS_PER_BLOCK);
    const blocks = Math.min(
      Math.ceil(this.grid.cellSectors / SECTORS_PER_BLOCK),
      disk.blocks - block,
    );
    const place = placeOf(sector);
    const kind = this.cells.at(block)?.kind ?? "unknown";
    return [
      `${blocks > 1 ? "Blocks" : "Block"} ${span(block, blocks)}`,
      `cylinder ${number(place.cylinder)}, sector ${number(place.sector)}`,
      kind === "unknown" ? "not read yet" : title(kind),
    ].join(" · ");
  }
}
