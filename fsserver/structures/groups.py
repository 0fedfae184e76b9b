"""Cylinder groups: their bitmaps, and the order in which the allocators try them."""

from collections.abc import Iterator

from fsserver.format.block import Damaged
from fsserver.format.groups import GROUP_HAS_BITMAP, Bitmap, GroupTable
from fsserver.storage.label import empty_bitmap
from fsserver.storage.transaction import Transaction

_FORWARD_BIAS = 4
"""Writing runs upward, so a group ahead counts as this many times nearer than one behind."""


def goal_for(txn: Transaction, near: int) -> int:
    """The whole of the first-fit baseline: it searches from the start of the disk."""
    return 0 if txn.store.settings.first_fit else min(near, txn.superblock.blocks - 1)


def by_distance(txn: Transaction, goal: int) -> Iterator[tuple[int, GroupTable, int]]:
    """Every group, nearest first, with its table and its index there."""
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


def nearest_tagged(txn: Transaction, group: int, goal: int, wanted: bytes) -> int | None:
    """The group's block nearest `goal` whose tag maps to 1 in the translation table `wanted`."""
    first = group * txn.superblock.group_blocks
    matches = read_bitmap(txn, group).tags.translate(wanted)
    at = max(goal - first, 0)
    after, before = matches.find(1, at), matches.rfind(1, 0, at)
    if after >= 0 and (before < 0 or after - at <= at - before):
        return first + after
    return first + before if before >= 0 else None


def tagged_blocks(txn: Transaction, group: int, tag: int) -> list[int]:
    """The group's blocks whose tags have all the bits of `tag`."""
    first = group * txn.superblock.group_blocks
    tags = read_bitmap(txn, group).tags
    return [first + index for index, found in enumerate(tags) if found & tag == tag]
