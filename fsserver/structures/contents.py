"""A file's bytes, wherever they lie. Up to 31 slices' worth are in slices, and more in blocks.

Every change is a splice: some bytes go, and others come in their place. Functions that change
contents take an inode from `inodes.edit`.
"""

import errno
from zlib import crc32

from fsserver.format.block import BLOCK_BYTES
from fsserver.format.errors import Damaged
from fsserver.format.filemap import MapNode
from fsserver.format.inode import Inode
from fsserver.format.slices import MAX_SLICED_BYTES, SLICE_BYTES, SLICES_PER_BLOCK, slices_for
from fsserver.storage.transaction import Transaction
from fsserver.structures import allocator, blocks, filemap, inodes, slices
from fsserver.structures.counts import IN, OUT, count_contents
from protocol.fs import MAX_FILE_BYTES


def read(txn: Transaction, inode: Inode, offset: int = 0, size: int = MAX_FILE_BYTES) -> bytes:
    end = min(offset + size, inode.size)
    if offset >= end:
        return b""
    if inode.map:
        return blocks.read(txn, inode.map, offset, end)
    data = slices.read(txn, inode.start, inode.size)
    if not inode.vouches_for(data):  # The block is whole, but is not the one that the inode knew.
        raise Damaged(inode.start // SLICES_PER_BLOCK, "a small file's checksum is wrong")
    return data[offset:end]


def used_bytes(inode: Inode) -> int:
    if inode.map:
        return inode.map.data_blocks * BLOCK_BYTES
    if inode.is_directory:
        return BLOCK_BYTES if inode.start else 0
    return slices_for(inode.size) * SLICE_BYTES


def write(txn: Transaction, inode: Inode, offset: int, data: bytes) -> None:
    if offset > inode.size:
        truncate(txn, inode, offset)
    splice(txn, inode, offset, min(offset + len(data), inode.size), data)


def truncate(txn: Transaction, inode: Inode, size: int) -> None:
    _check_size(size)
    if size <= max(inode.size, MAX_SLICED_BYTES):
        splice(txn, inode, min(size, inode.size), inode.size, bytes(max(size - inode.size, 0)))
        return
    count_contents(txn, inode, OUT)
    if not inode.map:
        _move_to_blocks(txn, inode, read(txn, inode))
    blocks.extend(txn, inode, size - inode.size)
    count_contents(txn, inode, IN)


def splice(txn: Transaction, inode: Inode, start: int, end: int, data: bytes) -> None:
    """Put `data` in place of the bytes from `start` to `end`, which lie within the file."""
    if start == end and not data:
        return
    size = inode.size - (end - start) + len(data)
    _check_size(size)
    if len(data) > MAX_SLICED_BYTES:
        txn.check_may_write()
    if size < inode.size and len(data) <= MAX_SLICED_BYTES:
        with allocator.using_the_reserve(txn):
            _splice(txn, inode, start, end, data, size)
    else:
        _splice(txn, inode, start, end, data, size)


def _splice(txn: Transaction, inode: Inode, start: int, end: int, data: bytes, size: int) -> None:
    """The new `size` alone decides between slices and blocks."""
    count_contents(txn, inode, OUT)
    if inode.map and size > MAX_SLICED_BYTES:
        _discard(txn, inode, blocks.splice(txn, inode, start, end, data))
    else:
        whole = read(txn, inode, 0, start) + data + read(txn, inode, end)
        if size > MAX_SLICED_BYTES:
            _move_to_blocks(txn, inode, whole)
        else:
            _move_to_slices(txn, inode, whole)
    count_contents(txn, inode, IN)


def punch(txn: Transaction, inode: Inode, start: int, end: int) -> None:
    """Make a hole of the bytes from `start` to `end`, which lie within the file."""
    if start == end:
        return
    if not inode.map:  # A small file has no holes.
        splice(txn, inode, start, end, bytes(end - start))
        return
    with allocator.using_the_reserve(txn):
        count_contents(txn, inode, OUT)
        _discard(txn, inode, blocks.punch(txn, inode, start, end))
        count_contents(txn, inode, IN)


def swap(txn: Transaction, one: Inode, other: Inode) -> None:
    for inode in (one, other):
        count_contents(txn, inode, OUT)
    one.size, other.size = other.size, one.size
    one.start, other.start = other.start, one.start
    one.checksum, other.checksum = other.checksum, one.checksum
    one.map, other.map = other.map, one.map
    for inode in (one, other):
        count_contents(txn, inode, IN)


def free_some(txn: Transaction, inode: Inode) -> None:
    """Free a bounded part, from the end, of an inode that is going. This never allocates."""
    count_contents(txn, inode, OUT)
    if inode.map:
        start = inode.size - filemap.last_leaf_bytes(txn, inode.map)
        filemap.replace(txn, inode, start, inode.size, lambda _: [])
    else:
        _empty(txn, inode)
    count_contents(txn, inode, IN)


def _move_to_slices(txn: Transaction, inode: Inode, data: bytes) -> None:
    if inode.start and slices_for(len(data)) == slices_for(inode.size):
        slices.overwrite(txn, inode.start, data)
    else:
        _empty(txn, inode)
        inode.start = slices.store(txn, inode.block, data) if data else 0
    inode.size, inode.checksum = len(data), crc32(data)


def _move_to_blocks(txn: Transaction, inode: Inode, data: bytes) -> None:
    _empty(txn, inode)
    blocks.splice(txn, inode, 0, 0, data)


def _empty(txn: Transaction, inode: Inode) -> None:
    if inode.map:
        _discard(txn, inode, filemap.replace(txn, inode, 0, inode.size, lambda _: []))
    elif inode.start:
        slices.free(txn, inode.start, inode.size)
        inode.start = inode.size = inode.checksum = 0


def _discard(txn: Transaction, inode: Inode, subtrees: list[MapNode]) -> None:
    """Hang each subtree on an orphan, which is freed in steps once this operation is done."""
    for subtree in subtrees:
        scrap = inodes.set_links(txn, inodes.create_internal(txn, inode.block), 0)
        filemap.set_root(txn, scrap, subtree)
        txn.orphans.append(scrap.number)


def _check_size(size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise OSError(errno.EFBIG, f"a file can hold at most {MAX_FILE_BYTES} bytes")
