// What every panel needs to know: the disk's shape, and what has been picked on it.

import { addToLegend } from "./kinds.js";
import { ask, paced } from "./server.js";

export const SECTORS_PER_BLOCK = 8;
export const SECTOR_BYTES = 512;
export const BLOCK_BYTES = SECTORS_PER_BLOCK * SECTOR_BYTES;

export const disk = {
  cylinders: 0,
  sectors: 0, // In one cylinder.
  blocks: 0,
  usedEnd: 0, // The block after the last that holds a file.
  head: 0,
  marked: [], // The picked file's blocks, each run as [first, count, kind].
  picked: null, // The sector that is being explained, counted from the start of the disk.
};

export const sectorOf = (place) => place.cylinder * disk.sectors + place.sector;
export const cylinderOf = (sector) => Math.floor(sector / disk.sectors);
export const placeOf = (sector) => ({
  cylinder: cylinderOf(sector),
  sector: sector % disk.sectors,
});

/** Where a simulated drive's time went, as [name, microseconds]. None on a disk that takes none. */
export function timesOf(view) {
  const times = ["seek", "rotation", "transfer"].map((name) => [name, view?.[`${name}_time_us`]]);
  return times.some(([, us]) => us) ? times : [];
}

/** The cells of one stretch of the disk, kept up to date. `wanted` says which stretch. */
export class Cells {
  view = { first: 0, cell_blocks: 1, kinds: [], fill: "" };

  constructor(wanted, onChange, restMs) {
    this.refresh = paced(async () => {
      if (!disk.blocks) return;
      const view = await ask("blocks", wanted());
      if (JSON.stringify(view) === JSON.stringify(this.view)) return;
      this.view = view;
      addToLegend(view.kinds);
      onChange();
    }, restMs);
  }

  /** The kind of the cell that holds a block, and its fill from 0 to 1. */
  at(block) {
    const index = Math.floor((block - this.view.first) / this.view.cell_blocks);
    const kind = this.view.kinds[index];
    return kind && { kind, fill: this.view.fill[index] / 9 };
  }

  /** Neighbouring cells that look alike, each run as [first block, blocks, kind, fill]. */
  *runs() {
    const { first, cell_blocks: each, kinds, fill } = this.view;
    for (let start = 0, end = 1; start < kinds.length; end++) {
      if (kinds[end] === kinds[start] && fill[end] === fill[start]) continue;
      const block = first + start * each;
      const blocks = Math.min((end - start) * each, disk.blocks - block);
      if (kinds[start] !== "free") yield [block, blocks, kinds[start], fill[start] / 9];
      start = end;
    }
  }
}
