"""Finds room inside blocks that are already in use: a slot for an inode, or slices in a row.

The group table says where room may be, and the bitmap's tags say where it is. A table that turns
out to have promised too much is corrected, so that no group is searched twice in vain.
"""

from collections.abc import Iterator
from itertools import chain
from typing import Final

from fsserver.format.errors import Damaged
from fsserver.format.groups import GROUP_INODE_ROOM, TAG_INODES, TAG_ROOM, TAG_SLICED, GroupTable
from fsserver.format.inode import InodeBlock
from fsserver.format.slices import SLICES_PER_BLOCK, SlicedBlock
from fsserver.storage.transaction import Transaction
from fsserver.structures import allocator, groups, placement

_HAS_INODE_ROOM: Final = bytes(bool(flags & GROUP_INODE_ROOM) for flags in range(256))
_CLOSE_BLOCKS: Final = 64
"""Most searches end this close to their goal, so the whole group's tags are seldom read."""


class _InodeSlot:
    kind = InodeBlock
    tags = bytes(tag & (TAG_INODES | 1) == TAG_INODES | 1 for tag in range(256))
    """A translation table: 1 for each tag that offers the room."""

    def promised(self, table: GroupTable, index: int) -> bool:
        return bool(table.flags[index] & GROUP_INODE_ROOM)

    def retract(self, table: GroupTable, index: int) -> None:
        table.flags[index] &= ~GROUP_INODE_ROOM

    def may_serve(self, table: GroupTable) -> bool:
        return table.total_free > 0 or 1 in table.flags.translate(_HAS_INODE_ROOM)


class _Slices:
    kind = SlicedBlock

    def __init__(self, count: int) -> None:
        self._count = count
        self._is_enough = bytes(room >= count for room in range(256))
        self.tags = bytes(TAG_SLICED | count <= tag <= TAG_SLICED | TAG_ROOM for tag in range(256))

    def promised(self, table: GroupTable, index: int) -> bool:
        return table.slice_room[index] >= self._count

    def retract(self, table: GroupTable, index: int) -> None:
        table.slice_room[index] = self._count - 1

    def may_serve(self, table: GroupTable) -> bool:
        return table.total_free > 0 or 1 in table.slice_room.translate(self._is_enough)


FOR_INODE: Final = _InodeSlot()
FOR_SLICES: Final = [_Slices(count) for count in range(SLICES_PER_BLOCK)]


def find(txn: Transaction, near: int, wanted: _InodeSlot | _Slices) -> int | None:
    """A block with that room, or None if a new block would be nearer or there is none."""
    goal = placement.goal_for(txn, near)
    others = groups.by_distance(txn, goal, wanted.may_serve)
    for group, table, index in chain(placement.preferred(txn, goal), others):
        has_free_blocks = table.free_blocks[index] > 0
        if wanted.promised(table, index):
            for number in _tagged_nearest_first(txn, group, goal, wanted):
                far = has_free_blocks and not placement.is_worth_reusing(txn, number, goal)
                if far and allocator.available_blocks(txn):
                    return None
                try:
                    txn.read(number, wanted.kind)
                except Damaged:
                    continue  # New files need not share its fate.
                return number
        if has_free_blocks and allocator.available_blocks(txn):
            return None
    return None


def _tagged_nearest_first(
    txn: Transaction, group: int, goal: int, wanted: _InodeSlot | _Slices
) -> Iterator[int]:
    """The closest come twice."""
    first = group * txn.superblock.group_blocks
    tags = groups.read_bitmap(txn, group).tags
    at = min(max(goal - first, 0), len(tags))
    is_found = False
    for reach in (_CLOSE_BLOCKS, len(tags)):
        low = max(at - reach, 0)
        matches = tags[low : at + reach + 1].translate(wanted.tags)
        middle = at - low
        after, before = matches.find(1, middle), matches.rfind(1, 0, middle)
        while after >= 0 or before >= 0:
            is_found = True
            if after >= 0 and (before < 0 or after - middle <= middle - before):
                yield first + low + after
                after = matches.find(1, after + 1)
            else:
                yield first + low + before
                before = matches.rfind(1, 0, before)
    if not is_found:
        wanted.retract(*groups.edit_entry(txn, group))
