// The figures: the totals at the top, and the panels of the cache and the log.

import { BLOCK_BYTES, SECTORS_PER_BLOCK, SECTOR_BYTES, sectorOf, timesOf } from "./disk.js";
import { chip, colour, title } from "./kinds.js";
import { byId, count, duration, element, number, rebuild, setText, size } from "./text.js";

const MAX_LOG_BARS = 32;
const MAX_CHIPS_IN_COMMIT = 8;

export function showTotals(view) {
  const bytes = size(view.cylinders * view.sectors * SECTOR_BYTES);
  setText(
    "volume",
    `${bytes} · ${count(view.cylinders, "cylinder")} of ${count(view.sectors, "sector")}`,
  );
  const used = size((view.total_blocks - view.free_blocks) * BLOCK_BYTES);
  setText("space", `${used} of ${size(view.total_blocks * BLOCK_BYTES)} in use`);
  const totals = [
    ["requests", number(view.disk_requests)],
    ["read", size(view.sectors_read * SECTOR_BYTES)],
    ["written", size(view.sectors_written * SECTOR_BYTES)],
    ["cylinders travelled", number(view.seek_distance)],
    ["commits", number(view.commits)],
    ...timesOf(view).map(([name, us]) => [name, duration(us)]),
  ];
  const entry = ([name, figure]) =>
    element("div", {}, element("dt", {}, name), element("dd", {}, figure));
  rebuild(byId("totals"), totals, () => totals.map(entry));
}

export function showCache(view, explain) {
  const { cache_hits: hits, cache_misses: misses } = view;
  setText(
    "cache-size",
    `${number(view.cached_blocks)} of ${count(view.cache_capacity_blocks, "block")}`,
  );
  const rate = hits / (hits + misses || 1);
  byId("hit-meter").value = rate;
  setText(
    "hits",
    `${Math.round(100 * rate)}% · ${count(hits, "hit")}, ${count(misses, "miss", "misses")}`,
  );
  const tile = ({ block, kind, dirty }) => {
    const words = `block ${number(block)}: ${title(kind)}${dirty ? ", not yet home" : ""}`;
    const onclick = () => explain(block * SECTORS_PER_BLOCK);
    const dot = dirty && element("i", { class: "dirty" });
    return element("li", {}, chip(kind, { title: words, "aria-label": words, onclick }, dot));
  };
  for (const list of ["metadata", "data"]) {
    const blocks = view[`cached_${list}`];
    rebuild(byId(`cached-${list}`), blocks, () => blocks.map(tile));
  }
}

export function showLog(view, explain) {
  setText("epoch", `epoch ${number(view.epoch)}`);
  setText("uncommitted", count(view.uncommitted_blocks, "block"));
  setText("logged", count(view.logged_blocks, "block"));

  // On a disk of many zones, a bar stands for the fullest of several.
  const each = Math.ceil(view.log_fills.length / MAX_LOG_BARS);
  const fills = Array.from({ length: Math.ceil(view.log_fills.length / each) }, (_, bar) => {
    const used = Math.max(...view.log_fills.slice(bar * each, (bar + 1) * each));
    return used && Math.max(Math.round(100 * used), 10);
  });
  const bar = (fill) => element("i", { "--fill": `${fill}%`, "--kind": colour("log") });
  rebuild(byId("logs"), fills, () => fills.map(bar));
  byId("logs").setAttribute(
    "aria-label",
    `The fullest log is ${Math.round(100 * view.log_fill)}% full`,
  );

  const row = (commit) => {
    const isMarker = commit.sequence === null;
    const isRetired = commit.epoch < view.epoch;
    const onclick = () => explain(sectorOf(commit));
    const name = isMarker ? "Checkpoint" : `Commit ${commit.sequence}`;
    const end = isRetired ? "retired" : count(commit.blocks, "block");
    return element(
      "li",
      { class: isRetired ? "retired" : "" },
      element("button", { class: "link", onclick }, name),
      ...commit.kinds.slice(0, MAX_CHIPS_IN_COMMIT).map((kind) => chip(kind)),
      commit.blocks > MAX_CHIPS_IN_COMMIT && "…",
      element("span", { class: "faint" }, isMarker ? `epoch ${commit.epoch} begins` : end),
    );
  };
  const commits = view.latest_commits.slice(-4).reverse();
  const none = () => [element("li", { class: "faint" }, "No commit has been seen yet")];
  rebuild(byId("commits"), [commits, view.epoch], commits.length ? () => commits.map(row) : none);
}
