"""Stores the contents of small files in consecutive slices of shared blocks.

A sliced block exists only while some file uses it.
"""

from fsserver.format.block import Damaged
from fsserver.format.groups import TAG_ROOM, TAG_SLICED
from fsserver.format.slices import (
    SLICE_BYTES,
    SLICES_PER_BLOCK,
    SlicedBlock,
    slice_mask,
    slices_for,
)
from fsserver.storage.transaction import Transaction
from fsserver.structures import allocator, groups

_WITH_ROOM_FOR = [
    bytes(tag & ~TAG_ROOM == TAG_SLICED and tag & TAG_ROOM >= count for tag in range(256))
    for count in range(SLICES_PER_BLOCK)
]


def read(txn: Transaction, address: int, size_bytes: int) -> bytes:
    number, first = divmod(address, SLICES_PER_BLOCK)
    block = txn.read(number, SlicedBlock)
    _check_used(block, number, slice_mask(first, slices_for(size_bytes)))
    return block.read(first, size_bytes)


def store(txn: Transaction, near: int, data: bytes) -> int:
    """Returns the address of the first slice."""
    count = slices_for(len(data))
    return store_in(txn, _block_with_room(txn, near, count), data)


def store_in(txn: Transaction, number: int, data: bytes) -> int:
    count = slices_for(len(data))
    block = txn.edit(number, SlicedBlock)
    first = block.find_room(count)
    if first < 0:
        raise Damaged(number, "it has less room than its tag says")
    block.used |= slice_mask(first, count)
    block.write(first, data)
    _note_change(txn, number, block, count)
    return number * SLICES_PER_BLOCK + first


def overwrite(txn: Transaction, address: int, data: bytes) -> None:
    """New contents that take the same number of slices."""
    number, first = divmod(address, SLICES_PER_BLOCK)
    count = slices_for(len(data))
    block = txn.edit(number, SlicedBlock)
    _check_used(block, number, slice_mask(first, count))
    block.write(first, data.ljust(count * SLICE_BYTES, b"\0"))


def free(txn: Transaction, address: int, size_bytes: int) -> None:
    number, first = divmod(address, SLICES_PER_BLOCK)
    count = slices_for(size_bytes)
    overwrite(txn, address, bytes(size_bytes))
    block = txn.edit(number, SlicedBlock)
    block.used &= ~slice_mask(first, count)
    _note_change(txn, number, block, -count)
    if block.used == 1:
        groups.counts_at(txn, number).sliced_blocks -= 1
        allocator.free(txn, number)


def _check_used(block: SlicedBlock, number: int, mask: int) -> None:
    if block.used & mask != mask:
        raise Damaged(number, "slices that are in use are marked free")


def _block_with_room(txn: Transaction, near: int, count: int) -> int:
    """The nearest group with either room in a sliced block, or a block to slice, serves."""
    goal = groups.goal_for(txn, near)
    for group, table, index in groups.by_distance(txn, goal):
        if table.slice_room[index] >= count:
            if number := groups.nearest_tagged(txn, group, goal, _WITH_ROOM_FOR[count]):
                return number
            groups.edit_entry(txn, group)[0].slice_room[index] = count - 1
        if table.free_blocks[index] and allocator.available_blocks(txn):
            break
    number = allocator.place(txn, goal, SlicedBlock.empty())
    groups.counts_at(txn, number).sliced_blocks += 1
    return number


def _note_change(txn: Transaction, number: int, block: SlicedBlock, slices: int) -> None:
    room = block.longest_room()
    groups.set_tag(txn, number, TAG_SLICED | room)
    table, index = groups.edit_entry(txn, number // txn.superblock.group_blocks)
    table.used_slices += slices
    if room > table.slice_room[index]:
        table.slice_room[index] = room
