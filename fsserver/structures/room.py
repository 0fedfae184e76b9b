"""Finds room inside blocks that are already in use: a slot for an inode, or slices in a row.

The group table says where room may be, and the bitmap's tags say where it is. A table that turns
out to have promised too much is corrected, so that no group is searched twice in vain.
"""

from itertools import chain

from fsserver.format.groups import GROUP_INODE_ROOM, TAG_INODES, TAG_ROOM, TAG_SLICED, GroupTable
from fsserver.format.slices import SLICES_PER_BLOCK
from fsserver.storage.transaction import Transaction
from fsserver.structures import allocator, groups, placement


class _InodeSlot:
    tags = bytes(tag & (TAG_INODES | 1) == TAG_INODES | 1 for tag in range(256))
    """A translation table: 1 for each tag that offers the room."""

    def promised(self, table: GroupTable, index: int) -> bool:
        return bool(table.flags[index] & GROUP_INODE_ROOM)

    def retract(self, table: GroupTable, index: int) -> None:
        table.flags[index] &= ~GROUP_INODE_ROOM


class _Slices:
    def __init__(self, count: int) -> None:
        self._count = count
        self.tags = bytes(TAG_SLICED | count <= tag <= TAG_SLICED | TAG_ROOM for tag in range(256))

    def promised(self, table: GroupTable, index: int) -> bool:
        return table.slice_room[index] >= self._count

    def retract(self, table: GroupTable, index: int) -> None:
        table.slice_room[index] = self._count - 1


FOR_INODE = _InodeSlot()
FOR_SLICES = [_Slices(count) for count in range(SLICES_PER_BLOCK)]


def find(txn: Transaction, near: int, wanted: _InodeSlot | _Slices) -> int | None:
    """A block with that room, or None if a new block would be nearer or there is none."""
    goal = placement.goal_for(txn, near)
    for group, table, index in chain(placement.preferred(txn, goal), groups.by_distance(txn, goal)):
        number = None
        if wanted.promised(table, index):
            number = _nearest_tagged(txn, group, goal, wanted.tags)
            if number is None:
                wanted.retract(*groups.edit_entry(txn, group))
            elif placement.is_worth_reusing(txn, number, goal):
                return number
        if table.free_blocks[index] and allocator.available_blocks(txn):
            return None
        if number:
            return number
    return None


def _nearest_tagged(txn: Transaction, group: int, goal: int, wanted: bytes) -> int | None:
    first = group * txn.superblock.group_blocks
    matches = groups.read_bitmap(txn, group).tags.translate(wanted)
    at = max(goal - first, 0)
    after, before = matches.find(1, at), matches.rfind(1, 0, at)
    if after >= 0 and (before < 0 or after - at <= at - before):
        return first + after
    return first + before if before >= 0 else None
