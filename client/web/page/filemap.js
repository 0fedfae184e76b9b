// One file, drawn as the tree that leads from its inode to its bytes.

import { sectorOf } from "./disk.js";
import { chip, colour, title } from "./kinds.js";
import { count, element, moment, number, permissions, size, span } from "./text.js";

const MAX_DRAWN = 150;

const isNode = (piece) => "height" in piece;

/** Every block of the file, each run as [first, count, kind]. */
export function blocksOf({ inode, pieces }) {
  const stored = pieces.filter((piece) => piece.blocks);
  return [
    [inode.block, 1, "inodes"],
    ...stored.map(({ block, blocks, kind }) => [block, blocks, kind]),
  ];
}

/** `explain` is null for a user who may not look at sectors. */
export function drawFile(view, name, explain) {
  const { inode, pieces, levels } = view;
  const isDirectory = inode.type === "directory";
  const amount = isDirectory ? count(inode.size, "entry", "entries") : count(inode.size, "byte");
  const facts = [
    [inode.type, `${amount}, taking ${size(inode.used_bytes)}`],
    ["mode", `${permissions(inode.mode)}, user ${inode.uid}, ${count(inode.links, "link")}`],
    ["modified", moment(inode.mtime_ns)],
  ];
  if (view.sharing) {
    const { shared_blocks: shared, blocks } = view.sharing;
    facts.push(["snapshots", `share ${number(shared)} of its ${count(blocks, "block")}`]);
  }

  const box = (kind, words, place, where) => {
    const usable = explain && place;
    const attributes = usable ? { onclick: () => explain(sectorOf(place)) } : { disabled: "" };
    const parts = [kind && chip(kind), words, element("span", { class: "faint" }, where)];
    return element("li", {}, element("button", { class: "node", ...attributes }, ...parts));
  };
  const top = box(
    "inodes",
    `inode ${inode.number}`,
    inode,
    `block ${number(inode.block)}, slot ${inode.slot}`,
  );
  const parents = [top]; // The latest node at each depth.
  for (const piece of pieces.slice(0, MAX_DRAWN)) {
    const depth = Math.min(isNode(piece) ? levels - piece.height : levels + 1, parents.length);
    const item =
      piece.kind === "hole"
        ? box(null, `hole of ${size(piece.length)}`, null, "no blocks")
        : box(piece.kind, words(piece), piece, where(piece));
    const parent = parents[Math.max(depth, 1) - 1];
    (parent.querySelector(":scope > ul") ?? parent.appendChild(element("ul"))).append(item);
    if (isNode(piece)) parents.splice(Math.max(depth, 1), Infinity, item);
  }
  const omitted = view.omitted + Math.max(pieces.length - MAX_DRAWN, 0);
  return [
    element("h3", { class: "name" }, name),
    element(
      "dl",
      { class: "facts" },
      ...facts.flatMap(([key, fact]) => [element("dt", {}, key), element("dd", {}, fact)]),
    ),
    !isDirectory && pieces.length && byteBar(pieces),
    element("ul", { class: "nodes" }, top),
    omitted && element("p", { class: "faint" }, `… and ${count(omitted, "more piece")}`),
  ];
}

function words(piece) {
  if (piece.damage) return `DAMAGED: ${piece.damage}`;
  if (piece.kind === "directory") {
    return `${piece.height ? "branch" : "leaf"} of ${count(piece.entries, "entry", "entries")}`;
  }
  if (piece.kind === "data") return `bytes ${span(piece.offset, piece.length)}`;
  if (piece.kind === "slices")
    return `${count(piece.slices, "slice")} from slice ${piece.first_slice}`;
  return `${title(piece.kind)} for ${size(piece.length)}`;
}

const where = (piece) =>
  `${piece.blocks > 1 ? "blocks" : "block"} ${span(piece.block, piece.blocks)}`;

/** The file from its first byte to its last, cut where its runs and holes meet. */
function byteBar(pieces) {
  const leaves = pieces.filter((piece) => !isNode(piece)).slice(0, 4 * MAX_DRAWN);
  const part = ({ kind, length }) =>
    element("i", {
      class: kind === "hole" ? "blank" : "",
      "--share": length,
      "--kind": colour(kind),
    });
  return element("div", { class: "bytes", "aria-hidden": true }, ...leaves.map(part));
}
