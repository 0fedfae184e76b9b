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

/** A subclass has `draw`. What seldom changes it paints with `layer`, which keeps the pixels. */
export class Picture {
  width = 0;
  height = 0;
  #layers = new Map();
  #frame = null;

  constructor(canvas) {
    this.canvas = canvas;
    pictures.push(this);
    new ResizeObserver(() => {
      ({ width: this.width, height: this.height } = canvas.getBoundingClientRect());
      canvas.width = Math.round(this.width * devicePixelRatio);
      canvas.height = Math.round(this.height * devicePixelRatio);
      readTheme();
      this.resized?.();
    }).observe(canvas);
  }

  changed({ background = false } = {}) {
    if (background) for (const layer of this.#layers.values()) layer.isStale = true;
    this.#frame ??= requestAnimationFrame(() => {
      this.#frame = null;
      if (this.width >= 50 && this.height >= 5) this.draw(cleared(this.canvas));
    });
  }

  /** Paints what the method `draw` drew when the background last changed. */
  layer(pen, draw) {
    if (!this.#layers.has(draw)) {
      this.#layers.set(draw, { canvas: document.createElement("canvas"), isStale: true });
    }
    const layer = this.#layers.get(draw);
    if (layer.isStale) {
      Object.assign(layer.canvas, { width: this.canvas.width, height: this.canvas.height });
      draw.call(this, cleared(layer.canvas));
      layer.isStale = false;
    }
    const { width, height } = this.canvas;
    pen.drawImage(layer.canvas, 0, 0, width / devicePixelRatio, height / devicePixelRatio);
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
