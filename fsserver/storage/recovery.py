"""What the logs hold, and whether it is safe to replay. Nothing here writes.

A checkpoint retires an epoch by writing a marker, and leaves its commits lying in the logs. If that
marker is lost they look current again, and replaying them would put old blocks over new ones. So no
marker is trusted alone: each logged block is also set beside the one at home.
"""

import time
from collections.abc import Iterable, Mapping
from contextlib import suppress
from itertools import repeat
from typing import NamedTuple

from fsserver.format.block import BLOCK_BYTES, HEADER
from fsserver.format.errors import CutShort, Damaged, NewerFormat
from fsserver.format.groups import TAG_INODES, Bitmap, GroupTable
from fsserver.format.growth import with_size_of
from fsserver.format.inode import Inode, InodeBlock
from fsserver.format.log import COMMIT, Commit, Marker, commit_blocks
from fsserver.format.superblock import Superblock, copy_block
from fsserver.storage.disk import Disk

_NO_MARKER = Marker(0, 0, clean=False)
_NEITHER, _HOME, _LOG, _SURELY_HOME = range(4)
"""Which of two versions of a block is known to be the newer."""


class Recovery(NamedTuple):
    epoch: int
    """The highest that any marker or commit has."""
    latest_ns: int
    """The latest time in any marker."""
    damaged_markers: list[int]
    unreadable: dict[int, str]
    """The markers and log blocks that have a bad sector, each with its error."""
    commits: int = 0
    blocks: Mapping[int, bytes] = {}
    """What those commits would write home."""
    lost_commits: int = 0
    """Whole commits that cannot be replayed, because one before them is damaged."""
    doubt: str | None = None
    """Why a server must not go on by itself. Only a check of the whole volume can then tell whether
    it is sounder with `blocks` or without them."""
    is_retired: bool = False
    """Home is known to be newer than the log, so `blocks` can only do harm."""
    is_current: bool = False
    """The epoch was not retired, and nothing at home is seen to be newer than `blocks`."""
    grown: Superblock | None = None
    """What the superblock must become first, if the commits make the volume larger."""


async def read_logs(disk: Disk, superblock: Superblock) -> Recovery:
    markers, unreadable = await read_markers(disk, superblock)
    damaged = [place for place, marker in markers.items() if marker is None]
    whole = list(filter(None, markers.values()))
    newest = max(whole, default=_NO_MARKER)
    latest_ns = max((marker.written_ns for marker in whole), default=0)
    if newest.clean and not damaged and not await _begins_a_log(disk, superblock, newest.epoch):
        return Recovery(newest.epoch, latest_ns, [], unreadable)

    epoch, commits, ends = await _scan(disk, superblock, newest.epoch, unreadable)
    replayed = 0
    while replayed in commits and all(n < superblock.blocks for n in commits[replayed].blocks):
        replayed += 1
    blocks = _final_versions(commits[sequence] for sequence in range(replayed))
    lost = len(commits) - replayed
    found = Recovery(epoch, latest_ns, damaged, unreadable, replayed, blocks, lost)
    if replayed and (label := commits[0].blocks.get(0)):
        found = found._replace(grown=_grown(superblock, label))
    if found.grown and found.grown.blocks > copy_block(disk.device.geometry):
        raise CutShort(found.grown.geometry, disk.device.geometry)

    was_closed = newest.clean and newest.doubled and epoch == newest.epoch
    if not was_closed and (hidden := [number for number in ends if number in unreadable]):
        cause = unreadable[hidden[0]]
        found = found._replace(doubt=f"block {hidden[0]} of the log cannot be read ({cause})")
    if commits:
        found = await _judge(disk, superblock, found, commits)
    if found.grown:  # No commit has gone to a new zone yet, so its marker is no cause for doubt.
        added, bad = await read_markers(disk, found.grown, superblock.zones)
        found.unreadable.update(bad)
        found.damaged_markers.extend(place for place, marker in added.items() if marker is None)
    return found


async def read_markers(
    disk: Disk, superblock: Superblock, first_zone: int = 0
) -> tuple[dict[int, Marker | None], dict[int, str]]:
    """By block: each zone's marker or None, and the errors of those that have a bad sector."""
    places = [superblock.marker_block(zone) for zone in range(first_zone, superblock.zones)]
    raw, bad = await disk.read_what_can_be(places)
    return {at: Marker.decode(raw[at], superblock.volume_id, at) for at in places}, bad


def _grown(superblock: Superblock, label: bytes) -> Superblock | None:
    """A growth is the first commit of its epoch, and names the new size in an entry for block 0."""
    with suppress(Damaged, NewerFormat):
        logged = Superblock.decode(label.ljust(BLOCK_BYTES, b"\0"), 0)
        if logged.blocks > superblock.blocks:
            return with_size_of(superblock, logged)
    return None


async def _begins_a_log(disk: Disk, superblock: Superblock, epoch: int) -> bool:
    """Whether this epoch or a later one does. If a marker calls it clean, that marker is old."""
    heads, _ = await disk.read_what_can_be(map(superblock.log_start, range(superblock.zones)))
    found = (COMMIT.unpack_from(raw, HEADER.size) for raw in heads.values())
    return any(owner == superblock.volume_id and its >= epoch for owner, its, *_ in found)


async def _scan(
    disk: Disk, superblock: Superblock, epoch: int, unreadable: dict[int, str]
) -> tuple[int, dict[int, Commit], list[int]]:
    """The highest epoch, its commits by sequence, and where in each log its next one would lie."""
    commits: dict[int, Commit] = {}
    ends: dict[int, int] = {}
    for zone in range(superblock.zones):
        # Every block is tried, so that a damaged commit cannot hide the ones behind it.
        numbers = range(superblock.log_start(zone), superblock.table_block(zone))
        raw, bad = await disk.read_what_can_be(numbers)
        unreadable |= bad
        log = b"".join(raw[number] for number in numbers)
        for index, number in enumerate(numbers):
            commit = Commit.decode(log, index * BLOCK_BYTES, superblock.volume_id, number)
            if commit and commit.epoch > epoch:  # Its marker is lost.
                epoch, commits, ends = commit.epoch, {}, {}
            if commit and commit.epoch == epoch:
                commits[commit.sequence] = commit
                ends[zone] = number + commit_blocks(commit.blocks)
    starts = [ends.get(zone, superblock.log_start(zone)) for zone in range(superblock.zones)]
    return epoch, commits, starts


def _final_versions(commits: Iterable[Commit]) -> dict[int, bytes]:
    blocks = {number: data for commit in commits for number, data in commit.blocks.items()}
    blocks.pop(0, None)  # The superblock may have changed since, outside the log.
    return {number: data.ljust(BLOCK_BYTES, b"\0") for number, data in blocks.items()}


async def _judge(
    disk: Disk, superblock: Superblock, found: Recovery, commits: dict[int, Commit]
) -> Recovery:
    known = _final_versions(commits[sequence] for sequence in sorted(commits))
    home, _ = await disk.read_what_can_be(n for n in known if n < superblock.blocks)
    if found.damaged_markers and home == known:
        # Whether or not a lost marker retired them, all that these commits hold is home already.
        return found._replace(commits=0, blocks={}, lost_commits=0)

    home_is_newer, log_is_newer = _compare(superblock, home, known, found.latest_ns)
    if home_is_newer:
        doubt = "the volume has changes that are newer than its log, so part of the log is lost"
        return found._replace(doubt=doubt, is_retired=not log_is_newer)
    if found.damaged_markers and (
        not log_is_newer or await _any_inode_is_later(disk, superblock, known, found.latest_ns)
    ):
        place = found.damaged_markers[0]
        return found._replace(
            doubt=f"the marker in block {place} is lost, and the log may be stale"
        )
    if found.lost_commits:
        replaced = {number: raw for number, raw in home.items() if number in found.blocks}
        is_overtaken, _ = _compare(superblock, replaced, found.blocks, found.latest_ns)
        if found.damaged_markers:
            # A block that is home as a later commit left it shows that a checkpoint had begun.
            is_overtaken |= any(raw == known[n] != found.blocks[n] for n, raw in replaced.items())
        doubt = f"commit {found.commits} in the log is damaged, and {found.lost_commits} more"
        return found._replace(doubt=f"{doubt} depend on it", is_current=not is_overtaken)
    return found._replace(is_current=True)


async def _any_inode_is_later(
    disk: Disk, superblock: Superblock, logged: Mapping[int, bytes], marked_ns: int
) -> bool:
    """Whether any file on the volume has changed since all that the log and the markers know of.

    A block that looks older at home may be one whose write the disk lost, so that alone does not
    prove a log current. This reads every inode, and is only for when a marker is lost.
    """

    def latest_in(blocks: Mapping[int, bytes]) -> int:
        times = [0]
        for number, raw in blocks.items():
            with suppress(Damaged):
                block = InodeBlock.decode(raw, superblock.volume_id, number)
                times += [inode.ctime_ns for inode in block.inodes() if inode.links]
        return max(times)

    known_ns = max(marked_ns, latest_in(logged))
    for zone in range(superblock.zones):
        bitmaps, _ = await disk.read_what_can_be(
            map(superblock.bitmap_block, superblock.groups_of(zone))
        )
        for number, raw in bitmaps.items():
            with suppress(Damaged):
                tags = Bitmap.decode(raw, superblock.volume_id, number).tags
                group = superblock.blocks_of(number // superblock.group_blocks)
                tagged = [at for at, tag in zip(group, tags, strict=False) if tag & TAG_INODES]
                if latest_in((await disk.read_what_can_be(tagged))[0]) > known_ns:
                    return True
    return False


def _compare(
    superblock: Superblock, home: Mapping[int, bytes], logged: Mapping[int, bytes], marked_ns: int
) -> tuple[bool, bool]:
    """Whether some block is newer at home than in the log, and whether some block is older.

    Two things only ever go up: a table's count of the inodes made, and an inode's change time. But
    a clock can be set back. So a time at home counts as newer only if it lies between the last
    marker and now, and the tables do not say otherwise. They are not asked about an inode that the
    log has from before that marker: if the log were current, home would have the same.
    """
    made: set[int] = set()
    changed: set[int] = set()
    volume_id = superblock.volume_id
    for number, raw in home.items():
        if raw != logged[number]:
            with suppress(Damaged):
                if raw.startswith(GroupTable.KIND):
                    tables = (
                        GroupTable.decode(x, volume_id, number) for x in (raw, logged[number])
                    )
                    made.add(_order_of_tables(*tables))
                elif raw.startswith(InodeBlock.KIND):
                    at_home = InodeBlock.decode(raw, volume_id, number).slots
                    in_log = InodeBlock.decode(logged[number], volume_id, number).slots
                    changed.update(map(_order_of_inodes, at_home, in_log, repeat(marked_ns)))
    is_sure = _HOME in made or _SURELY_HOME in changed
    home_is_newer = is_sure or (_HOME in changed and _LOG not in made)
    return home_is_newer, _LOG in made | changed


def _order_of_tables(at_home: GroupTable, in_log: GroupTable) -> int:
    ahead = (at_home.next_generation - in_log.next_generation) % (1 << 32)  # The count wraps.
    return _NEITHER if not ahead else _HOME if ahead < 1 << 31 else _LOG


def _order_of_inodes(at_home: Inode | None, in_log: Inode | None, marked_ns: int) -> int:
    if not (at_home and in_log and at_home.generation == in_log.generation):
        return _NEITHER
    if at_home.ctime_ns < in_log.ctime_ns:
        return _LOG
    if not max(in_log.ctime_ns, marked_ns) < at_home.ctime_ns <= time.time_ns():
        return _NEITHER
    # One made since the marker may have gone straight home, before the clock was set back.
    return _SURELY_HOME if max(in_log.ctime_ns, at_home.birthtime_ns) < marked_ns else _HOME
