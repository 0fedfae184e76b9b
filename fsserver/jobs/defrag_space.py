"""Gathers a cylinder group's free space at its end, so that new files can lie in one piece.

If all that a group holds were packed together, it would reach up to the *line*. What lies above the
line moves into a gap below, whole, so that no file gains a break.

    before:  ##..###.#...##|#.##..#        after:  ##########.###|.....#.
"""

from itertools import pairwise

from bitarray import bitarray

from fsserver.format.block import BLOCK_BYTES
from fsserver.format.filemap import MapNode
from fsserver.jobs.defrag_files import CHUNK_BYTES, Outcome, end_of, is_shared, move, run_at
from fsserver.operations.session import Identity
from fsserver.storage.transaction import Transaction
from fsserver.structures import allocator, filemap, groups, inodes

_LONG_GAP_BLOCKS = 512


def lower_piece(identity: Identity, offset: int, txn: Transaction) -> Outcome:
    """Move the consecutive blocks that start at this byte of the file, if they should."""
    inode = inodes.find(txn, *identity)
    if inode is None or inode.map is None or offset >= inode.size:
        return Outcome(None)
    (start, first), *others = filemap.runs(txn, inode.map, offset, offset + CHUNK_BYTES)
    piece = [first]
    for (_, left), (_, right) in pairwise([(start, first), *others]):
        if not left.block or right.block != end_of(left) or left.length % BLOCK_BYTES:
            break
        piece.append(right)
    end = start + sum(run.length for run in piece)
    blocks = range(first.block, end_of(piece[-1]))
    before, after = run_at(txn, inode.map, start - 1), run_at(txn, inode.map, end)
    is_whole = end_of(before) != blocks.start and after.block != blocks.stop
    if not (blocks and is_whole and (gap := _gap_for(txn, blocks))):
        return Outcome(end)
    move(txn, inode, start, end, gap)
    return Outcome(end, len(blocks))


def lower_map(identity: Identity, txn: Transaction) -> int:
    """The same for the top nodes of its map, which for most files are all. Returns how many."""
    inode = inodes.find(txn, *identity)
    if inode is None or (root := inode.map) is None or not root.height:
        return 0
    entries, moved = [], 0
    for child in root.entries:
        if gap := _gap_for(txn, range(child.block, child.block + 1)):
            node = filemap.load(txn, root, child)
            allocator.take(txn, range(gap, gap + 1))
            txn.put_fresh(gap, [node])
            allocator.free(txn, child.block)
            moved += 1
        entries.append(child._replace(block=gap or child.block))
    if moved:
        inodes.edit(txn, inode).map = MapNode(root.height, entries)
    return moved


def _gap_for(txn: Transaction, blocks: range) -> int:
    """Where these should go, or 0. A group that has a long gap already is left as it is."""
    group, start = divmod(blocks.start, txn.superblock.group_blocks)
    used = groups.read_bitmap(txn, group).used
    line = used.count()
    long_gap = bitarray(min((len(used) - line) // 2 + 1, _LONG_GAP_BLOCKS))
    if start < line or used.find(long_gap) >= 0 or is_shared(txn, blocks):
        return 0
    gap = txn.unavailable(group, used).find(bitarray(len(blocks)), 0, line)
    return blocks.start - start + gap if gap >= 0 else 0
