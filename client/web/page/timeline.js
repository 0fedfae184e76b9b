// The requests from left to right in the order sent, each at the height of its cylinder.
//
// They are evenly spaced. On a scale of time, a command's requests would all fall on one spot.

import { SECTOR_BYTES, disk } from "./disk.js";
import { colour, letter, title } from "./kinds.js";
import { Picture, label, line, symbol, theme } from "./picture.js";
import { byId, clamp, count, duration, number, setText, size } from "./text.js";

export class Timeline extends Picture {
  #first = 0; // The index at the left edge, which need not be whole.

  constructor(player, explain) {
    super(byId("timeline"));
    this.player = player;
    player.addEventListener("change", () => this.changed());
    this.canvas.addEventListener("click", ({ offsetX }) => {
      player.show(Math.round(this.#first + (offsetX - this.#left) / this.#step - 0.5));
    });
    const explainCurrent = () => player.current?.sectors && explain(player.current.first);
    this.canvas.addEventListener("dblclick", explainCurrent);
    this.canvas.addEventListener("keydown", (event) => {
      const action = {
        ArrowLeft: () => player.step(-1),
        ArrowRight: () => player.step(1),
        Home: () => player.show(0),
        End: () => player.show(Infinity),
        " ": () => player.togglePause(),
        Enter: explainCurrent,
      }[event.key];
      if (action) event.preventDefault();
      action?.();
    });
  }

  get #left() {
    return 3.6 * theme.rem;
  }

  get #step() {
    return 1.55 * theme.rem;
  }

  draw(pen) {
    const { requests, position, isLive, isMoving } = this.player;
    this.#describe();
    setText("pause", isLive || isMoving ? "Pause" : "Go live");
    byId("pause").setAttribute("aria-pressed", !isLive && !isMoving);
    pen.font = theme.font(0.72 * theme.rem);
    if (!requests.length) {
      pen.font = theme.font(0.95 * theme.rem);
      const hint = "Type a command in a shell, and its requests to the disk appear here.";
      return label(pen, hint, this.width / 2, this.height / 2);
    }
    const fits = (this.width - this.#left) / this.#step;
    const nearest = clamp(this.#first, position - fits + 3, position - 4);
    this.#first = clamp(isLive ? position - fits : nearest, 0, requests.length - fits);
    const start = Math.floor(this.#first);
    const shown = requests.slice(start, Math.ceil(this.#first + fits));
    const x = (at) => this.#left + (start + at - this.#first + 0.5) * this.#step;
    const y = this.#drawAxis(pen, shown);

    pen.beginPath();
    pen.rect(this.#left, 0, this.width, this.height);
    pen.clip();
    const current = this.player.index - start;
    if (!isLive) {
      pen.fillStyle = theme.line;
      pen.beginPath();
      pen.roundRect(x(current) - this.#step / 2, 0, this.#step, this.height, 5);
      pen.fill();
    }
    this.#drawGaps(pen, shown, x);
    pen.strokeStyle = theme.faint;
    pen.lineWidth = 1.6;
    pen.lineJoin = "round";
    const ends = (each, at) => [
      [x(at), y(each.first)],
      [x(at), y(each.first + each.sectors)],
    ];
    const levels = [];
    for (const each of shown) {
      const rests = each.operation === "flush" && levels.length;
      levels.push(
        rests ? { first: levels.at(-1).first + levels.at(-1).sectors, sectors: 0 } : each,
      );
    }
    line(pen, ...levels.slice(0, current + 1).flatMap(ends));
    shown.forEach((request, at) => {
      pen.globalAlpha = at <= current ? 1 : 0.3;
      this.#drawRequest(pen, request, ...ends(levels[at], at));
    });
  }

  /** Returns the function from a sector to its height. */
  #drawAxis(pen, shown) {
    const low = Math.min(...shown.map((each) => each.cylinder));
    const high = Math.max(...shown.map((each) => each.first + each.sectors)) / disk.sectors;
    const rough = Math.max((high - low) / 4, 1);
    const power = 10 ** Math.floor(Math.log10(rough));
    const tick = power * [1, 2, 5, 10].find((factor) => factor * power >= rough);
    const first = Math.floor(low / tick) * tick;
    const last = Math.max(Math.min(Math.ceil(high / tick) * tick, disk.cylinders), first + 1);
    const [top, bottom] = [1.7 * theme.rem, this.height - 0.75 * theme.rem];
    const y = (sector) => top + ((sector / disk.sectors - first) / (last - first)) * (bottom - top);
    label(pen, "cylinder", this.#left - 8, 0.5 * theme.rem, "right");
    pen.strokeStyle = theme.line;
    for (let cylinder = first; cylinder <= last; cylinder += tick) {
      const height = Math.round(y(cylinder * disk.sectors)) + 0.5;
      line(pen, [this.#left, height], [this.width, height]);
      label(pen, number(cylinder), this.#left - 8, height, "right");
    }
    return y;
  }

  #drawGaps(pen, shown, x) {
    let free = -Infinity;
    pen.strokeStyle = theme.faint;
    pen.setLineDash([2, 4]);
    shown.forEach(({ startsBurst, gapUs, skippedBefore }, at) => {
      if (!startsBurst && !skippedBefore) return;
      const edge = x(at) - this.#step / 2;
      line(pen, [edge, 0], [edge, this.height]);
      const late = gapUs === null ? "" : `+${duration(gapUs)}`;
      const text = skippedBefore ? `${number(skippedBefore)} not shown` : late;
      if (edge < free) return;
      label(pen, text, edge + 5, 0.5 * theme.rem, "left");
      free = edge + pen.measureText(text).width + 8;
    });
    pen.setLineDash([]);
  }

  #drawRequest(pen, { operation, kinds }, [x, y], end) {
    const radius = 0.52 * theme.rem;
    pen.lineCap = "round";
    pen.lineWidth = 3;
    pen.strokeStyle = theme.ink;
    pen.font = theme.font(0.66 * theme.rem, 700);
    if (operation === "flush") return line(pen, [x, y - radius], [x, y + radius]);
    if (operation === "park") return label(pen, "park", x, y - radius, "center", theme.ink);
    const isRead = operation === "read";
    pen.strokeStyle = kinds[0] === "free" ? theme.faint : colour(kinds[0]);
    line(pen, [x, y], end);
    symbol(pen, operation, x, y, radius);
    pen.fillStyle = isRead ? theme.panel : pen.strokeStyle;
    pen.fill();
    pen.lineWidth = 2;
    pen.stroke();
    label(pen, letter(kinds[0]), x, y + 0.5, "center", isRead ? theme.ink : theme.onKind);
  }

  #describe() {
    const { current, isLive } = this.player;
    byId("request").setAttribute("aria-live", isLive ? "off" : "polite");
    setText("request", current ? sentence(current) : "");
  }
}

function sentence(request) {
  if (request.operation === "flush") return "Flush: make the writes so far durable";
  if (request.operation === "park") return "Park: put the head at cylinder 0";
  const verb = request.operation === "read" ? "Read" : "Write";
  const where = `cylinder ${number(request.cylinder)}, sector ${number(request.sector)}`;
  return [
    `${verb} ${size(request.sectors * SECTOR_BYTES)} at ${where}`,
    request.distance ? `travel ${count(request.distance, "cylinder")}` : "no travel",
    request.kinds.map(title).join(", "),
  ].join(" · ");
}
