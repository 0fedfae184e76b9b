"""The checker's own account of the disk: who uses each block, what is wrong, and how to mend it.

It trusts no bitmap and no table. It builds its own from the claims made on it, and compares.
"""

import secrets
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from typing import TypeVar

from fsserver.format.block import SECTORS_PER_BLOCK, Block, Damaged
from fsserver.format.groups import (
    COUNTS,
    GROUP_HAS_BITMAP,
    GROUP_INODE_ROOM,
    GROUP_ORPHANS,
    TAG_INODES,
    TAG_ORPHAN,
    TAG_ROOM,
    Bitmap,
    GroupTable,
)
from fsserver.format.superblock import Superblock
from fsserver.storage.label import empty_bitmap

B = TypeVar("B", bound=Block)
ReadSectors = Callable[[int, int], bytes]


class Ledger:
    def __init__(
        self, superblock: Superblock, read_sectors: ReadSectors, logged: Mapping[int, bytes]
    ) -> None:
        """`logged` holds the blocks that recovery would write."""
        self.superblock = superblock
        self.problems: list[str] = []
        self.losses: list[str] = []
        """What a repair cannot bring back."""
        self.mended: dict[int, Block] = {}
        self.counts: defaultdict[int, Counter[str]] = defaultdict(Counter)
        """By zone, the figures that its table should have."""
        self._read_sectors = read_sectors
        self._logged = logged
        self._bitmaps: dict[int, Bitmap] = {}
        self._stored_tables = [self._stored_table(zone) for zone in range(superblock.zones)]
        self._stored_bitmaps = {
            group: bitmap
            for group in range(superblock.groups)
            if (bitmap := self._stored_bitmap(group))
        }

    def read(self, number: int) -> bytes:
        if not 0 < number < self.superblock.blocks:
            raise Damaged(number, "something points at it, outside the volume")
        sector = number * SECTORS_PER_BLOCK
        return self._logged.get(number) or self._read_sectors(sector, SECTORS_PER_BLOCK)

    def decode(self, number: int, kind: type[B]) -> B:
        return kind.decode(self.read(number), self.superblock.volume_id, number)

    def tagged_inode_blocks(self) -> list[int]:
        """Where the bitmaps say that inodes are, which is how unnamed ones are found."""
        return [
            group * self.superblock.group_blocks + index
            for group, bitmap in self._stored_bitmaps.items()
            for index, tag in enumerate(bitmap.tags)
            if tag & TAG_INODES
        ]

    def unclaimed_blocks(self) -> Iterator[int]:
        """Those that the bitmaps call used, and nothing has claimed."""
        for group, stored in self._stored_bitmaps.items():
            claimed = self._bitmaps.get(group) or empty_bitmap(self.superblock, group)
            for index in (stored.used & ~claimed.used).search(1):
                yield group * self.superblock.group_blocks + index

    def claim(self, first: int, count: int = 1) -> None:
        group, start = divmod(first, self.superblock.group_blocks)
        if first + count > self.superblock.blocks_of(group).stop:
            raise Damaged(first, "something points at it, outside the space for files")
        if group not in self._bitmaps:
            self._bitmaps[group] = empty_bitmap(self.superblock, group)
        used = self._bitmaps[group].used
        if used[start : start + count].any():
            raise Damaged(first, "it is used twice")
        used[start : start + count] = 1

    def unclaim(self, number: int) -> None:
        group, index = divmod(number, self.superblock.group_blocks)
        self._bitmaps[group].used[index] = 0
        self.mended.pop(number, None)

    def tag(self, number: int, tag: int) -> None:
        group, index = divmod(number, self.superblock.group_blocks)
        self._bitmaps[group].tags[index] = tag

    def counts_at(self, number: int) -> Counter[str]:
        return self.counts[number // self.superblock.zone_blocks]

    def used_blocks(self) -> int:
        superblock = self.superblock
        free = sum(self._free_in(group) for group in range(superblock.groups))
        return superblock.blocks + 1 - free

    def compare(self) -> None:
        """Once every claim is in, set each bitmap and table beside what it should be."""
        for group in sorted(self._bitmaps.keys() | self._stored_bitmaps.keys()):
            self._compare_bitmap(group)
        for zone, stored in enumerate(self._stored_tables):
            table = self._table(zone, stored.next_generation if stored else secrets.randbits(32))
            if stored is None or self._table_differs(zone, stored, table):
                self.mended[self.superblock.table_block(zone)] = table

    def _stored_table(self, zone: int) -> GroupTable | None:
        number = self.superblock.table_block(zone)
        try:
            table = self.decode(number, GroupTable)
            if len(table.flags) != len(self.superblock.groups_of(zone)):
                raise Damaged(number, "it is not the size of its zone")
        except Damaged as damage:
            self.problems.append(f"the group table of zone {zone}: {damage.strerror}")
            return None
        return table

    def _stored_bitmap(self, group: int) -> Bitmap | None:
        zone, index = divmod(group, self.superblock.zone_groups)
        table = self._stored_tables[zone]
        if table and not table.flags[index] & GROUP_HAS_BITMAP:
            return None
        number = self.superblock.bitmap_block(group)
        empty = empty_bitmap(self.superblock, group)
        try:
            bitmap = self.decode(number, Bitmap)
            if len(bitmap.tags) != len(empty.tags):
                raise Damaged(number, "it is not the size of its group")
        except Damaged as damage:
            if table:  # Without the table, it may simply never have been written.
                self.problems.append(f"the bitmap of group {group}: {damage.strerror}")
                self.mended[number] = self._bitmaps[group] = empty
            return None
        return bitmap

    def _compare_bitmap(self, group: int) -> None:
        empty = empty_bitmap(self.superblock, group)
        right = self._bitmaps.setdefault(group, empty)
        number = self.superblock.bitmap_block(group)
        stored = self._stored_bitmaps.get(group, empty)
        if stored != right and number not in self.mended:
            leaked, exposed = (
                (stored.used & ~right.used).count(),
                (right.used & ~stored.used).count(),
            )
            tags = sum(a != b for a, b in zip(stored.tags, right.tags, strict=True))
            self.problems.append(
                f"the bitmap of group {group} has {leaked} unused blocks marked used,"
                f" {exposed} used ones marked free, and {tags} wrong tags"
            )
            self.mended[number] = right
        if right == empty and group not in self._stored_bitmaps and number not in self.mended:
            del self._bitmaps[group]

    def _free_in(self, group: int) -> int:
        with suppress(KeyError):
            return self._bitmaps[group].used.count(0)
        return len(self.superblock.allocatable(group))

    def _table(self, zone: int, next_generation: int) -> GroupTable:
        groups = self.superblock.groups_of(zone)
        table = GroupTable.empty([self._free_in(group) for group in groups], next_generation)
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
                else:
                    table.slice_room[index] = max(table.slice_room[index], tag & TAG_ROOM)
        return table

    def _table_differs(self, zone: int, stored: GroupTable, right: GroupTable) -> bool:
        wrong = [
            name
            for name in ("free_blocks", *COUNTS)
            if getattr(stored, name) != getattr(right, name)
        ]
        if any(has < due for has, due in zip(stored.slice_room, right.slice_room, strict=True)):
            wrong.append("slice_room")
        if any(due & ~has for has, due in zip(stored.flags, right.flags, strict=True)):
            wrong.append("flags")
        if wrong:
            self.problems.append(f"the group table of zone {zone} has wrong {', '.join(wrong)}")
        return bool(wrong)
