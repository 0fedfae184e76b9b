// Puts the panels together, and asks the server ten times a second what has happened.

import { BlockMap } from "./blockmap.js";
import { Details } from "./details.js";
import { disk } from "./disk.js";
import { Files } from "./files.js";
import { learnKinds } from "./kinds.js";
import { readTheme } from "./picture.js";
import { Platter } from "./platter.js";
import { Player } from "./player.js";
import { Refusal, ask, paced, sleep } from "./server.js";
import { showCache, showLog, showTotals } from "./storage.js";
import { byId, setText } from "./text.js";
import { Timeline } from "./timeline.js";

const WATCH_MS = 100;
const RETRY_MS = 400;
const PEEK_MS = 1000;
const SILENCE_MS = 3000;

function setTheme(isDark) {
  document.documentElement.dataset.theme = isDark ? "dark" : "light";
  readTheme();
}

function showStatus(text, mood, isOffline = false) {
  setText("status", text);
  Object.assign(byId("status"), { className: mood, title: text });
  document.body.classList.toggle("offline", isOffline);
}

setTheme(matchMedia("(prefers-color-scheme: dark)").matches);
const about = await ask("about");
learnKinds(about.kinds);
document.body.classList.toggle("ordinary", !about.superuser);

const player = new Player();
const explain = (sector) => details.pickSector(sector);
const platter = new Platter(player);
const map = new BlockMap(player, explain);
const timeline = new Timeline(player, explain);
const details = new Details(about.superuser, (sector, isNewFile) => {
  if (!disk.blocks) return;
  if (isNewFile && disk.marked.length) map.showMarked();
  if (sector !== undefined) map.show(sector);
  for (const picture of [map, map.overview, platter]) picture.changed({ background: true });
});
const files = new Files((row) => details.pickFile(row));

// The controls

const refreshCells = paced(async () => {
  for (const picture of [map, map.overview, platter]) picture.cells.refresh();
}, 250);

async function survey() {
  byId("survey").disabled = true;
  await ask("survey").catch(() => {}); // The status line tells of a lost server.
  byId("survey").disabled = false;
  refreshCells();
}

const BUTTONS = {
  theme: () => setTheme(document.documentElement.dataset.theme !== "dark"),
  help: () => byId("keys").showModal(),
  survey,
  "zoom-in": () => map.zoom(1),
  "zoom-out": () => map.zoom(-1),
  "zoom-fit": () => map.fitUsed(),
  "zoom-whole": () => map.fitWhole(),
  back: () => player.step(-1),
  forward: () => player.step(1),
  pause: () => player.togglePause(),
  replay: () => player.replayBurst(Number(byId("pace").value)),
};
const KEYS = {
  "?": "help",
  "+": "zoom-in",
  "=": "zoom-in",
  "-": "zoom-out",
  0: "zoom-fit",
  ",": "back",
  ".": "forward",
  p: "pause",
  r: "replay",
};
for (const [id, action] of Object.entries(BUTTONS)) byId(id).addEventListener("click", action);
document.addEventListener("keydown", (event) => {
  if (event.ctrlKey || event.metaKey || event.altKey || byId("keys").open) return;
  if (event.key === "Escape") {
    details.clear();
    files.unpick();
  }
  BUTTONS[KEYS[event.key.toLowerCase()]]?.();
});

// Following the server

let last = { watch_id: null, serial: 0, transactions: 0 };

async function watch() {
  let view = await ask("watch", { serial: last.serial, transactions: last.transactions });
  if (last.watch_id && view.watch_id !== last.watch_id) {
    view = await ask("watch", { serial: 0, transactions: 0 });
  }
  const differs = (...keys) => keys.some((key) => view[key] !== last[key]);
  const { cylinders, sectors } = view;
  const head = view.unfinished ? disk.head : view.head;
  Object.assign(disk, {
    cylinders,
    sectors,
    head,
    blocks: view.total_blocks,
    usedEnd: view.used_end,
  });
  player.add(view.requests, view.skipped, view.watch_id);
  if (
    differs("watch_id", "serial", "transactions", "head", "unfinished", "cylinders", "total_blocks")
  ) {
    map.update();
    map.lightUses(view.uses);
    platter.update();
    timeline.changed();
    refreshCells();
    for (const panel of [files, details]) panel.follow(`${view.watch_id} ${view.changes}`);
  }
  showTotals(view);
  showCache(view, explain);
  showLog(view, explain);
  byId("survey").hidden = !view.unread_groups;
  if (view.read_only) showStatus(`Read-only: ${view.read_only}`, "bad");
  else
    showStatus(
      player.isLive ? "● Live" : player.isMoving ? "▶ Replaying" : "❚❚ Paused",
      player.isLive ? "good" : "",
    );
  last = view;
  await sleep(WATCH_MS);
}

/** An ordinary user is not told when something changes, so the files are looked at by the clock. */
async function peek() {
  await ask("list", { path: "2f", limit: 1, peek: 1 }).catch((error) => {
    if (error.code === "ENOTCONN") throw error;
  });
  for (const panel of [files, details]) panel.follow(performance.now());
  showStatus(`User ${about.uid}: the disk, the cache and the log are for the superuser`, "");
  await sleep(PEEK_MS);
}

async function follow() {
  for (;;) {
    const silence = setTimeout(() => showStatus("Waiting for the server", "bad", true), SILENCE_MS);
    try {
      await (about.superuser ? watch() : peek());
    } catch (error) {
      if (!(error instanceof Refusal)) throw error;
      showStatus(
        error.code === "ENOTCONN" ? `Reconnecting: ${error.message}` : error.message,
        "bad",
        true,
      );
      await sleep(RETRY_MS);
    } finally {
      clearTimeout(silence);
    }
  }
}

follow();
