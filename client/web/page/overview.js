// The strip above the block map: the whole disk, with a frame around the part on show.

import { Cells, SECTORS_PER_BLOCK, disk } from "./disk.js";
import { colour } from "./kinds.js";
import { Picture, theme } from "./picture.js";
import { byId, clamp } from "./text.js";

const CELLS = 512;

export class Overview extends Picture {
  constructor(grid, goTo) {
    super(byId("overview"));
    this.grid = grid;
    const wanted = () => ({ first: 0, cell_blocks: Math.ceil(disk.blocks / CELLS), cells: CELLS });
    this.cells = new Cells(wanted, () => this.changed(), 1000);
    const drag = ({ buttons, offsetX, pointerId }) => {
      if (buttons !== 1) return;
      this.canvas.setPointerCapture(pointerId);
      goTo(Math.floor((offsetX / this.width) * disk.blocks) * SECTORS_PER_BLOCK);
    };
    this.canvas.addEventListener("pointerdown", drag);
    this.canvas.addEventListener("pointermove", drag);
  }

  draw(pen) {
    if (!disk.blocks) return;
    const x = (block) => (block / disk.blocks) * this.width;
    pen.fillStyle = theme.free;
    pen.fillRect(0, 4, this.width, this.height - 8);
    for (const [block, blocks, kind, fill] of this.cells.runs()) {
      pen.fillStyle = colour(kind);
      pen.globalAlpha = 0.35 + 0.65 * fill;
      pen.fillRect(x(block), 4, Math.max(x(blocks), 1), this.height - 8);
    }
    pen.globalAlpha = 1;
    pen.fillStyle = pen.strokeStyle = theme.ink;
    for (const [block, blocks] of disk.marked) {
      pen.fillRect(x(block), this.height / 2 - 1, Math.max(x(blocks), 2), 2);
    }
    const [left, right] = [this.grid.first, this.grid.end].map((at) => x(at / SECTORS_PER_BLOCK));
    const width = clamp(right - left, 6, this.width - 2);
    pen.lineWidth = 2;
    pen.beginPath();
    pen.roundRect(clamp(left, 1, this.width - width - 1), 1, width, this.height - 2, 3);
    pen.stroke();
  }
}
