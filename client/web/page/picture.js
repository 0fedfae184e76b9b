// A canvas that stays sharp at any size, and is drawn again only when it has changed.

export const theme = {};
const pictures = [];

export function readTheme() {
  const style = getComputedStyle(document.documentElement);
  for (const name of ["panel", "line", "ink", "faint", "accent", "free", "metal", "shine", "arm"]) {
    theme[name] = style.getPropertyValue(`--${name}`);
  }
  theme.onKind = style.getPropertyValue("--on-kind");
  theme.rem = parseFloat(style.fontSize);
  theme.font = (px, weight = 400) => `${weight} ${px}px ${style.fontFamily}`;
  for (const picture of pictures) picture.changed({ background: true });
}

/** A subclass has `draw`. What seldom changes it may put in `drawBackground`, which is kept. */
export class Picture {
  width = 0;
  height = 0;
  #background = document.createElement("canvas");
  #backgroundIsStale = true;
  #frame = null;

  constructor(canvas) {
    this.canvas = canvas;
    pictures.push(this);
    new ResizeObserver(() => {
      ({ width: this.width, height: this.height } = canvas.getBoundingClientRect());
      for (const each of [canvas, this.#background]) {
        each.width = Math.round(this.width * devicePixelRatio);
        each.height = Math.round(this.height * devicePixelRatio);
      }
      readTheme();
      this.resized?.();
    }).observe(canvas);
  }

  changed({ background = false } = {}) {
    this.#backgroundIsStale ||= background;
    this.#frame ??= requestAnimationFrame((now) => {
      this.#frame = null;
      if (this.width >= 50 && this.height >= 5) this.draw(cleared(this.canvas), now);
    });
  }

  paintBackground(pen) {
    if (this.#backgroundIsStale) this.drawBackground(cleared(this.#background));
    this.#backgroundIsStale = false;
    pen.drawImage(this.#background, 0, 0, this.width, this.height);
  }
}

function cleared(canvas) {
  const pen = canvas.getContext("2d");
  pen.reset();
  pen.scale(devicePixelRatio, devicePixelRatio);
  pen.textBaseline = "middle";
  return pen;
}

export function circle(pen, x, y, radius) {
  pen.beginPath();
  pen.arc(x, y, radius, 0, 2 * Math.PI);
}

/** The outline that stands for a request everywhere: a circle to read, a diamond to write. */
export function symbol(pen, operation, x, y, radius) {
  if (operation === "read") return circle(pen, x, y, radius);
  const reach = radius * 1.25;
  pen.beginPath();
  pen.moveTo(x - reach, y);
  pen.lineTo(x, y - reach);
  pen.lineTo(x + reach, y);
  pen.lineTo(x, y + reach);
  pen.closePath();
}

export function line(pen, ...points) {
  pen.beginPath();
  for (const [x, y] of points) pen.lineTo(x, y);
  pen.stroke();
}

export function label(pen, text, x, y, align = "center", colour = theme.faint) {
  pen.textAlign = align;
  pen.fillStyle = colour;
  pen.fillText(text, x, y);
}
