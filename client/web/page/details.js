// The panel that shows the picked file or the picked sector, and the marks that go with them.

import { disk, placeOf, sectorOf } from "./disk.js";
import { blocksOf, drawFile } from "./filemap.js";
import { drawSector } from "./sector.js";
import { Refusal, ask, paced } from "./server.js";
import { byId, element, rebuild } from "./text.js";

const HINT = "Pick a file to see its map, or a block to see its fields.";

export class Details {
  /** Each is null, or has a `view`, an `error`, or neither while it waits for the server. */
  #picked = { file: null, sector: null };
  #tab = null;
  #version = null;

  /** `onMarks` is called when `disk.marked` or `disk.picked` changes, with what to show. */
  constructor(maySeeSectors, onMarks) {
    this.explain = maySeeSectors ? (sector) => this.pickSector(sector) : null;
    this.onMarks = onMarks;
    for (const tab of ["file", "sector"]) {
      byId(`show-${tab}`).addEventListener("click", () => this.#draw(tab));
    }
    this.#draw(null);
  }

  async pickFile({ path, shownPath }) {
    const file = (this.#picked.file = { path, shownPath, version: this.#version });
    await this.#load("file", file, { path });
    if (file !== this.#picked.file) return;
    const stored = file.view?.pieces.find((piece) => piece.blocks) ?? file.view?.inode;
    this.#mark(stored && sectorOf(stored), true);
  }

  async pickSector(sector) {
    disk.picked = sector;
    this.onMarks(sector);
    // The last sector stays on show meanwhile, so that the button that was pressed keeps the focus.
    this.#picked.sector = { view: this.#tab === "sector" ? this.#picked.sector.view : undefined };
    await this.#load("sector", this.#picked.sector, placeOf(sector));
  }

  clear() {
    this.#picked = { file: null, sector: null };
    disk.picked = null;
    this.#mark();
    this.#draw(null);
  }

  /** The file follows the volume, as the tree does. A sector is read only when it is asked for. */
  follow(version) {
    this.#version = version;
    this.#refresh();
  }

  #refresh = paced(async () => {
    const { file } = this.#picked;
    if (!file || file.version === this.#version || !(file.view || file.error)) return;
    const version = this.#version;
    try {
      const view = await ask("file", { path: file.path, peek: 1 });
      Object.assign(
        file,
        view ? { view, error: null, mayBeStale: false, version } : { mayBeStale: true },
      );
    } catch (error) {
      if (!(error instanceof Refusal) || error.code === "ENOTCONN") throw error;
      Object.assign(file, { view: null, error: error.message, mayBeStale: false, version });
    }
    this.#mark();
    this.#draw(this.#tab);
  }, 300);

  async #load(tab, picked, query) {
    this.#draw(tab);
    try {
      picked.view = await ask(tab, query);
    } catch (error) {
      if (!(error instanceof Refusal)) throw error;
      Object.assign(picked, { view: null, error: error.message });
    }
    this.#draw(this.#tab);
  }

  #mark(sector, isNewFile = false) {
    const view = this.#picked.file?.view;
    disk.marked = view ? blocksOf(view) : [];
    this.onMarks(sector, isNewFile);
  }

  #draw(tab) {
    if (tab !== this.#tab) byId("details").scrollTop = 0;
    this.#tab = tab;
    for (const [name, picked] of Object.entries(this.#picked)) {
      byId(`show-${name}`).disabled = !picked;
      byId(`show-${name}`).setAttribute("aria-pressed", name === tab);
    }
    const picked = this.#picked[tab];
    const { view, error, shownPath, mayBeStale } = picked ?? {};
    rebuild(byId("details"), [tab, view, error, shownPath, mayBeStale], () => {
      if (error) return [element("p", { class: "bad name" }, `No: ${error}`)];
      if (!view) return [element("p", { class: "hint" }, picked ? "Reading…" : HINT)];
      if (tab === "sector") return drawSector(view, this.explain);
      const again = { onclick: () => this.pickFile(this.#picked.file) };
      const stale = mayBeStale && element("button", again, "This may have changed. Read it again");
      return [stale, ...drawFile(view, shownPath, this.explain)];
    });
  }
}
