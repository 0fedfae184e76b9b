// How the block map's cells look: at rest, marked, and lit.

import { SECTORS_PER_BLOCK, disk } from "./disk.js";
import { BLOCK_LEVEL } from "./grid.js";
import { colour, letter } from "./kinds.js";
import { circle, label, symbol, theme } from "./picture.js";
import { number } from "./text.js";

/** A cell's left, top, width and height. At the level of sectors, a wider gap parts the blocks. */
function box(grid, sector) {
  const { cellWidth, cellHeight, level } = grid;
  const [x, y] = grid.corner(sector);
  const gap = level > BLOCK_LEVEL ? 2 : 3;
  const squeeze = level ? 0 : (sector % SECTORS_PER_BLOCK) * 1.2;
  const width = cellWidth - gap - (level ? 0 : 1.2);
  return [grid.left + x + gap / 2 - squeeze, y + gap / 2, width, cellHeight - gap];
}

export function outline(pen, grid, sector, grow = 0) {
  const [x, y, width, height] = box(grid, sector);
  pen.beginPath();
  pen.roundRect(x - grow, y - grow, width + 2 * grow, height + 2 * grow, height / 6 + grow);
  return [x + width / 2, y + height / 2];
}

export function drawCells(pen, grid, cells) {
  pen.font = theme.font(0.68 * theme.rem);
  for (let at = grid.first; at < grid.end; at += grid.rowSectors * (grid.level > 1 ? 2 : 1)) {
    const y = grid.corner(at)[1] + grid.cellHeight / 2;
    label(pen, number(at / SECTORS_PER_BLOCK), grid.left - 6, y, "right");
  }
  const marked = new Map();
  for (const [block, blocks, kind] of disk.marked) {
    const its = grid.cellsOf(block * SECTORS_PER_BLOCK, blocks * SECTORS_PER_BLOCK);
    for (const cell of its) marked.set(cell, { kind, fill: 1 });
  }
  pen.font = theme.font(
    Math.min((grid.level ? 0.6 : 0.42) * grid.cellHeight, 0.62 * grid.cellWidth),
    700,
  );
  for (const sector of grid.cellsOf(grid.first, Infinity)) {
    const { kind = "free", fill = 0 } =
      marked.get(sector) ?? cells.at(sector / SECTORS_PER_BLOCK) ?? {};
    const [x, middle] = outline(pen, grid, sector);
    const y = grid.level ? middle : middle - 0.14 * grid.cellHeight;
    const isBright = fill > 0 && (!marked.size || marked.has(sector));
    pen.fillStyle = kind === "free" ? theme.free : colour(kind);
    if (kind !== "free") pen.globalAlpha = isBright ? 0.6 + 0.4 * fill : fill ? 0.42 : 0.13;
    pen.fill();
    pen.globalAlpha = isBright ? 1 : fill ? 0.7 : 0.22;
    const ink = isBright ? theme.onKind : theme.ink;
    if (kind !== "free") label(pen, letter(kind), x, y + 1, "center", ink);
    if (!grid.level) {
      pen.save();
      pen.font = theme.font(0.26 * grid.cellHeight);
      pen.globalAlpha = 0.8;
      label(pen, sector % disk.sectors, x, middle + 0.26 * grid.cellHeight, "center", ink);
      pen.restore();
    }
    pen.globalAlpha = 1;
  }
  pen.strokeStyle = theme.ink;
  pen.lineWidth = 1.6;
  for (const sector of marked.keys()) {
    outline(pen, grid, sector);
    pen.stroke();
  }
}

/** The disk's work covers a cell with its symbol. A use in memory is a dot in the corner. */
export function drawLight(pen, grid, cells, cell, use, strength) {
  const [left, top, width, height] = box(grid, cell);
  const [x, y, radius] = [left + width / 2, top + height / 2, Math.min(width, height) / 2];
  const isOnDisk = use === "read" || use === "write";
  if (isOnDisk) symbol(pen, use, x, y, radius * (use === "read" ? 0.98 : 0.92));
  else circle(pen, left + width - radius * 0.25, top + radius * 0.25, radius * 0.4);
  pen.globalAlpha = strength;
  pen.fillStyle = theme.ink;
  pen.fill();
  const kind = isOnDisk && cells.at(cell / SECTORS_PER_BLOCK)?.kind;
  if (kind) label(pen, letter(kind), x, y + 1, "center", theme.panel);
}
