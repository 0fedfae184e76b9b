"""Cylinder groups: their bitmaps, their entries in the tables, and which are near."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Final

from bitarray import bitarray

from fsserver.format.errors import Damaged
from fsserver.format.groups import GROUP_HAS_BITMAP, Bitmap, GroupTable
from fsserver.storage.transaction import Transaction

_FORWARD_BIAS: Final = 4
"""Writing runs upward, so a group ahead counts as this many times nearer than one behind."""


Group = tuple[int, GroupTable, int]
"""A group's number, its table, and its index there."""

_NO_ROOM: Final = GroupTable.empty([0], 0)
"""Stands in for the table of a group that is out of use."""


def free_blocks(txn: Transaction) -> int:
    """In the groups that are in use."""
    free = txn.free_blocks
    for group in txn.lost_groups:
        zone, index = txn.superblock.entry_of(group)
        with suppress(Damaged):
            free -= txn.table(zone).free_blocks[index]
    return free


def holding(txn: Transaction, block: int) -> Group:
    return _entry(txn, block // txn.superblock.group_blocks)


def _entry(txn: Transaction, group: int) -> Group:
    if group in txn.lost_groups:
        return group, _NO_ROOM, 0
    zone, index = txn.superblock.entry_of(group)
    return group, txn.table(zone), index


def by_distance(
    txn: Transaction, goal: int, may_serve: Callable[[GroupTable], bool]
) -> Iterator[Group]:
    """The groups, nearest first. A zone whose table cannot serve is passed in one step."""
    superblock = txn.superblock
    start = ahead = goal // superblock.group_blocks
    behind = start - 1
    while ahead < superblock.groups or behind >= 0:
        is_nearer = ahead - start < _FORWARD_BIAS * (start - behind)
        goes_ahead = behind < 0 or (ahead < superblock.groups and is_nearer)
        group, table, index = _entry(txn, ahead if goes_ahead else behind)
        if table is _NO_ROOM or may_serve(table):
            yield group, table, index
            step = 1
        else:
            step = len(table.flags) - index if goes_ahead else index + 1
        if goes_ahead:
            ahead += step
        else:
            behind -= step


def with_free(txn: Transaction, goal: int, count: int) -> Iterator[Group]:
    """The groups that have at least `count` free blocks, nearest first."""
    for group, table, index in by_distance(txn, goal, lambda it: it.has_group_with_free(count)):
        if table.free_blocks[index] >= count:
            yield group, table, index


def edit_entry(txn: Transaction, group: int) -> tuple[GroupTable, int]:
    zone, index = txn.superblock.entry_of(group)
    return txn.edit_table(zone), index


def read_bitmap(txn: Transaction, group: int) -> Bitmap:
    superblock = txn.superblock
    if damage := txn.lost_groups.get(group):
        raise Damaged(damage.block, damage.cause)
    zone, index = superblock.entry_of(group)
    table = txn.table(zone)
    if not table.flags[index] & GROUP_HAS_BITMAP:
        return superblock.empty_bitmap(group)
    number = superblock.bitmap_block(group)
    try:
        bitmap = txn.read(number, Bitmap)
        if not (bitmap.is_checked or txn.has_changed(number)):
            if len(bitmap.tags) != len(superblock.blocks_of(group)):
                raise Damaged(number, "the bitmap is not the size of its group")
            if bitmap.used.count(0) != table.free_blocks[index]:  # One of them is an older version.
                raise Damaged(number, "it disagrees with the group table")
            bitmap.is_checked = True
    except Damaged as found:
        txn.lose_group(group, found)
    return bitmap


def edit_bitmap(txn: Transaction, group: int) -> Bitmap:
    number = txn.superblock.bitmap_block(group)
    if not txn.has_changed(number):
        bitmap = read_bitmap(txn, group).copy()
        table, index = edit_entry(txn, group)
        table.flags[index] |= GROUP_HAS_BITMAP
        txn.put(number, bitmap)
    return txn.edit(number, Bitmap)


def set_tag(txn: Transaction, block: int, tag: int) -> None:
    group, index = divmod(block, txn.superblock.group_blocks)
    edit_bitmap(txn, group).tags[index] = tag


def set_tags(txn: Transaction, blocks: range, tag: int) -> None:
    group, first = divmod(blocks.start, txn.superblock.group_blocks)
    edit_bitmap(txn, group).tags[first : first + len(blocks)] = bytes([tag]) * len(blocks)


def stretches(bits: bitarray, base: int) -> list[range]:
    """The blocks whose bits are set, when bit 0 stands for block `base`."""
    found = []
    end = 0
    while (start := bits.find(1, end)) >= 0:
        end = bits.find(0, start)
        end = end if end >= 0 else len(bits)
        found.append(range(base + start, base + end))
    return found


def tagged_blocks(txn: Transaction, group: int, tag: int) -> list[int]:
    """The group's blocks whose tags have all the bits of `tag`."""
    first = group * txn.superblock.group_blocks
    tags = read_bitmap(txn, group).tags
    return [first + index for index, found in enumerate(tags) if found & tag == tag]
