// The tree of files. Opening a directory reads it, as `ls` does. From then on it is kept up to date
// by peeking at the server's memory, which disturbs nothing.

import { Refusal, ask, paced } from "./server.js";
import { byId, clamp, count, element, rebuild, size } from "./text.js";

const PAGE = 200;
const MAX_PEEKED = 1024;
const SLASH = "2f";
const ROOT = { path: SLASH, shownPath: "/", name: "/", is_directory: true, size: null, depth: 0 };

export class Files {
  /** For each open directory, by its path in hexadecimal: {entries, more, version, error}. */
  #open = new Map();
  #rows = [];
  #active = ROOT.path;
  #picked = null;
  #version = null;
  #hasShownRoot = false;
  #tree = byId("tree");

  constructor(onPick) {
    this.onPick = onPick;
    this.#tree.addEventListener("keydown", (event) => this.#onKey(event));
    this.#draw();
  }

  /** `version` is something that changes whenever the volume may have. */
  follow(version) {
    this.#version = version;
    this.#refresh();
  }

  unpick() {
    this.#picked = null;
    this.#draw();
  }

  #refresh = paced(async () => {
    if (!this.#hasShownRoot) await this.#peek(ROOT.path);
    for (const { path, note } of this.#rows) {
      if (!note && this.#open.has(path)) await this.#peek(path);
    }
    this.#draw();
  }, 300);

  async #peek(path) {
    const [known, version] = [this.#open.get(path), this.#version];
    if (known?.version === version) return;
    const limit = clamp(known?.entries.length ?? 0, PAGE, MAX_PEEKED);
    const page = await this.#list({ path, limit, peek: 1 }, { quietly: true });
    if (this.#open.get(path) !== known) return; // It has been opened or closed meanwhile.
    if (!page) {
      if (known) known.mayBeStale = true;
      return;
    }
    const sizes = new Map(known?.entries.map((entry) => [entry.hex + entry.inode, entry.size]));
    for (const entry of page.entries) entry.size ??= sizes.get(entry.hex + entry.inode) ?? null;
    if (page.more && known?.entries.length > MAX_PEEKED) {
      page.entries.push(...known.entries.filter((entry) => entry.hex > page.entries.at(-1).hex));
      page.more = known.more;
    }
    this.#open.set(path, { ...page, version });
    this.#hasShownRoot = true;
  }

  async #read(path, { more = false } = {}) {
    const earlier = more ? this.#open.get(path).entries : [];
    const version = this.#version;
    const page = await this.#list({ path, limit: PAGE, after: earlier.at(-1)?.hex ?? "" });
    this.#open.set(path, { ...page, entries: [...earlier, ...page.entries], version });
    this.#hasShownRoot = true;
    this.#draw();
  }

  async #list(query, { quietly = false } = {}) {
    try {
      return await ask("list", query);
    } catch (error) {
      if (!(error instanceof Refusal) || (quietly && error.code === "ENOTCONN")) throw error;
      return { entries: [], more: false, error: error.message };
    }
  }

  *#walk(row) {
    yield row;
    const listing = row.is_directory && this.#open.get(row.path);
    if (!listing) return;
    const depth = row.depth + 1;
    const note = (key, text, more) => ({
      path: `${row.path} ${key}`,
      parent: row,
      depth,
      note: text,
      more,
    });
    if (listing.error) yield note("error", listing.error);
    if (listing.mayBeStale) yield note("stale", "Out of the cache, and may have changed. Read it");
    const [path, shownPath] = row === ROOT ? ["", ""] : [row.path, row.shownPath];
    for (const entry of listing.entries) {
      const names = { path: path + SLASH + entry.hex, shownPath: `${shownPath}/${entry.name}` };
      yield* this.#walk({ ...entry, ...names, parent: row, depth });
    }
    if (listing.more) yield note("more", "Show more", true);
  }

  #draw() {
    this.#rows = [...this.#walk(ROOT)];
    const isOpen = (row) => (row.is_directory ? this.#open.has(row.path) : undefined);
    const data = this.#rows.map((row) => [row.path, row.size, row.note, isOpen(row), row.is_link]);
    rebuild(this.#tree, [data, this.#picked], () =>
      this.#rows.map((row, at) => this.#element(row, at, isOpen(row))),
    );
    this.#activate(this.#rows.find((row) => row.path === this.#active) ?? ROOT);
  }

  #element(row, at, isOpen) {
    const attributes = {
      id: `row-${at}`,
      role: "treeitem",
      class: row.note ? "note" : "",
      "aria-level": row.depth + 1,
      "aria-expanded": isOpen,
      "aria-selected": row.path === this.#picked,
      "--depth": row.depth,
      onclick: () => this.#choose(row),
    };
    const mark = row.is_directory ? (isOpen ? "▾" : "▸") : row.is_link ? "↪" : "";
    const amount = () => (row.is_directory ? count(row.size, "entry", "entries") : size(row.size));
    return element(
      "li",
      attributes,
      element("span", { class: "twist", "aria-hidden": true }, mark),
      element("span", { class: "name", title: row.shownPath }, row.note ?? row.name),
      (row.size ?? null) !== null && element("span", { class: "size" }, amount()),
    );
  }

  #activate(row, { scroll = false } = {}) {
    this.#active = row.path;
    const item = this.#tree.children[this.#rows.findIndex((each) => each.path === row.path)];
    this.#tree.querySelector(".active")?.classList.remove("active");
    item.classList.add("active");
    this.#tree.setAttribute("aria-activedescendant", item.id);
    if (scroll) item.scrollIntoView({ block: "nearest" });
  }

  /** An open directory closes only if it is the one that is picked already. */
  #choose(row) {
    this.#activate(row);
    if (row.note) return this.#read(row.parent.path, { more: row.more });
    const wasPicked = this.#picked === row.path;
    this.#picked = row.path;
    this.onPick(row);
    if (row.is_directory && !this.#open.has(row.path)) this.#read(row.path);
    else if (wasPicked) this.#close(row);
    this.#draw();
  }

  #close(row) {
    const below = row === ROOT ? SLASH : row.path + SLASH;
    for (const path of this.#open.keys()) {
      if (path === row.path || path.startsWith(below)) this.#open.delete(path);
    }
    this.#draw();
  }

  #onKey(event) {
    const at = this.#rows.findIndex((row) => row.path === this.#active);
    const row = this.#rows[at];
    const go = (to) => this.#activate(to, { scroll: true });
    const move = (by) => go(this.#rows[clamp(at + by, 0, this.#rows.length - 1)]);
    const isOpen = this.#open.has(row.path);
    const action = {
      ArrowUp: () => move(-1),
      ArrowDown: () => move(1),
      PageUp: () => move(-10),
      PageDown: () => move(10),
      Home: () => move(-Infinity),
      End: () => move(Infinity),
      ArrowRight: () => (isOpen ? move(1) : row.is_directory && this.#read(row.path)),
      ArrowLeft: () => (isOpen ? this.#close(row) : go(row.parent ?? row)),
      Enter: () => this.#choose(row),
      " ": () => this.#choose(row),
    }[event.key];
    if (action) event.preventDefault();
    action?.();
  }
}
