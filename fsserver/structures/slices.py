"""Stores the contents of small files in consecutive slices of shared blocks.

A sliced block exists only while some file uses it.
"""

from fsserver.format.errors import Damaged
from fsserver.format.groups import TAG_SLICED
from fsserver.format.slices import (
    SLICE_BYTES,
    SLICES_PER_BLOCK,
    SlicedBlock,
    slice_mask,
    slices_for,
)
from fsserver.storage.transaction import Transaction
from fsserver.structures import allocator, counts, groups, partly_used


def read(txn: Transaction, address: int, size_bytes: int) -> bytes:
    number, first = divmod(address, SLICES_PER_BLOCK)
    block = txn.read(number, SlicedBlock)
    _check_used(block, number, slice_mask(first, slices_for(size_bytes)))
    return block.read(first, size_bytes)


def store(txn: Transaction, near: int, data: bytes) -> int:
    """Returns the address of the first slice."""
    number = partly_used.find(txn, near, partly_used.FOR_SLICES[slices_for(len(data))])
    if number is None:
        number = allocator.place(txn, near, SlicedBlock.empty())
        counts.count_sliced_block(txn, number, counts.IN)
    return _store_in(txn, number, data)


def _store_in(txn: Transaction, number: int, data: bytes) -> int:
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
    number = address // SLICES_PER_BLOCK
    if _clear(txn, address, size_bytes).used == 1:
        counts.count_sliced_block(txn, number, counts.OUT)
        allocator.free(txn, number)


def move(txn: Transaction, address: int, size_bytes: int, target: int) -> int:
    """Move a file to the first room in block `target`, which may be its own. Returns where."""
    data = read(txn, address, size_bytes)
    if address // SLICES_PER_BLOCK == target:
        _clear(txn, address, size_bytes)
    else:
        free(txn, address, size_bytes)
    return _store_in(txn, target, data)


def _clear(txn: Transaction, address: int, size_bytes: int) -> SlicedBlock:
    number, first = divmod(address, SLICES_PER_BLOCK)
    count = slices_for(size_bytes)
    overwrite(txn, address, bytes(size_bytes))
    block = txn.edit(number, SlicedBlock)
    block.used &= ~slice_mask(first, count)
    _note_change(txn, number, block, -count)
    return block


def _check_used(block: SlicedBlock, number: int, mask: int) -> None:
    if block.used & mask != mask:
        raise Damaged(number, "slices that are in use are marked free")


def _note_change(txn: Transaction, number: int, block: SlicedBlock, slices: int) -> None:
    counts.count_slices(txn, number, slices)
    longest = block.longest_room()
    groups.set_tag(txn, number, TAG_SLICED | longest)
    table, index = groups.edit_entry(txn, number // txn.superblock.group_blocks)
    if longest > table.slice_room[index]:
        table.slice_room[index] = longest
