"""The contents of a file that is too large for slices: checked reads, and writes to fresh space.

A block is never overwritten. An edit rewrites the blocks at its edges and takes in a neighbour that
is partly empty, so any two blocks in a row hold more than one could, and a file stays under twice
its size.
"""

import struct
from collections.abc import Sequence
from functools import partial
from itertools import chain, islice
from typing import NamedTuple

from zlib_ng.zlib_ng import crc32  # The same CRC as zlib's, at several times its speed.

from fsserver.format.block import BLOCK_BYTES, blocks_for
from fsserver.format.errors import Damaged
from fsserver.format.filemap import MAX_RUN_BLOCKS, MapNode, Run
from fsserver.format.inode import Inode
from fsserver.storage.transaction import Transaction
from fsserver.structures import allocator, filemap, placement


class _Piece(NamedTuple):
    """The bytes of the file that one block holds, or as much of a hole as one would."""

    start: int
    end: int
    is_hole: bool

    @property
    def size(self) -> int:
        return self.end - self.start


def read(txn: Transaction, root: MapNode, start: int, end: int) -> bytes:
    if txn.has_runs_ahead and (data := _read_from_runs_ahead(txn, root, start, end)):
        return data
    spans = _covering(txn, root, start, end)
    found = iter(txn.read_data(_block_numbers(spans)))
    pieces: list[bytes] = []
    for offset, run in spans:
        if not run.block:
            pieces.append(bytes(run.length))
            continue
        blocks = list(islice(found, run.data_blocks))
        _check(run, blocks)
        last_start = offset + (len(blocks) - 1) * BLOCK_BYTES
        blocks[-1] = blocks[-1][: min(end, offset + run.length) - last_start]
        blocks[0] = blocks[0][max(start - offset, 0) :]
        pieces += blocks
    return b"".join(pieces)


def _read_from_runs_ahead(txn: Transaction, root: MapNode, start: int, end: int) -> bytes | None:
    """None unless all of it is there."""
    pieces: list[bytes | memoryview] = []
    for offset, run in filemap.runs(txn, root, start, end):
        low, high = max(start - offset, 0), min(end - offset, run.length)
        if not run.block:
            pieces.append(bytes(high - low))
            continue
        data = txn.run_ahead(run.block, run.data_blocks, is_last_use=high == run.length)
        if data is None:
            return None
        view, aligned = memoryview(data), low - low % BLOCK_BYTES
        _check(run.part(aligned, high), _blocks_of(view, aligned, high))
        pieces.append(view[low:high])
    return b"".join(pieces)


def _blocks_of(data: memoryview, start: int, end: int) -> list[bytes | memoryview]:
    return [data[at : at + BLOCK_BYTES] for at in range(start, end, BLOCK_BYTES)]


def _check(run: Run, blocks: Sequence[bytes | memoryview]) -> None:
    found = _checksums(blocks)
    if found != run.checksums:
        first_wrong = next(i for i, byte in enumerate(found) if byte != run.checksums[i])
        raise Damaged(run.block + first_wrong // 4, "wrong checksum")


def block_numbers(txn: Transaction, root: MapNode, start: int, end: int) -> list[int]:
    return _block_numbers(_covering(txn, root, start, end))


def extend(txn: Transaction, inode: Inode, size_bytes: int) -> None:
    """Add a hole to the end."""
    filemap.replace(txn, inode, inode.size, inode.size, lambda _: [Run(size_bytes)])


def splice(txn: Transaction, inode: Inode, start: int, end: int, data: bytes) -> list[MapNode]:
    """Put `data` in place of the bytes from `start` to `end`. Returns the subtrees cut loose."""
    low, high, only_holes = start, end, not data
    root, file_bytes = inode.map, inode.size + len(data)
    fill_in = partial(_write, txn, file_bytes)
    if root:
        if start == inode.size:
            fill_in = partial(
                _append, txn, file_bytes, len(data) < BLOCK_BYTES and _ends_committed(txn, root)
            )
        low, high, in_holes = _widen(txn, root, start, end, len(data))
        only_holes = only_holes and in_holes
        if not only_holes and (low, high) != (start, end):
            txn.need(block_numbers(txn, root, low, start) + block_numbers(txn, root, end, high))
            data = read(txn, root, low, start) + data + read(txn, root, end, high)
            start, end = low, high
    return filemap.replace(txn, inode, start, end, partial(fill_in, data))


def punch(txn: Transaction, inode: Inode, start: int, end: int) -> list[MapNode]:
    """Like `splice`, with a hole of the same length. A block that it only cuts into gets zeros."""
    root = inode.map
    assert root is not None
    left, right = _piece_at(txn, root, start), _piece_at(txn, root, end - 1)
    low, high = start if left.is_hole else left.start, end if right.is_hole else right.end
    txn.need(block_numbers(txn, root, low, start) + block_numbers(txn, root, end, high))
    head, tail = read(txn, root, low, start), read(txn, root, end, high)
    if left == right and (head or tail):
        head, tail = head + bytes(end - start) + tail, b""
    else:
        head = head.ljust(left.size, b"\0") if head else b""
        tail = tail.rjust(right.size, b"\0") if tail else b""
    head, tail = head if any(head) else b"", tail if any(tail) else b""
    hole = [Run(size) for size in [high - low - len(head) - len(tail)] if size]

    def runs(near: int) -> list[Run]:
        return _write(txn, 0, head, near) + hole + _write(txn, 0, tail, near)

    return filemap.replace(txn, inode, low, high, runs)


def _widen(
    txn: Transaction, root: MapNode, start: int, end: int, new_bytes: int
) -> tuple[int, int, bool]:
    """The range that has to be rewritten, and whether all that it adds lies in holes."""
    size = root.length
    added = []
    low, high = start, end
    if start and (left := _piece_at(txn, root, start - 1)).end > start:
        added.append(left)
        low = left.start
    if end < size and (right := _piece_at(txn, root, end)).start < end:
        added.append(right)
        high = right.end
    length = (start - low) + new_bytes + (high - end)
    if low and (previous := _piece_at(txn, root, low - 1)).size < BLOCK_BYTES:
        appending = high == size and new_bytes
        if appending or previous.size + length <= BLOCK_BYTES:
            added.append(previous)
            low, length = previous.start, length + previous.size
    if high < size and length % BLOCK_BYTES:
        following = _piece_at(txn, root, high)
        if length % BLOCK_BYTES + following.size <= BLOCK_BYTES:
            added.append(following)
            high = following.end
    with_data = {piece for piece in added if not piece.is_hole}
    if not new_bytes and blocks_for((start - low) + (high - end)) > len(with_data):
        # A delete never takes more blocks than it frees, so the holes at its edges stay holes.
        low = min([start] + [piece.start for piece in with_data if piece.start < start < piece.end])
        high = max([end] + [piece.end for piece in with_data if piece.start < end < piece.end])
    return low, high, not with_data


def _piece_at(txn: Transaction, root: MapNode, offset: int) -> _Piece:
    ((base, run),) = filemap.runs(txn, root, offset, offset + 1)
    # In a hole, new blocks line up with the file's own pages.
    start = offset - (offset - base if run.block else offset) % BLOCK_BYTES
    return _Piece(max(start, base), min(start + BLOCK_BYTES, base + run.length), not run.block)


def _covering(txn: Transaction, root: MapNode, start: int, end: int) -> list[tuple[int, Run]]:
    """The runs of a range, cut down to the blocks that it touches."""
    if start >= end:
        return []
    spans = []
    for offset, run in filemap.runs(txn, root, start, end):
        low, high = max(start - offset, 0), min(end - offset, run.length)
        if run.block:
            low -= low % BLOCK_BYTES
            high = min(blocks_for(high) * BLOCK_BYTES, run.length)
        spans.append((offset + low, run.part(low, high)))
    return spans


def _block_numbers(spans: list[tuple[int, Run]]) -> list[int]:
    return list(chain(*[range(run.block, run.block + run.data_blocks) for _, run in spans]))


def _ends_committed(txn: Transaction, root: MapNode) -> bool:
    ((_, run),) = filemap.runs(txn, root, root.length - 1, root.length)
    return bool(run.block) and not txn.is_uncommitted(run.block + run.data_blocks - 1)


def _append(txn: Transaction, file_bytes: int, is_log: bool, data: bytes, near: int) -> list[Run]:
    """A log is a file that gets less than a block between two commits."""
    if not is_log:
        return _write(txn, file_bytes, data, placement.for_append(txn, near, file_bytes))
    whole_bytes = len(data) - len(data) % BLOCK_BYTES
    runs = _write(txn, 0, data[:whole_bytes], near)
    return runs + _write(txn, 0, data[whole_bytes:], placement.for_logs_end(txn, near, file_bytes))


def _write(txn: Transaction, file_bytes: int, data: bytes, near: int) -> list[Run]:
    if not data:
        return []
    return fill(txn, allocator.allocate(txn, near, blocks_for(len(data)), file_bytes), data)


def fill(txn: Transaction, pieces: list[range], data: bytes) -> list[Run]:
    """Write `data` into blocks that have just been allocated for it."""
    runs = []
    done, view = 0, memoryview(data)
    for piece in pieces:
        txn.put_data(piece.start, data, done, min(done + len(piece) * BLOCK_BYTES, len(data)))
        for first in range(piece.start, piece.stop, MAX_RUN_BLOCKS):
            end = min(done + min(piece.stop - first, MAX_RUN_BLOCKS) * BLOCK_BYTES, len(data))
            blocks = _blocks_of(view, done, end)
            if end % BLOCK_BYTES:
                blocks[-1] = bytes(blocks[-1]).ljust(BLOCK_BYTES, b"\0")
            runs.append(Run(end - done, first, _checksums(blocks)))
            done = end
    return runs


def _checksums(blocks: Sequence[bytes | memoryview]) -> bytes:
    return struct.pack(f"<{len(blocks)}I", *map(crc32, blocks))
