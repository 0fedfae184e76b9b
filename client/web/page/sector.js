// One sector, field by field: what `inspect C S` shows in the shell.

import { SECTORS_PER_BLOCK, placeOf, sectorOf } from "./disk.js";
import { chip, colour, title } from "./kinds.js";
import { count, element, moment, number, permissions, span } from "./text.js";

const SLICES_PER_SECTOR = 4;
const SHORT_BYTES = 8;
const ROW_BYTES = 12;

export function drawSector(view, explain) {
  const first = sectorOf(view) - view.sector_in_block;
  const sibling = (_, at) => {
    const { sector } = placeOf(first + at);
    const attributes = {
      "aria-pressed": at === view.sector_in_block,
      "aria-label": `Sector ${sector}`,
    };
    return element("button", { ...attributes, onclick: () => explain(first + at) }, sector);
  };
  const group = view.group === null ? "" : `, in cylinder group ${number(view.group)}`;
  const parts = view.fields.map((field) =>
    element("i", {
      class: isZeros(field) ? "blank" : "",
      "--share": field.hex.length,
      "--kind": colour(view.kind),
    }),
  );
  const owners = view.owners.filter(({ first_slice: slice, slices }) => {
    const start = view.sector_in_block * SLICES_PER_SECTOR;
    return !slices || (slice < start + SLICES_PER_SECTOR && slice + slices > start);
  });
  return [
    element(
      "h3",
      {},
      chip(view.kind),
      `Cylinder ${number(view.cylinder)}, sector ${number(view.sector)}`,
    ),
    element(
      "p",
      {},
      `Block ${number(view.block)}${group}: `,
      element("b", {}, title(view.kind)),
      ". ",
      view.damage && element("b", { class: "bad" }, `✗ DAMAGED: ${view.damage}. `),
      view.sound && element("span", { class: "good" }, "✓ The checksum holds. "),
      element("span", { class: "faint" }, [...snapshotNotes(view), ...view.notes].join(" ")),
    ),
    element(
      "div",
      { class: "sectors", role: "group", "aria-label": "This block's sectors" },
      ...Array.from({ length: SECTORS_PER_BLOCK }, sibling),
    ),
    owners.length && element("ul", { class: "owners" }, ...owners.map((each) => owner(view, each))),
    parts.length && element("div", { class: "bytes", "aria-hidden": true }, ...parts),
    parts.length && table(view, parts),
  ];
}

function* snapshotNotes({ kind, original, snapshots, snapshot_count: total }) {
  if (original && kind === "copy") {
    yield `It is block ${number(original.block)} (${title(original.kind)}) as it was before a change.`;
  } else if (original) {
    yield `The live tree has freed it (${title(original.kind)}), and it stays as it was.`;
  }
  if (!snapshots) return;
  const names =
    total > snapshots.length ? `${snapshots[0]} to ${snapshots.at(-1)}` : snapshots.join(", ");
  yield `It is held by ${count(total, "snapshot")}: ${names}.`;
}

function owner(view, { inode, path, offset, length, first_slice: slice, slices }) {
  let part = `inode ${inode}`;
  if (offset !== undefined) part = `bytes ${span(offset, length)}`;
  else if ((view.original ?? view).kind === "inodes") part = `slot ${slice}`;
  else if (slices) part = `${slices > 1 ? "slices" : "slice"} ${span(slice, slices)}`;
  const name = element("span", { class: "name" }, path ?? `inode ${inode}, which has no name`);
  return element("li", {}, element("span", { class: "faint" }, `${part}: `), name);
}

/** Pointing at a row lights its part of the bar above. */
function table(view, parts) {
  const heads = ["byte", "field", "value", "hex"].map((name) => element("th", {}, name));
  const rows = view.fields.flatMap((field, at) => {
    const isNewRecord = field.record && field.record !== view.fields[at - 1]?.record;
    const lit = (on) => () => parts[at].classList.toggle("lit", on);
    const row = (...cells) =>
      element("tr", { onpointerenter: lit(true), onpointerleave: lit(false) }, ...cells);
    const cell = (text, attributes) => element("td", attributes, text);
    const bytes = field.hex.match(/../g) ?? [];
    const start = [cell(field.offset), cell(field.name)];
    const heading = isNewRecord
      ? [element("tr", {}, element("th", { colspan: 4, class: "name" }, field.record))]
      : [];
    if (bytes.length > SHORT_BYTES && isZeros(field)) {
      return [
        ...heading,
        row(...start, cell(`${bytes.length} zeros`, { class: "faint", colspan: 2 })),
      ];
    }
    if (bytes.length > SHORT_BYTES && field.value === null) {
      const length = cell(`${bytes.length} bytes`, { class: "faint", colspan: 2 });
      return [
        ...heading,
        row(...start, length),
        row(cell(""), cell(dump(bytes), { class: "hex dump", colspan: 3 })),
      ];
    }
    const hex = bytes.slice(0, SHORT_BYTES).join("") + (bytes.length > SHORT_BYTES ? "…" : "");
    return [
      ...heading,
      row(...start, cell(value(field), { class: "value name" }), cell(hex, { class: "hex" })),
    ];
  });
  const sections = [
    element("thead", {}, element("tr", {}, ...heads)),
    element("tbody", {}, ...rows),
  ];
  return element("table", { class: "fields", "--kind": colour(view.kind) }, ...sections);
}

const isZeros = (field) => !/[^0]/.test(field.hex);

function value({ name, value }) {
  if (value === null) return "";
  if (name.endsWith("_ns")) return moment(value);
  if (name === "mode") return `${permissions(value)} (${value.toString(8)})`;
  if (name === "checksum" || name === "used") return `0x${value.toString(16).padStart(8, "0")}`;
  return String(value);
}

/** Rows of bytes with their text beside them. Zeros at the end are only counted. */
function dump(bytes) {
  const used = bytes.findLastIndex((byte) => byte !== "00") + 1;
  const rows = [];
  let at = 0;
  for (; at < used; at += ROW_BYTES) {
    const row = bytes.slice(at, at + ROW_BYTES);
    const codes = row.map((byte) => parseInt(byte, 16));
    const text = codes.map((code) =>
      code >= 0x20 && code < 0x7f ? String.fromCharCode(code) : "·",
    );
    rows.push(`${row.join(" ").padEnd(3 * ROW_BYTES)} ${text.join("")}`);
  }
  if (at < bytes.length) rows.push(`and ${bytes.length - at} zeros`);
  return rows.join("\n");
}
