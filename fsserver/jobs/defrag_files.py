"""Rewrites a scattered file into consecutive blocks, a chunk at a time.

A break is a place where a file's next byte is not in the next block of the disk. A chunk moves
only if that leaves the file with fewer breaks or fewer blocks, and with more of neither.
"""

from functools import partial
from itertools import pairwise
from typing import NamedTuple

from bitarray import bitarray

from fsserver.format.block import BLOCK_BYTES, blocks_for
from fsserver.format.filemap import MapNode, Run
from fsserver.format.inode import Inode
from fsserver.jobs.sweep import step
from fsserver.operations.session import Identity
from fsserver.storage.stalls import NoSpace
from fsserver.storage.store import Store
from fsserver.storage.transaction import Transaction
from fsserver.structures import allocator, blocks, counts, filemap, groups, inodes, preservation

CHUNK_BLOCKS = 256
CHUNK_BYTES = CHUNK_BLOCKS * BLOCK_BYTES
_MEASURED_AT_ONCE_BYTES = 16 << 20
_NO_RUN = Run(0)


class Shape(NamedTuple):
    blocks: int
    breaks: int
    spare_blocks: int
    """How many it could do without, if inserts and deletes had left none partly empty."""


async def measure(store: Store, identity: Identity) -> Shape:
    offset = count = breaks = data_bytes = 0
    last = _NO_RUN
    while found := await step(store, partial(_runs_from, identity, offset)):
        runs = [run for _, run in found]
        breaks += _breaks([last, *runs])
        count += sum(run.data_blocks for run in runs)
        data_bytes += sum(run.length for run in runs if run.block)
        offset, last = found[-1][0] + runs[-1].length, runs[-1]
    return Shape(count, breaks, count - blocks_for(data_bytes))


def _runs_from(identity: Identity, offset: int, txn: Transaction) -> list[tuple[int, Run]]:
    inode = inodes.find(txn, *identity)
    if inode is None or inode.map is None or offset >= inode.size:
        return []
    return filemap.runs(txn, inode.map, offset, offset + _MEASURED_AT_ONCE_BYTES)


class Outcome(NamedTuple):
    following: int | None
    """Where the next chunk starts, or None after the last."""
    moved_blocks: int = 0
    shared_blocks: int = 0
    """The chunk's blocks, if it is scattered and had to stay because of a snapshot."""


def rewrite(identity: Identity, offset: int, about_blocks: int, txn: Transaction) -> Outcome:
    """Improve the chunk at `offset`, if that can be done. With NoSpace, a smaller one may fit."""
    inode = inodes.find(txn, *identity)
    if inode is None or inode.map is None or offset >= inode.size:
        return Outcome(None)
    start, chunk = _chunk_at(txn, inode.map, offset, about_blocks)
    end = start + sum(run.length for run in chunk)
    if not chunk[0].block:
        return Outcome(end)
    before, after = run_at(txn, inode.map, start - 1), run_at(txn, inode.map, end)
    count = blocks_for(end - start)
    saved = sum(run.data_blocks for run in chunk) - count
    breaks = _breaks([before, *chunk, after])
    if not breaks and not saved:
        return Outcome(end)
    if any(is_shared(txn, range(run.block, end_of(run))) for run in chunk):
        return Outcome(end, shared_blocks=count + saved)

    goal = end_of(before) or chunk[0].block
    first = _find_room(txn, goal, count, wish=blocks_for(inode.size - start))
    mended = breaks - (end_of(before) not in (0, first)) - (after.block not in (0, first + count))
    if mended < 0 or not (mended or saved):
        return Outcome(end)
    move(txn, inode, start, end, first)
    return Outcome(end, count)


def move(txn: Transaction, inode: Inode, start: int, end: int, first: int) -> None:
    """Write these bytes of the file again, in the free blocks from `first` on."""
    assert inode.map is not None
    data, place = (
        blocks.read(txn, inode.map, start, end),
        range(first, first + blocks_for(end - start)),
    )
    allocator.take(txn, place)
    runs = blocks.fill(txn, [place], data)
    inode = inodes.edit(txn, inode)
    counts.count_contents(txn, inode, counts.OUT)
    if filemap.replace(txn, inode, start, end, lambda _: runs):
        raise NoSpace("the chunk spans too many nodes of the map")
    counts.count_contents(txn, inode, counts.IN)


def is_shared(txn: Transaction, numbers: range) -> bool:
    """A snapshot would keep the old blocks, so moving them would take the space twice."""
    return bool(preservation.shared_among(txn, numbers))


def _chunk_at(txn: Transaction, root: MapNode, offset: int, count: int) -> tuple[int, list[Run]]:
    """A hole alone, or else whole runs up to a hole or to about `count` blocks."""
    found = filemap.runs(txn, root, offset, offset + count * BLOCK_BYTES)
    start, chunk = found[0][0], [found[0][1]]
    for _, run in found[1:]:
        if not (run.block and chunk[0].block):
            break
        chunk.append(run)
    end = start + sum(run.length for run in chunk)
    # Two blocks in a row must hold more than one could, so the last takes in a short run that fits.
    while chunk[0].block and (run := run_at(txn, root, end)).block:
        if blocks_for(end + run.length - start) > blocks_for(end - start):
            break
        chunk.append(run)
        end += run.length
    return start, chunk


def run_at(txn: Transaction, root: MapNode, offset: int) -> Run:
    if not 0 <= offset < root.length:
        return _NO_RUN
    return filemap.runs(txn, root, offset, offset + 1)[0][1]


def end_of(run: Run) -> int:
    return run.block + run.data_blocks


def _breaks(runs: list[Run]) -> int:
    return sum(bool(a.block and b.block and b.block != end_of(a)) for a, b in pairwise(runs))


def _find_room(txn: Transaction, goal: int, count: int, wish: int) -> int:
    """The first of `count` free blocks: at the goal, else where `wish` fits, else anywhere."""
    superblock = txn.superblock
    goal = min(goal, superblock.blocks - 1)
    group, at = divmod(goal, superblock.group_blocks)
    if _unavailable(txn, group)[at : at + count].count(0) == count:
        return goal
    for size in dict.fromkeys((max(min(wish, superblock.group_blocks // 2), count), count)):
        for group, _, _ in groups.with_free(txn, goal, size):
            base, taken = group * superblock.group_blocks, _unavailable(txn, group)
            for since in (max(goal - base, 0), 0):
                if (found := taken.find(bitarray(size), since)) >= 0:
                    return base + found
    raise NoSpace(f"there are no {count} free blocks in a row")


def _unavailable(txn: Transaction, group: int) -> bitarray:
    return txn.unavailable(group, groups.read_bitmap(txn, group).used)
