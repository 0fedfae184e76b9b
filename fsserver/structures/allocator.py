"""Allocates whole blocks, as near a goal as there is room.

A few blocks are kept in reserve for operations that free space, so deleting works on a full disk.
While there are snapshots, so are all the blocks that deleting could have to copy for them.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Final

from bitarray import bitarray

from fsserver.format.block import Block
from fsserver.format.errors import Damaged, needs_repair
from fsserver.format.snapshots import SnapshotRoot
from fsserver.storage.stalls import NoSpace, SpaceHeld, SpaceInOrphans
from fsserver.storage.transaction import Transaction
from fsserver.structures import groups, placement

_MAX_RESERVE_BLOCKS: Final = 32
_GROUPS_NEARBY: Final = 4
_INDEX_PATH_BLOCKS: Final = 3
_COPIES_PER_NODE: Final = 36


def available_blocks(txn: Transaction) -> int:
    if txn.may_use_every_block:
        return groups.free_blocks(txn)
    reserve = snapshot_reserve(txn) + (0 if txn.may_use_reserve else _reserve(txn))
    return max(groups.free_blocks(txn) - reserve, 0)


def snapshot_reserve(txn: Transaction) -> int:
    return room_for_copies(txn.snapshots.root) if txn.snapshots.newest else 0


def room_for_copies(root: SnapshotRoot) -> int:
    """With the new nodes of the index. Each copy may split a node, but no node splits often."""
    nodes = min(root.exposed, (root.exposed + root.blocks) // _COPIES_PER_NODE)
    return root.exposed + nodes + _INDEX_PATH_BLOCKS


@contextmanager
def using_the_reserve(txn: Transaction) -> Iterator[None]:
    """For a change that shrinks a file. One that takes more than it frees gets only half of it."""
    before, txn.may_use_reserve = groups.free_blocks(txn), True
    yield
    if groups.free_blocks(txn) < before and not txn.orphans:
        check_half_the_reserve_is_left(txn, snapshot_reserve(txn))
    txn.may_use_reserve = False


def check_half_the_reserve_is_left(txn: Transaction, for_snapshots: int) -> None:
    is_short = groups.free_blocks(txn) - for_snapshots < _reserve(txn) // 2
    if is_short and not txn.may_use_every_block:
        raise _full(txn)


def _reserve(txn: Transaction) -> int:
    return min(txn.superblock.blocks // 16, _MAX_RESERVE_BLOCKS)


def allocate(txn: Transaction, near: int, count: int, file_bytes: int = 0) -> list[range]:
    """`count` blocks, in as many pieces as it takes. The caller fills them with `put_fresh`.

    Where they go depends on the size of the file, if they are for a file's data.
    """
    _check_may_have(txn, count)
    shortest = placement.shortest_piece(txn, file_bytes, count)
    pieces = _allocate_long(txn, near, count, shortest) if shortest > 1 else []
    for piece in pieces:
        near, count = piece.stop, count - len(piece)
    if count:
        pieces += allocate_reserved(txn, near, count, file_bytes)
    return pieces


def _allocate_long(txn: Transaction, near: int, count: int, shortest: int) -> list[range]:
    """As many of the blocks as can be had nearby, right at the goal or in gaps that long."""
    goal = placement.goal_for(txn, near)
    pieces: list[range] = []
    for group, table, index in islice(placement.preferred(txn, goal), _GROUPS_NEARBY):
        if table.free_blocks[index] < min(count, shortest):
            continue
        base = group * txn.superblock.group_blocks
        taken = txn.unavailable(group, groups.read_bitmap(txn, group).used)
        at = goal - base if base <= goal < base + len(taken) else 0
        for since in (at, 0):
            while count and (start := _find_gap(taken, since, at, count, shortest)) >= 0:
                end = _end_of_gap(taken, start, count)
                taken[start:end] = 1
                pieces.append(range(base + start, base + end))
                _mark_used(txn, pieces[-1])
                count -= end - start
        if not count:
            break
    return pieces


def _find_gap(taken: bitarray, since: int, goal: int, count: int, shortest: int) -> int:
    if since == goal and not taken[goal] and _end_of_gap(taken, goal, count) == goal + count:
        return goal
    return taken.find(bitarray(shortest), since)


def _end_of_gap(taken: bitarray, start: int, most: int) -> int:
    end = taken.find(1, start, start + most)
    return end if end >= 0 else min(start + most, len(taken))


def allocate_reserved(txn: Transaction, near: int, count: int, file_bytes: int = 0) -> list[range]:
    """Like `allocate`, but it may take the reserves, and goes ahead of those who wait."""
    goal = placement.goal_for(txn, near)
    pieces: list[range] = []
    for found, spared in (
        (placement.preferred(txn, goal, file_bytes), placement.slack_for(txn, file_bytes)),
        (groups.with_free(txn, goal, 1), 0),
    ):
        for group, table, index in found:
            if (offered := table.free_blocks[index] - spared) > 0:
                for piece in _find_in(txn, group, goal, min(count, offered)):
                    _mark_used(txn, piece)
                    pieces.append(piece)
                    count -= len(piece)
                if not count:
                    return pieces
    if txn.held_blocks >= count:
        raise SpaceHeld(shrinking=txn.may_use_reserve)
    raise _full(txn)


def take(txn: Transaction, blocks: range) -> None:
    """Allocate exactly these blocks of one group, which the caller has found to be available."""
    _check_may_have(txn, len(blocks))
    _mark_used(txn, blocks)


def place(txn: Transaction, near: int, block: Block) -> int:
    """Find a home for a new metadata block, and return its number."""
    number = allocate(txn, near, 1)[0].start
    txn.put_fresh(number, [block])
    return number


def keep(txn: Transaction, blocks: range) -> None:
    """Mark blocks that this transaction has freed as used again."""
    _mark_used(txn, blocks)


def free(txn: Transaction, first: int, count: int = 1) -> None:
    superblock = txn.superblock
    group, start = divmod(first, superblock.group_blocks)
    if group >= superblock.groups or first <= superblock.bitmap_block(group):
        raise Damaged(first, "something points at it, outside the space for files")
    bitmap = groups.edit_bitmap(txn, group)
    if bitmap.used[start : start + count].count() != count:
        raise Damaged(first, "it is in use, but marked free")
    bitmap.used[start : start + count] = 0
    bitmap.tags[start : start + count] = bytes(count)
    _count_free(txn, group, count)
    txn.release(range(first, first + count))


def _find_in(txn: Transaction, group: int, goal: int, count: int) -> list[range]:
    """Up to `count` blocks: upward from the goal, and then the nearest of those below it."""
    base = group * txn.superblock.group_blocks
    taken = txn.unavailable(group, groups.read_bitmap(txn, group).used)
    at = min(max(goal - base, 0), len(taken))
    pieces = []
    while count and (start := taken.find(0, at)) >= 0:
        end = _end_of_gap(taken, start, count)
        taken[start:end] = 1
        pieces.append(range(start, end))
        count -= end - start
    while count and (end := taken.find(0, 0, at, right=True) + 1):
        start = max(taken.find(1, 0, end, right=True) + 1, end - count)
        taken[start:end] = 1
        pieces.append(range(start, end))
        count -= end - start
    pieces.sort(key=lambda piece: piece.start)
    return [range(base + piece.start, base + piece.stop) for piece in pieces]


def _mark_used(txn: Transaction, blocks: range) -> None:
    group, start = divmod(blocks.start, txn.superblock.group_blocks)
    groups.edit_bitmap(txn, group).used[start : start + len(blocks)] = 1
    _count_free(txn, group, -len(blocks))


def _count_free(txn: Transaction, group: int, change: int) -> None:
    table, index = groups.edit_entry(txn, group)
    if not 0 <= table.free_blocks[index] + change <= txn.superblock.group_blocks:
        raise Damaged(txn.superblock.bitmap_block(group), "it disagrees with the group table")
    table.change_free(index, change)
    txn.gained_blocks += change


def _check_may_have(txn: Transaction, count: int) -> None:
    if available_blocks(txn) < count:
        raise _full(txn)
    txn.check_turn_to_allocate()


def _full(txn: Transaction) -> SpaceInOrphans | OSError:
    """The disk is not called full while space is on its way back."""
    if txn.orphans_are_being_freed:
        return SpaceInOrphans(shrinking=txn.may_use_reserve)
    if damage := next(iter(txn.lost_groups.values()), None):
        return needs_repair(f"{damage.strerror}, and there is no space elsewhere")
    if txn.snapshots.newest:
        return NoSpace("no space left on the disk; deleting snapshots may free some")
    return NoSpace()
