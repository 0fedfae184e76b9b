// The kinds of block. The server names them and gives each a letter; only the colours are ours.

import { byId, element } from "./text.js";

const COLOURS = {
  B: "#f48fc8",
  L: "#ab93fa",
  T: "#a9b6cc",
  I: "#fbc23d",
  D: "#5fdd8b",
  M: "#fc8a72",
  S: "#3fd8d0",
  "#": "#62a5fb",
  "?": "#8591ab",
  K: "#c9a27c",
  C: "#c8e05a",
  X: "#e48af5",
  Q: "#f7a24f",
};
const GOLDEN_ANGLE = 137.5;

let kinds = {};
const entries = new Map();

export const title = (kind) => kinds[kind]?.title ?? kind;
export const letter = (kind) => kinds[kind]?.letter ?? "?";

export function colour(kind) {
  const its = letter(kind);
  return COLOURS[its] ?? `hsl(${(its.codePointAt(0) * GOLDEN_ANGLE) % 360} 62% 68%)`;
}

export function chip(kind, attributes = {}, ...children) {
  if (entries.has(letter(kind))) addToLegend([kind]);
  const looks = { class: kind === "free" ? "chip free" : "chip", "--kind": colour(kind) };
  const named = { role: "img", "aria-label": title(kind), title: title(kind) };
  return element("i", { ...looks, ...named, ...attributes }, letter(kind), ...children);
}

/** Kinds that share a letter share an entry of the legend. */
export function learnKinds(given) {
  kinds = given;
  for (const its of new Set(Object.keys(kinds).map(letter))) {
    const alike = Object.keys(kinds).filter((kind) => letter(kind) === its);
    const sample = chip(alike[0], { "aria-label": its });
    entries.set(its, element("li", { hidden: "" }, sample, alike.map(title).join(", ")));
  }
  byId("legend").prepend(...entries.values());
}

/** The legend lists only what has appeared, so a first lesson is not asked about snapshots. */
export function addToLegend(seen) {
  for (const kind of new Set(seen)) entries.get(letter(kind))?.removeAttribute("hidden");
}
