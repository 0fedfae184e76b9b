// Which part of the disk the block map shows, and where each cell lies. Nothing here draws.

import { SECTORS_PER_BLOCK, disk } from "./disk.js";
import { clamp } from "./text.js";

/** At level 0 a cell is a sector. At 1 it is a block, at 2 a smaller block, and then it doubles. */
export const BLOCK_LEVEL = 1;
const MAX_ROWS = 64;

export class Grid {
  level = BLOCK_LEVEL;
  topRow = 0;
  left = 0; // The room for the labels of the rows.
  width = 1;
  height = 1;

  get cellSectors() {
    return this.level ? SECTORS_PER_BLOCK * 2 ** Math.max(this.level - 2, 0) : 1;
  }

  get columns() {
    return [16, 32][this.level] ?? 48;
  }

  get cellWidth() {
    return this.width / this.columns;
  }

  get rows() {
    const tall = this.level ? this.cellWidth : 0.8 * this.cellWidth;
    return clamp(Math.round(this.height / tall), 1, MAX_ROWS);
  }

  get cellHeight() {
    return this.height / this.rows;
  }

  get rowSectors() {
    return this.columns * this.cellSectors;
  }

  /** The first sector on show, and the one after the last. */
  get first() {
    return this.topRow * this.rowSectors;
  }

  get end() {
    return Math.min(this.first + this.rows * this.rowSectors, lastSector() + 1);
  }

  get showsAll() {
    return this.rows * this.rowSectors > lastSector();
  }

  /** The top left corner of the cell that holds a sector. */
  corner(sector) {
    const cell = Math.floor((sector - this.first) / this.cellSectors);
    const row = Math.floor(cell / this.columns);
    return [(cell % this.columns) * this.cellWidth, row * this.cellHeight];
  }

  sectorAt(x, y) {
    const column = clamp(Math.floor((x - this.left) / this.cellWidth), 0, this.columns - 1);
    const row = clamp(Math.floor(y / this.cellHeight), 0, this.rows - 1);
    return this.cellOf(this.first + row * this.rowSectors + column * this.cellSectors);
  }

  /** The first sector of the cell that holds a sector. */
  cellOf(sector) {
    return Math.floor(clamp(sector, 0, lastSector()) / this.cellSectors) * this.cellSectors;
  }

  /** The cells on show that hold any of these sectors. */
  *cellsOf(first, count) {
    const end = Math.min(first + count, this.end);
    if (first >= end || end <= this.first) return;
    for (let at = this.cellOf(Math.max(first, this.first)); at < end; at += this.cellSectors)
      yield at;
  }

  scrollTo(row) {
    this.topRow = clamp(row, 0, Math.ceil((lastSector() + 1) / this.rowSectors) - this.rows);
  }

  reveal(sector) {
    const row = Math.floor(sector / this.rowSectors);
    this.scrollTo(clamp(this.topRow, row - this.rows + 1, row));
  }

  centre(sector, share = 0.5) {
    this.scrollTo(Math.floor(sector / this.rowSectors) - Math.floor(share * this.rows));
  }

  /** The row of `anchor` stays where it is on the screen. */
  zoom(by, anchor) {
    if (by > 0 ? this.level === 0 : this.showsAll && this.level) return;
    const share = clamp(this.corner(anchor)[1] / this.height, 0, 0.99);
    this.level -= by;
    this.centre(anchor, share);
  }

  /** The closest view, no closer than blocks, that holds the sectors from `first` to `end`. */
  fit(first, end) {
    for (this.level = BLOCK_LEVEL; ; this.level++) {
      this.centre((first + end) / 2);
      this.reveal(first);
      if (this.end >= end || this.showsAll) return;
    }
  }
}

export const lastSector = () => disk.blocks * SECTORS_PER_BLOCK - 1;
