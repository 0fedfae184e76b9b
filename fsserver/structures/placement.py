"""Where things go: the policy that keeps the head's journeys short.

Everything is placed near a goal. A directory goes near its parent, a file near the last one in its
directory, and data near its inode. First-fit, the baseline, has the start of the disk as its only
goal, and none of the other rules.
"""

from collections.abc import Iterator
from typing import Final

from fsserver.format.block import blocks_for
from fsserver.storage.transaction import Transaction
from fsserver.structures import groups
from fsserver.structures.groups import Group

_ROOMY: Final = 8
"""A new directory wants a group of which one part in this many is free. The last of a group's room
thus stays with the directories that are already there."""
_CRUMBS: Final = 32
"""A group with less than one part in this many free is not worth a detour."""
_SLACK: Final = 64
"""A large file leaves one part in this many of each group free, for the nodes of its map."""
_LARGE_FILE_BYTES: Final = 1 << 20
_HUGE_FILE_BYTES: Final = 4 << 20
_GROWING_FILE_BYTES: Final = 64 << 10
_SMALL_WRITE_BLOCKS: Final = 8
_LONG_PIECE_BLOCKS: Final = 128
_MIN_ROOM_BLOCKS: Final = 64
_MAX_ROOM_BLOCKS: Final = 1024
"""The room that is left ahead of a growing file is as large as the file, within these limits."""
_REUSE_BLOCKS: Final = 64
"""A block with room in it is preferred to a free one, unless it is this much further away."""


def goal_for(txn: Transaction, near: int) -> int:
    return 0 if txn.first_fit else min(near, txn.superblock.blocks - 1)


def for_directory(txn: Transaction, near: int) -> int:
    """The goal for a new directory, whose parent puts its files `near` a block."""
    goal = goal_for(txn, near)
    roomy = next(_with_free_share(txn, goal, _ROOMY), None)
    if roomy is None or goal in (blocks := txn.superblock.blocks_of(roomy[0])):
        return goal
    return blocks.start + max(groups.read_bitmap(txn, roomy[0]).used.find(0), 0)


def slack_for(txn: Transaction, file_bytes: int) -> int:
    """How many free blocks this file's data should leave in a group, while there are others."""
    return txn.superblock.group_blocks // _SLACK if file_bytes >= _LARGE_FILE_BYTES else 0


def shortest_piece(txn: Transaction, file_bytes: int, count: int) -> int:
    """A large file passes over the gaps that have fewer blocks than this, if it can.

    Smaller files must fill those, or the free space would end up in crumbs all over the disk. So
    must a huge one, which would otherwise spread over all of it.
    """
    is_large = _LARGE_FILE_BYTES <= file_bytes < _HUGE_FILE_BYTES and count >= _SMALL_WRITE_BLOCKS
    return _LONG_PIECE_BLOCKS if is_large and not txn.first_fit else 1


def for_append(txn: Transaction, after: int, file_bytes: int) -> int:
    """The goal for more of a file whose data ends just before block `after`.

    If another file is growing right there, the two would take turns block by block. So this one
    jumps ahead, and leaves the other room.
    """
    if txn.first_fit or file_bytes < _GROWING_FILE_BYTES or not txn.holds_new_data(after):
        return after
    return after + min(blocks_for(file_bytes), _MAX_ROOM_BLOCKS)


def for_logs_end(txn: Transaction, after: int, file_bytes: int) -> int:
    """The goal for the partly empty last block of a file that is synced as it grows.

    Each append replaces that block, and the old one stays held. Set apart, those leave the place
    after the file's full blocks free for the next full one.
    """
    room = min(max(blocks_for(file_bytes), _MIN_ROOM_BLOCKS), _MAX_ROOM_BLOCKS)
    return after if txn.first_fit else after + room


def preferred(txn: Transaction, goal: int, file_bytes: int = 0) -> Iterator[Group]:
    """The groups to try first, in order. When they fail, `groups.with_free` has them all.

    A huge file goes on in groups that have two thirds of the average room or more, so that it is
    not spread thinly over many that are nearly full.
    """
    if not txn.first_fit:
        yield groups.holding(txn, goal)
        if file_bytes >= _HUGE_FILE_BYTES:
            average = groups.free_blocks(txn) // txn.superblock.groups
            yield from groups.with_free(txn, goal, average * 2 // 3 + 1)
        else:
            yield from _with_free_share(txn, goal, _CRUMBS)


def is_worth_reusing(txn: Transaction, number: int, goal: int) -> bool:
    """Whether to fill up block `number`, although its group has free blocks."""
    distance = abs(number - goal)
    if distance <= _REUSE_BLOCKS or txn.first_fit:
        return True
    group = number // txn.superblock.group_blocks
    first = group * txn.superblock.group_blocks
    free = txn.unavailable(group, groups.read_bitmap(txn, group).used).find(0, max(goal - first, 0))
    return free < 0 or distance <= first + free - goal + _REUSE_BLOCKS


def _with_free_share(txn: Transaction, goal: int, share: int) -> Iterator[Group]:
    """None, if the disk as a whole has less: the search would be long, and mostly in vain."""
    superblock = txn.superblock
    if not txn.first_fit and groups.free_blocks(txn) >= superblock.blocks // share:
        yield from groups.with_free(txn, goal, superblock.group_blocks // share)
