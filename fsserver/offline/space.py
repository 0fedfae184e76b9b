"""The checker's own account of which blocks are in use, built from the claims made on it.

At the end it is set beside the disk's bitmaps and tables, and replaces those that differ.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator

from bitarray import bitarray

from fsserver.format.block import Block
from fsserver.format.errors import Damaged
from fsserver.format.groups import (
    COUNTS,
    GROUP_HAS_BITMAP,
    GROUP_INODE_ROOM,
    GROUP_ORPHANS,
    ROOT_ZONES,
    TAG_INODES,
    TAG_KEPT,
    TAG_ORPHAN,
    TAG_ROOM,
    TAG_SLICED,
    Bitmap,
    GroupTable,
)
from fsserver.format.superblock import Superblock
from fsserver.offline.bookkeeping import Bookkeeping


class Space:
    def __init__(self, superblock: Superblock) -> None:
        self._superblock = superblock
        self._bitmaps: dict[int, Bitmap] = {}
        self._free = self._free_blocks()
        self.counts: defaultdict[int, Counter[str]] = defaultdict(Counter)
        """By zone, the figures that its table should have."""
        self.last_resort: set[int] = set()
        """Blocks that something on the disk may still point at, until the repair is over."""
        self.pinned: dict[int, bitarray] = {}
        """By group, blocks that are never allocated, claimed or not: snapshots need them."""
        self.snapshot_root = 0
        self.shortfall = 0
        """How many more blocks have been allocated than the volume has."""

    def claim(self, first: int, count: int = 1) -> None:
        group, start = divmod(first, self._superblock.group_blocks)
        if first + count > self._superblock.blocks_of(group).stop:
            raise Damaged(first, "something points at it, outside the space for files")
        used = self.bitmap(group).used
        if used[start : start + count].any():
            raise Damaged(first, "it is used twice")
        used[start : start + count] = 1

    def release(self, first: int, count: int = 1) -> None:
        group, start = divmod(first, self._superblock.group_blocks)
        self._bitmaps[group].used[start : start + count] = 0

    def claim_outside(self, number: int, tag: int) -> None:
        """For something that is no part of the file tree."""
        self.claim(number)
        self.tag(number, tag)

    def release_outside(self, number: int) -> None:
        self.release(number)
        self.tag(number, 0)

    def keep(self, blocks: dict[int, bitarray]) -> None:
        """Claim for snapshots those of these blocks, given by group, that nothing else has."""
        for group, wanted in blocks.items():
            bitmap = self.bitmap(group)
            for at in (wanted & ~bitmap.used).search(1):
                bitmap.tags[at] = TAG_KEPT
            bitmap.used |= wanted

    def pin(self, number: int) -> None:
        group, at = divmod(number, self._superblock.group_blocks)
        if group not in self.pinned:
            self.pinned[group] = self._superblock.empty_bitmap(group).used
        self.pinned[group][at] = 1

    def bitmaps(self) -> dict[int, Bitmap]:
        """By group, as the claims have made them so far."""
        return self._bitmaps

    def is_claimed(self, number: int) -> bool:
        group, index = divmod(number, self._superblock.group_blocks)
        if number >= self._superblock.blocks or number <= self._superblock.bitmap_block(group):
            return True
        return group in self._bitmaps and bool(self._bitmaps[group].used[index])

    def allocate(self) -> int:
        """Only once every claim is in. It takes the reserve too.

        With nothing left it goes on past the volume's end. Such a plan can be read, not written.
        """
        number = next(self._free, 0)
        while not number and self.last_resort:
            spare = self.last_resort.pop()
            number = spare if self._is_free(spare) else 0
        if number:
            self.claim(number)
            return number
        self.shortfall += 1
        return self._superblock.blocks + self.shortfall

    def tag(self, number: int, tag: int) -> None:
        if number < self._superblock.blocks:
            group, index = divmod(number, self._superblock.group_blocks)
            self._bitmaps[group].tags[index] = tag

    def counts_at(self, number: int) -> Counter[str]:
        return self.counts[self._superblock.zone_of(number)]

    def unclaimed(self, group: int, stored: Bitmap) -> Iterator[int]:
        """The blocks that `stored` calls used, and nothing has claimed."""
        for index in (stored.used & ~self.bitmap(group).used).search(1):
            yield group * self._superblock.group_blocks + index

    def used_blocks(self) -> int:
        return self._superblock.blocks + 1 - sum(map(self._free_in, range(self._superblock.groups)))

    def compare(
        self, stored: Bookkeeping, generation_of: Callable[[int], int], problems: list[str]
    ) -> dict[int, Block]:
        """Returns the bitmaps and tables to write. A new table asks for its zone's generation."""
        superblock, mended = self._superblock, dict[int, Block]()
        for group in sorted(self._bitmaps.keys() | stored.bitmaps.keys() | stored.lost):
            right, found = self.bitmap(group), stored.bitmaps.get(group)
            if right == found:
                continue
            if group not in stored.lost:
                empty = superblock.empty_bitmap(group)
                if not found and right == empty:
                    del self._bitmaps[group]
                    continue
                problems.append(f"the bitmap of group {group} {_difference(found or empty, right)}")
            mended[superblock.bitmap_block(group)] = right
        for zone, table in enumerate(stored.tables):
            due = self._table(zone)
            if table and (wrong := _wrong_fields(table, due, zone)):
                problems.append(f"the group table of zone {zone} has wrong {', '.join(wrong)}")
            if not table or wrong:
                due.next_generation = generation_of(zone)
                mended[superblock.table_block(zone)] = due
        return mended

    def bitmap(self, group: int) -> Bitmap:
        if group not in self._bitmaps:
            self._bitmaps[group] = self._superblock.empty_bitmap(group)
        return self._bitmaps[group]

    def _is_free(self, number: int) -> bool:
        group, at = divmod(number, self._superblock.group_blocks)
        return not self.is_claimed(number) and not (group in self.pinned and self.pinned[group][at])

    def _free_blocks(self) -> Iterator[int]:
        for group in range(self._superblock.groups):
            for number in self._superblock.allocatable(group):
                if self._is_free(number) and number not in self.last_resort:
                    yield number

    def _free_in(self, group: int) -> int:
        if group in self._bitmaps:
            return self._bitmaps[group].used.count(0)
        return len(self._superblock.allocatable(group))

    def _table(self, zone: int) -> GroupTable:
        groups = self._superblock.groups_of(zone)
        table = GroupTable.empty([self._free_in(group) for group in groups], 0)
        table.snapshot_root = self.snapshot_root if zone < ROOT_ZONES else 0
        for name in COUNTS:
            setattr(table, name, self.counts[zone][name] % (1 << 64))
        for index, group in enumerate(groups):
            if group not in self._bitmaps:
                continue
            table.flags[index] = GROUP_HAS_BITMAP
            for tag in set(self._bitmaps[group].tags):
                if tag & TAG_INODES:
                    table.flags[index] |= GROUP_INODE_ROOM if tag & TAG_ROOM else 0
                    table.flags[index] |= GROUP_ORPHANS if tag & TAG_ORPHAN else 0
                elif tag & TAG_SLICED:
                    table.slice_room[index] = max(table.slice_room[index], tag & TAG_ROOM)
        return table


def _difference(stored: Bitmap, right: Bitmap) -> str:
    leaked, exposed = (stored.used & ~right.used).count(), (right.used & ~stored.used).count()
    tags = sum(a != b for a, b in zip(stored.tags, right.tags, strict=True))
    return (
        f"has {leaked} unused blocks marked used, {exposed} used ones marked free,"
        f" and {tags} wrong tags"
    )


def _wrong_fields(stored: GroupTable, right: GroupTable, zone: int) -> list[str]:
    exact = ("free_blocks", *COUNTS)
    wrong = [name for name in exact if getattr(stored, name) != getattr(right, name)]
    if any(has < due for has, due in zip(stored.slice_room, right.slice_room, strict=True)):
        wrong.append("slice_room")
    if any(due & ~has for has, due in zip(stored.flags, right.flags, strict=True)):
        wrong.append("flags")
    if stored.snapshot_root != right.snapshot_root and (stored.snapshot_root or not zone):
        wrong.append("snapshot_root")  # The table of a zone that growth has added may say 0.
    return wrong
