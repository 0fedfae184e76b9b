// The platter from above, and the arm. A ring is a cylinder, and cylinder 0 is the outermost.

import { Cells, SECTORS_PER_BLOCK, cylinderOf, disk, timesOf } from "./disk.js";
import { colour } from "./kinds.js";
import { Picture, circle, line, symbol, theme } from "./picture.js";
import { endOf } from "./player.js";
import { byId, clamp, duration, element, number, rebuild, setText } from "./text.js";

const TURN = 2 * Math.PI;
const MAX_CELLS = 2048;
const MAX_RINGS = 128;
const RECENT_REQUESTS = 40;
/** In radii of the platter. */
const [HUB, INNERMOST, OUTERMOST, PIVOT, ARM] = [0.2, 0.3, 0.96, 1.27, 1.13];
const PIVOT_ANGLE = 0.66;
/** A request is shown in three parts, which end at these shares of its time. */
const [SEEK_ENDS, WAIT_ENDS] = [0.4, 0.75];
const TOO_FAST_TO_TURN = 8;
const STILL = matchMedia("(prefers-reduced-motion: reduce)");

const ease = (share) => (1 - Math.cos(Math.PI * clamp(share, 0, 1))) / 2;

export class Platter extends Picture {
  #cylinders = 0; // How many are drawn.
  #whole = false;
  #turned = 0; // The share of a turn that has passed under the head.

  constructor(player) {
    super(byId("platter"));
    this.player = player;
    const wanted = () => {
      const blocks = Math.ceil((this.#cylinders * disk.sectors) / SECTORS_PER_BLOCK) || 1;
      const isTooThinForArcs = this.#cylinders > MAX_RINGS;
      const each = Math.ceil(blocks / (isTooThinForArcs ? MAX_RINGS : MAX_CELLS));
      return { first: 0, cell_blocks: each, cells: Math.ceil(blocks / each) };
    };
    this.cells = new Cells(wanted, () => this.changed({ background: true }), 500);
    player.addEventListener("change", () => this.update());
    byId("platter-whole").addEventListener("click", ({ target }) => {
      this.#whole = !this.#whole;
      target.setAttribute("aria-pressed", this.#whole);
      this.update();
    });
  }

  /** On a large disk a few files lie within a hair's breadth, so the part in use is magnified. */
  update() {
    const { requests, index } = this.player;
    const recent = requests.slice(Math.max(index - RECENT_REQUESTS, 0), index + RECENT_REQUESTS);
    const sectors = [disk.usedEnd * SECTORS_PER_BLOCK, ...recent.map(endOf)];
    const needed = Math.max(cylinderOf(Math.max(...sectors)), disk.head, 7) + 1;
    const rounded = 2 ** Math.ceil(Math.log2(needed));
    const cylinders = this.#whole ? disk.cylinders : Math.min(rounded, disk.cylinders);
    if (disk.blocks && cylinders !== this.#cylinders) {
      this.#cylinders = cylinders;
      this.cells.refresh();
      this.changed({ background: true });
      setText("platter-range", `cylinders 0–${number(cylinders - 1)}`);
    }
    this.changed();
    showTimes(requests.slice(Math.max(index - 3, 0), index + 1).findLast((each) => each.sectors));
  }

  get #frame() {
    const radius = Math.min(this.width / 2.26, this.height / 2.04);
    return { x: this.width / 2 - 0.1 * radius, y: this.height / 2, radius };
  }

  /** The distance from the centre to a cylinder's outer edge. */
  #edge(cylinder) {
    const share = clamp(cylinder / this.#cylinders, 0, 1);
    return this.#frame.radius * (OUTERMOST - (OUTERMOST - INNERMOST) * share);
  }

  /** Strokes some sectors: the end of one ring, whole rings, and the start of another. */
  #sectors(pen, first, count, { thinnest = 1.2, shortest = 0.012 } = {}) {
    const { x, y } = this.#frame;
    const end = Math.min(first + count, this.#cylinders * disk.sectors);
    while (first < end) {
      const cylinder = cylinderOf(first);
      const within = first % disk.sectors;
      const rings = within ? 1 : Math.max(Math.floor((end - first) / disk.sectors), 1);
      const taken = Math.min(end - first, rings * disk.sectors - within);
      const [outer, inner] = [this.#edge(cylinder), this.#edge(cylinder + rings)];
      const start = (within / disk.sectors) * TURN;
      const gap = this.#cylinders <= 32 && rings === 1 ? 1.5 : 0;
      pen.lineWidth = Math.max(outer - inner - gap, thinnest);
      pen.beginPath();
      const sweep = clamp((taken / disk.sectors) * TURN, shortest, TURN);
      pen.arc(x, y, (outer + inner) / 2, start, start + sweep);
      pen.stroke();
      first += taken;
    }
  }

  #drawBlocks(pen) {
    const { x, y } = this.#frame;
    const stroke = (block, blocks) => {
      this.#sectors(pen, block * SECTORS_PER_BLOCK, blocks * SECTORS_PER_BLOCK);
    };
    for (const [block, blocks, kind, fill] of this.cells.runs()) {
      const isSlight = !fill || (kind === "bitmap" && fill < 0.2);
      pen.strokeStyle = colour(kind);
      pen.globalAlpha = (isSlight ? 0.22 : 0.55 + 0.4 * fill) * (disk.marked.length ? 0.4 : 1);
      stroke(block, blocks);
    }
    pen.globalAlpha = 1;
    for (const [block, blocks, kind] of disk.marked) {
      pen.strokeStyle = colour(kind);
      stroke(block, blocks);
    }
    const few = this.#cylinders <= 32;
    pen.globalAlpha = few ? 0.9 : 0.35;
    pen.strokeStyle = few ? theme.panel : theme.shine;
    pen.lineWidth = 1;
    const rings = few ? this.#cylinders : 16;
    for (let ring = 0; ring <= rings; ring++) {
      circle(pen, x, y, this.#edge((ring * this.#cylinders) / rings));
      pen.stroke();
    }
    pen.globalAlpha = 1;
    const hub = HUB * this.#frame.radius;
    pen.fillStyle = theme.panel;
    for (let screw = 0; screw < 6; screw++) {
      const angle = (screw * TURN) / 6;
      circle(pen, x + 0.66 * hub * Math.cos(angle), y + 0.66 * hub * Math.sin(angle), hub * 0.11);
      pen.fill();
    }
  }

  /** Where the head is in the request on show, and what it is doing. It also turns the platter. */
  #follow() {
    const { current, requests, index, isLive, isMoving, perSecond } = this.player;
    if (!current || (isLive && !isMoving))
      return { cylinder: disk.head, doing: "The head rests over" };
    const progress = STILL.matches ? 1 : this.player.progress;
    const before = requests[index - 1] ?? current;
    const [from, to, last] = [endOf(before), current.first, endOf(current)].map(cylinderOf);
    const passed = clamp((progress - WAIT_ENDS) / (1 - WAIT_ENDS), 0, 1);
    if (current.sectors && (perSecond < TOO_FAST_TO_TURN || !isMoving)) {
      const start = (endOf(before) + 1) / disk.sectors;
      const wait = (((current.first / disk.sectors - start) % 1) + 1) % 1;
      const length = current.sectors / disk.sectors;
      const waited = ease((progress - SEEK_ENDS) / (WAIT_ENDS - SEEK_ENDS));
      this.#turned = start + wait * waited + Math.min(length, 1 + (length % 1)) * passed;
    }
    const cylinder = from + (to - from) * ease(progress / SEEK_ENDS) + (last - to) * passed;
    if (!isMoving || isLive || !current.sectors) return { cylinder, doing: "The head is over" };
    if (progress < SEEK_ENDS) return { cylinder, doing: from === to ? "Already over" : "Seeking:" };
    if (progress < WAIT_ENDS) return { cylinder, doing: "Waiting for the sector on" };
    return { cylinder, doing: current.operation === "read" ? "Reading" : "Writing" };
  }

  draw(pen) {
    if (!this.#cylinders) return;
    const { x, y, radius } = this.#frame;
    const { cylinder, doing } = this.#follow();
    setText("head", `${doing} cylinder ${number(Math.round(cylinder))}`);

    // The head is where the arm's circle crosses the cylinder's.
    const out = this.#edge(cylinder + 0.5) / radius;
    const angle = PIVOT_ANGLE - Math.acos((out ** 2 + PIVOT ** 2 - ARM ** 2) / (2 * out * PIVOT));
    const point = (far, at) => [x + far * radius * Math.cos(at), y + far * radius * Math.sin(at)];

    this.layer(pen, this.#drawMetal);
    pen.save();
    pen.translate(x, y);
    pen.rotate(angle - this.#turned * TURN);
    pen.translate(-x, -y);
    this.layer(pen, this.#drawBlocks);
    const { current, isLive, isMoving } = this.player;
    const shown = current?.sectors && (isMoving || !isLive) ? current : null;
    if (shown) {
      pen.strokeStyle = theme.ink;
      pen.globalAlpha = 0.8;
      this.#sectors(pen, shown.first, shown.sectors, { thinnest: 5, shortest: 0.04 });
    }
    pen.restore();

    this.#drawArm(pen, point(PIVOT, PIVOT_ANGLE), point(out, angle), shown);
  }

  #drawMetal(pen) {
    const { x, y, radius } = this.#frame;
    const metal = pen.createConicGradient(0.3, x, y);
    [0, 0.12, 0.25, 0.5, 0.62, 0.75, 1].forEach((stop, at) => {
      metal.addColorStop(stop, at % 3 === 1 ? theme.shine : theme.metal);
    });
    circle(pen, x, y, radius);
    pen.fillStyle = metal;
    pen.fill();
    pen.strokeStyle = theme.line;
    pen.lineWidth = 2;
    pen.stroke();
    for (const [share, fill] of [
      [HUB * 1.2, theme.panel],
      [HUB, theme.arm],
      [0.05, theme.panel],
    ]) {
      circle(pen, x, y, share * radius);
      pen.fillStyle = fill;
      pen.fill();
    }
  }

  #drawArm(pen, pivot, head, request) {
    const unit = this.#frame.radius / 100;
    const length = ARM * 100;
    pen.translate(...pivot);
    pen.rotate(Math.atan2(head[1] - pivot[1], head[0] - pivot[0]));
    pen.scale(unit, unit);
    pen.lineJoin = pen.lineCap = "round";
    pen.beginPath();
    pen.arc(0, 0, 13, 0.45 * Math.PI, 1.55 * Math.PI);
    pen.lineTo(length * 0.72, -4.5);
    pen.lineTo(length - 4, -1.2);
    pen.lineTo(length - 4, 1.2);
    pen.lineTo(length * 0.72, 4.5);
    pen.closePath();
    pen.fillStyle = theme.arm;
    pen.strokeStyle = theme.panel;
    pen.lineWidth = 2;
    pen.stroke();
    pen.fill();
    pen.lineWidth = 4;
    line(pen, [26, 0], [58, 0]);
    circle(pen, 0, 0, 5);
    pen.lineWidth = 2.5;
    pen.stroke();
    symbol(pen, request?.operation ?? "read", length, 0, 3.4);
    pen.stroke();
    pen.strokeStyle = theme.ink;
    pen.lineWidth = 1.4;
    pen.stroke();
  }
}

/** What the latest transfer's time went on. */
function showTimes(request) {
  const times = timesOf(request);
  if (!times.length) return;
  byId("times").hidden = false;
  const part = ([name, us]) => element("i", { class: name, "--share": us });
  const entry = ([name, us]) =>
    element("li", {}, element("b", {}, duration(us)), element("i", { class: name }), name);
  rebuild(byId("times"), times, () => [
    element("div", { class: "bytes", "aria-hidden": true }, ...times.map(part)),
    element("ul", {}, ...times.map(entry)),
  ]);
}
