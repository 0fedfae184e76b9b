// Elements and figures. Text always goes in as text, so a file's name can never become markup.

export const byId = (id) => document.getElementById(id);

/** A key that starts with "--" sets a CSS variable, and one that starts with "on" a listener. */
export function element(tag, attributes = {}, ...children) {
  const made = document.createElement(tag);
  for (const [key, value] of Object.entries(attributes)) {
    if (key.startsWith("--")) made.style.setProperty(key, value);
    else if (key.startsWith("on")) made.addEventListener(key.slice(2), value);
    else if (value !== undefined) made.setAttribute(key, value);
  }
  made.append(...children.filter((child) => child || child === 0));
  return made;
}

export function setText(id, text) {
  if (byId(id).textContent !== text) byId(id).textContent = text;
}

const shown = new WeakMap();

/** Rebuilds `parent` only if `data` has changed, so that focus and selected text survive. */
export function rebuild(parent, data, build) {
  const key = JSON.stringify(data);
  if (shown.get(parent) === key) return;
  shown.set(parent, key);
  const focused = [...parent.querySelectorAll("button")].indexOf(document.activeElement);
  parent.replaceChildren(...build().filter(Boolean));
  if (focused >= 0) (parent.querySelectorAll("button")[focused] ?? parent).focus();
}

const FIGURES = new Intl.NumberFormat("en");

/** An integer too large for a Number comes as a string. */
export const number = (n) => FIGURES.format(typeof n === "string" ? BigInt(n) : n);
export const count = (n, one, many = `${one}s`) => `${number(n)} ${n === 1 ? one : many}`;
export const clamp = (n, low, high) => Math.max(low, Math.min(n, high));

export function span(first, length) {
  const last = BigInt(first) + BigInt(length) - 1n;
  return length > 1 ? `${number(first)}–${number(last)}` : number(first);
}

export function size(bytes) {
  const units = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
  const power = bytes < 1024 ? 0 : Math.floor(Math.log2(bytes) / 10);
  const amount = bytes / 1024 ** power;
  return `${Number(amount.toFixed(amount < 100 ? 1 : 0))} ${units[power]}`;
}

export function duration(us) {
  if (us < 1e3) return `${Math.round(us)} µs`;
  return us < 5e5 ? `${(us / 1e3).toFixed(us < 1e5 ? 1 : 0)} ms` : `${(us / 1e6).toFixed(1)} s`;
}

export const moment = (ns) => new Date(Number(ns) / 1e6).toLocaleString("sv");

export function permissions(mode) {
  return [..."rwxrwxrwx"].map((letter, at) => (mode & (0o400 >> at) ? letter : "-")).join("");
}
