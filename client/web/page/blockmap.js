// The block map: a cell for each sector, block or run of blocks, which lights up as it is used.

import { Cells, SECTORS_PER_BLOCK, SECTOR_BYTES, disk, placeOf } from "./disk.js";
import { BLOCK_LEVEL, Grid, lastSector } from "./grid.js";
import { colour, letter, title } from "./kinds.js";
import { Overview } from "./overview.js";
import { Picture, circle, label, symbol, theme } from "./picture.js";
import { byId, count, number, setText, size, span } from "./text.js";

const GLOW_MS = 1600;
const WHEEL_STEP = 60;

export class BlockMap extends Picture {
  grid = new Grid();
  #fitsUsed = true; // Until somebody steers, the map keeps all that is in use on show.
  #cursor = null;
  #wheel = 0;
  #shown = "";
  /** By cell, the latest use on the disk and in memory: {use, since}. */
  #lights = { disk: new Map(), memory: new Map() };

  constructor(player, explain) {
    super(byId("map"));
    this.player = player;
    this.explain = explain;
    this.cells = new Cells(() => this.#wanted(), () => this.changed({ background: true }), 80);
    this.overview = new Overview(this.grid, (at) => this.#steer(() => this.grid.centre(at)));
    player.addEventListener("change", () => this.changed());
    player.addEventListener("begin", ({ detail }) => {
      for (const each of detail) this.#light("disk", each.operation, each.first, each.sectors);
    });
    const under = ({ offsetX, offsetY }) => this.grid.sectorAt(offsetX - this.#left, offsetY);
    const on = (name, listener) => this.canvas.addEventListener(name, listener, { passive: false });
    on("pointermove", (event) => this.#point(under(event)));
    on("click", (event) => this.#pick(under(event)));
    on("wheel", (event) => this.#onWheel(event, under(event)));
    on("keydown", (event) => this.#onKey(event));
    on("focus", () => this.#point(this.#anchor()));
  }

  get #left() {
    const digits = number(disk.blocks).length;
    return (0.6 + 0.45 * digits) * theme.rem;
  }

  // Steering

  resized() {
    this.update();
  }

  update() {
    const { grid } = this;
    if (!disk.blocks || this.width < 100 || this.height < 5) return;
    [grid.width, grid.height] = [this.width - this.#left, this.height];
    if (this.#fitsUsed) grid.fit(0, (disk.usedEnd + 16) * SECTORS_PER_BLOCK);
    grid.scrollTo(grid.topRow);
    byId("zoom-fit").setAttribute("aria-pressed", this.#fitsUsed);
    const shown = [grid.level, grid.first, grid.end].join();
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
    const end = SECTORS_PER_BLOCK * Math.max(...disk.marked.map(([block, blocks]) => block + blocks));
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
      ArrowLeft: -cellSectors, ArrowRight: cellSectors,
      ArrowUp: -rowSectors, ArrowDown: rowSectors,
      PageUp: -rows * rowSectors, PageDown: rows * rowSectors,
      Home: -lastSector(), End: lastSector(),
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
    this.changed();
  }

  // Drawing

  /** A cell's left, top, width and height. At the level of sectors, a wider gap parts the blocks. */
  #box(sector) {
    const { cellWidth, cellHeight, level } = this.grid;
    const [x, y] = this.grid.corner(sector);
    const gap = level > BLOCK_LEVEL ? 2 : 3;
    const squeeze = level ? 0 : (sector % SECTORS_PER_BLOCK) * 1.2;
    const width = cellWidth - gap - (level ? 0 : 1.2);
    return [this.#left + x + gap / 2 - squeeze, y + gap / 2, width, cellHeight - gap];
  }

  #outline(pen, sector, grow = 0) {
    const [x, y, width, height] = this.#box(sector);
    pen.beginPath();
    pen.roundRect(x - grow, y - grow, width + 2 * grow, height + 2 * grow, height / 6 + grow);
    return [x + width / 2, y + height / 2];
  }

  drawBackground(pen) {
    const { grid } = this;
    pen.font = theme.font(0.68 * theme.rem);
    for (let at = grid.first; at < grid.end; at += grid.rowSectors * (grid.level > 1 ? 2 : 1)) {
      const y = grid.corner(at)[1] + grid.cellHeight / 2;
      label(pen, number(at / SECTORS_PER_BLOCK), this.#left - 6, y, "right");
    }
    const marked = new Map();
    for (const [block, blocks, kind] of disk.marked) {
      const cells = grid.cellsOf(block * SECTORS_PER_BLOCK, blocks * SECTORS_PER_BLOCK);
      for (const cell of cells) marked.set(cell, { kind, fill: 1 });
    }
    pen.font = theme.font(Math.min(0.6 * grid.cellHeight, 0.62 * grid.cellWidth), 700);
    for (const sector of grid.cellsOf(grid.first, Infinity)) {
      const { kind = "free", fill = 0 } =
        marked.get(sector) ?? this.cells.at(sector / SECTORS_PER_BLOCK) ?? {};
      const [x, y] = this.#outline(pen, sector);
      const isBright = fill > 0 && (!marked.size || marked.has(sector));
      pen.fillStyle = kind === "free" ? theme.free : colour(kind);
      if (kind !== "free") pen.globalAlpha = isBright ? 0.6 + 0.4 * fill : fill ? 0.42 : 0.13;
      pen.fill();
      pen.globalAlpha = isBright ? 1 : fill ? 0.7 : 0.22;
      if (kind !== "free") label(pen, letter(kind), x, y + 1, "center", isBright ? theme.onKind : theme.ink);
      pen.globalAlpha = 1;
    }
    pen.strokeStyle = theme.ink;
    pen.lineWidth = 1.6;
    for (const sector of marked.keys()) {
      this.#outline(pen, sector);
      pen.stroke();
    }
  }

  draw(pen) {
    if (!disk.blocks) return;
    this.paintBackground(pen);
    const { current, isLive } = this.player;
    const now = performance.now();
    pen.font = theme.font(0.55 * Math.min(this.grid.cellHeight, this.grid.cellWidth), 700);
    if (!isLive && current?.sectors) {
      for (const cell of this.grid.cellsOf(current.first, current.sectors)) {
        this.#drawLight(pen, cell, current.operation, 1);
      }
    }
    for (const lights of [this.#lights.memory, this.#lights.disk]) {
      for (const [cell, { use, since }] of lights) {
        if (now - since > GLOW_MS) lights.delete(cell);
        else this.#drawLight(pen, cell, use, 1 - ((now - since) / GLOW_MS) ** 2);
      }
      if (lights.size) this.changed();
    }
    pen.globalAlpha = 1;
    for (const [sector, ink, width] of [[this.#cursor, theme.ink, 1.5], [disk.picked, theme.accent, 3]]) {
      if (!this.#isShown(sector)) continue;
      this.#outline(pen, sector, 2.5);
      [pen.strokeStyle, pen.lineWidth] = [ink, width];
      pen.stroke();
    }
    setText("cell", this.#describe());
  }

  /** The disk's work covers a cell with its symbol. A use in memory is a dot in the corner. */
  #drawLight(pen, cell, use, strength) {
    const [left, top, width, height] = this.#box(cell);
    const [x, y, radius] = [left + width / 2, top + height / 2, Math.min(width, height) / 2];
    const isOnDisk = use === "read" || use === "write";
    if (isOnDisk) symbol(pen, use, x, y, radius * (use === "read" ? 0.98 : 0.92));
    else circle(pen, left + width - radius * 0.25, top + radius * 0.25, radius * 0.4);
    pen.globalAlpha = strength;
    pen.fillStyle = theme.ink;
    pen.fill();
    const kind = isOnDisk && this.cells.at(cell / SECTORS_PER_BLOCK)?.kind;
    if (kind) label(pen, letter(kind), x, y + 1, "center", theme.panel);
  }

  #describe() {
    if (!this.#isShown(this.#cursor)) return "Point at a cell. A click explains it, and the wheel zooms.";
    const sector = this.grid.cellOf(this.#cursor);
    const block = Math.floor(sector / SECTORS_PER_BLOCK);
    const blocks = Math.min(Math.ceil(this.grid.cellSectors / SECTORS_PER_BLOCK), disk.blocks - block);
    const place = placeOf(sector);
    const kind = this.cells.at(block)?.kind ?? "unknown";
    return [
      `${blocks > 1 ? "Blocks" : "Block"} ${span(block, blocks)}`,
      `cylinder ${number(place.cylinder)}, sector ${number(place.sector)}`,
      kind === "unknown" ? "not read yet" : title(kind),
    ].join(" · ");
  }
}
