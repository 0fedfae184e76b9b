"""Cylinder groups: their bitmaps, their entries in the tables, and which are near."""

from collections.abc import Iterator

from fsserver.format.block import Damaged
from fsserver.format.groups import GROUP_HAS_BITMAP, Bitmap, GroupTable
from fsserver.storage.label import empty_bitmap
from fsserver.storage.transaction import Transaction

_FORWARD_BIAS = 4
"""Writing runs upward, so a group ahead counts as this many times nearer than one behind."""


Group = tuple[int, GroupTable, int]
"""A group's number, its table, and its index there."""


def free_blocks(txn: Transaction) -> int:
    return sum([txn.table(zone).total_free for zone in range(txn.superblock.zones)])


def holding(txn: Transaction, block: int) -> Group:
    group = block // txn.superblock.group_blocks
    zone, index = divmod(group, txn.superblock.zone_groups)
    return group, txn.table(zone), index


def by_distance(txn: Transaction, goal: int) -> Iterator[Group]:
    """Every group, nearest first."""
    superblock = txn.superblock
    ahead = goal // superblock.group_blocks
    behind = ahead - 1
    steps = 0
    while ahead < superblock.groups or behind >= 0:
        steps += 1
        if behind < 0 or (ahead < superblock.groups and steps % (_FORWARD_BIAS + 1)):
            group, ahead = ahead, ahead + 1
        else:
            group, behind = behind, behind - 1
        zone, index = divmod(group, superblock.zone_groups)
        yield group, txn.table(zone), index


def edit_entry(txn: Transaction, group: int) -> tuple[GroupTable, int]:
    zone, index = divmod(group, txn.superblock.zone_groups)
    return txn.edit_table(zone), index


def counts_at(txn: Transaction, block: int) -> GroupTable:
    """The table that counts what lies in `block`, to change."""
    return txn.edit_table(block // txn.superblock.zone_blocks)


def read_bitmap(txn: Transaction, group: int) -> Bitmap:
    superblock = txn.superblock
    zone, index = divmod(group, superblock.zone_groups)
    if not txn.table(zone).flags[index] & GROUP_HAS_BITMAP:
        return empty_bitmap(superblock, group)
    number = superblock.bitmap_block(group)
    bitmap = txn.read(number, Bitmap)
    if len(bitmap.tags) != len(superblock.blocks_of(group)):
        raise Damaged(number, "the bitmap is not the size of its group")
    return bitmap


def edit_bitmap(txn: Transaction, group: int) -> Bitmap:
    number = txn.superblock.bitmap_block(group)
    if number not in txn.changed:
        bitmap = read_bitmap(txn, group).copy()
        table, index = edit_entry(txn, group)
        table.flags[index] |= GROUP_HAS_BITMAP
        txn.changed[number] = bitmap
    return txn.edit(number, Bitmap)


def set_tag(txn: Transaction, block: int, tag: int) -> None:
    group, index = divmod(block, txn.superblock.group_blocks)
    edit_bitmap(txn, group).tags[index] = tag


def tagged_blocks(txn: Transaction, group: int, tag: int) -> list[int]:
    """The group's blocks whose tags have all the bits of `tag`."""
    first = group * txn.superblock.group_blocks
    tags = read_bitmap(txn, group).tags
    return [first + index for index, found in enumerate(tags) if found & tag == tag]
