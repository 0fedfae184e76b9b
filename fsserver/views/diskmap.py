"""The disk as rows of cells, a row to a cylinder group or as near that as fits a screen.

Groups that hold nothing but what formatting put there are folded away, so that the scale follows
what is stored and not the size of the disk.
"""

import asyncio
from collections import Counter, defaultdict
from contextlib import suppress
from functools import partial

from fsserver.format.groups import TAG_INODES, TAG_SLICED
from fsserver.format.inode import Inode
from fsserver.format.superblock import Superblock
from fsserver.jobs.sweep import step, table_of, written_groups
from fsserver.storage.store import Store
from fsserver.structures import groups
from fsserver.views.file import located_pieces
from fsserver.views.holders import count_shared
from fsserver.views.owners import OwnerSearch
from fsserver.views.places import KIND_OF_TAG, fixed_blocks, place
from protocol.units import Geometry
from protocol.views import KINDS, MAP_COLUMNS
from protocol.views.diskmap import MapRow, MapView

_MAX_ROWS = 18
_MAX_ROWS_PER_GROUP = 8
_FULLEST = 9
_RARITY = 0.75
"""A mixed cell shows one kind. By count alone (0), data would hide every inode and directory."""


async def draw(store: Store, marked: Inode | None, *, whole: bool, snapshot: int = 0) -> MapView:
    """Unless `whole`, it is drawn from the fixed blocks and the marked file alone.

    `snapshot` is the one that the marked file is in, or 0.
    """
    superblock, geometry = store.superblock, store.disk.device.geometry
    own = []
    if marked:
        async for piece, first, _ in located_pieces(store, marked, snapshot):
            if 0 < first <= superblock.blocks - piece.blocks:
                own.append((piece.kind, first, piece.blocks))
    occupied = {first // superblock.group_blocks for _, first, _ in own}
    if whole:
        occupied.update(_occupied_groups(store))
    canvas = _Canvas(superblock, geometry, occupied, "free" if whole else "unknown")

    for zone in range(superblock.zones):
        await asyncio.sleep(0)
        for group in superblock.groups_of(zone):
            for kind, first, count in fixed_blocks(superblock, group):
                canvas.paint(kind, first, count)
    canvas.totals["superblock"] += 1  # Its copy lies beyond the last group.
    if whole:
        await _paint_allocated(store, canvas, sorted(occupied))
    for kind, first, count in own:
        canvas.mark(first, count)
        if not whole:
            canvas.paint(kind, first, count)
    canvas.totals[canvas.background] += superblock.blocks + 1 - canvas.totals.total()
    view: MapView = {
        "cylinders": geometry.cylinders,
        "sectors": geometry.sectors,
        "groups": superblock.groups,
        "group_blocks": superblock.group_blocks,
        "cell_blocks": canvas.cell_blocks,
        "whole": whole,
        "rows": canvas.rows(),
        "totals": {kind: canvas.totals[kind] for kind in KINDS if canvas.totals[kind] > 0},
        "marked_blocks": sum(count for _, _, count in own),
    }
    if whole and store.snapshots.newest:
        with suppress(OSError):  # The map of a damaged volume does without it.
            view["shared_blocks"] = await count_shared(store, sorted(occupied))
    return view


def _occupied_groups(store: Store) -> list[int]:
    superblock, found = store.superblock, []
    for group in written_groups(store):
        zone, index = superblock.entry_of(group)
        table = table_of(store, zone)
        if not table or table.free_blocks[index] < len(superblock.allocatable(group)):
            found.append(group)
    return found


async def _paint_allocated(store: Store, canvas: "_Canvas", occupied: list[int]) -> None:
    """The bitmaps' tags tell most kinds from file data. Only their owners know the nodes."""
    superblock, readable = store.superblock, set()
    for group in occupied:
        span, base = superblock.allocatable(group), superblock.blocks_of(group).start
        try:
            bitmap = await step(store, partial(groups.read_bitmap, group=group))
        except OSError:
            canvas.paint("unknown", span.start, len(span))
            continue
        readable.add(group)
        for _, first, count in canvas.cells_of(span.start, len(span)):
            canvas.add("data", first, bitmap.used.count(1, first - base, first - base + count))
        for tag, kind in KIND_OF_TAG.items():
            if tag in bitmap.tags:
                for _, first, count in canvas.cells_of(span.start, len(span)):
                    tagged = bitmap.tags.count(tag, first - base, first - base + count)
                    canvas.tell_from_data(kind, first, tagged)
        for index, tag in enumerate(bitmap.tags):
            if tag & (TAG_INODES | TAG_SLICED):
                canvas.tell_from_data("inodes" if tag & TAG_INODES else "slices", base + index)
    async for batch in OwnerSearch(store).pieces():
        for piece in batch:
            is_node = piece.kind in ("directory", "map")
            if is_node and piece.block // superblock.group_blocks in readable:
                canvas.tell_from_data(piece.kind, piece.block)


class _Canvas:
    """A band is a power of two of groups, drawn in one row, or one group in several rows."""

    def __init__(
        self, superblock: Superblock, geometry: Geometry, occupied: set[int], background: str
    ) -> None:
        self.background = background
        self.totals: Counter[str] = Counter()
        self._superblock, self._geometry = superblock, geometry
        self._band_groups, self._bands = 1, occupied
        while len(self._bands) + self._gaps() > _MAX_ROWS:
            self._band_groups *= 2
            self._bands = {band // 2 for band in self._bands}
        self._band_blocks = self._band_groups * superblock.group_blocks
        rows = min((_MAX_ROWS - self._gaps()) // max(len(self._bands), 1), _MAX_ROWS_PER_GROUP)
        self.cell_blocks = -(-self._band_blocks // (rows * MAP_COLUMNS))
        self._cells: dict[int, Counter[str]] = defaultdict(Counter)
        """By their first block."""
        self._marked: set[int] = set()

    def cells_of(self, first: int, count: int) -> list[tuple[int, int, int]]:
        """Cut blocks of one group at the cells' edges: the cell, the first block and the count."""
        end = first + count
        cells = range(self._cell_of(first), end, self.cell_blocks)
        return [
            (cell, max(cell, first), min(cell + self.cell_blocks, end) - max(cell, first))
            for cell in cells
        ]

    def add(self, kind: str, block: int, count: int) -> None:
        self.totals[kind] += count
        self._cells[self._cell_of(block)][kind] += count

    def paint(self, kind: str, first: int, count: int) -> None:
        if first // self._band_blocks not in self._bands:
            self.totals[kind] += count
            return
        for _, start, part in self.cells_of(first, count):
            self.add(kind, start, part)

    def tell_from_data(self, kind: str, block: int, count: int = 1) -> None:
        self.add("data", block, -count)
        self.add(kind, block, count)

    def mark(self, first: int, count: int) -> None:
        self._marked.update(cell for cell, _, _ in self.cells_of(first, count))

    def rows(self) -> list[MapRow]:
        """A row with no cells stands for all the groups up to the next row."""
        rows, drawn, last = [], 0, self._superblock.blocks
        for band in sorted(self._bands):
            start = band * self._band_blocks
            if drawn < start:
                rows.append(self._row(drawn, start, []))
            drawn = min(start + self._band_blocks, last)
            cells = range(start, drawn, self.cell_blocks)
            for at in range(0, len(cells), MAP_COLUMNS):
                shown = list(cells[at : at + MAP_COLUMNS])
                rows.append(self._row(shown[0], min(shown[-1] + self.cell_blocks, drawn), shown))
        return [*rows, self._row(drawn, last, [])] if drawn < last else rows

    def _row(self, start: int, end: int, cells: list[int]) -> MapRow:
        letters, fill = "", ""
        for cell in cells:
            used = +self._cells[cell]
            weights = {k: n / max(self.totals[k], 1) ** _RARITY for k, n in used.items()}
            kind = max(weights, key=weights.__getitem__, default=self.background)
            letters += KINDS[kind].letter
            size = min(self.cell_blocks, end - cell)
            fill += str(min(-(-used.total() * _FULLEST // size), _FULLEST))
        return {
            **place(self._geometry, start),
            "blocks": end - start,
            "first_group": start // self._superblock.group_blocks,
            "last_group": (end - 1) // self._superblock.group_blocks,
            "cells": letters,
            "fill": fill,
            "marked": [column for column, cell in enumerate(cells) if cell in self._marked],
        }

    def _cell_of(self, block: int) -> int:
        return block - block % self._band_blocks % self.cell_blocks

    def _gaps(self) -> int:
        last = (self._superblock.groups - 1) // self._band_groups
        after = sum(band + 1 not in self._bands for band in self._bands if band < last)
        return after + (0 not in self._bands)
