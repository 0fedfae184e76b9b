"""The journal: a redo log in every zone, written wherever the head happens to be.

After a crash, the home blocks plus the current epoch's commits give the state as of the last
commit. That holds because a block that the committed state uses changes only through the log.
"""

import errno
import time
from collections.abc import Mapping
from typing import NamedTuple

from fsserver.format.block import BLOCK_BYTES
from fsserver.format.log import Commit, Marker, commit_blocks, trim
from fsserver.format.superblock import Superblock
from fsserver.storage.disk import Disk


class Recovery(NamedTuple):
    """What the logs held."""

    epoch: int
    commits: int
    blocks: dict[int, bytes]
    lost_commits: int
    """Whole commits that cannot be replayed, because one before them is damaged."""
    damaged_markers: list[int]


async def read_logs(disk: Disk, superblock: Superblock) -> Recovery:
    """Find the commits of the current epoch. This writes nothing."""
    places = [superblock.marker_block(zone) for zone in range(superblock.zones)]
    raw = await disk.read(places)
    markers = {place: Marker.decode(raw[place], superblock.volume_id, place) for place in places}
    damaged = [place for place, marker in markers.items() if marker is None]
    newest = max(filter(None, markers.values()), default=Marker(0, 0, clean=False))
    if newest.clean and not damaged:
        return Recovery(newest.epoch, 0, {}, 0, [])

    epoch = newest.epoch
    commits: dict[int, Commit] = {}
    for zone in range(superblock.zones):
        # Every block is tried, so that a damaged commit cannot hide the ones behind it.
        start = superblock.log_start(zone)
        log = await disk.read_span(start, superblock.log_blocks)
        for index in range(superblock.log_blocks):
            commit = Commit.decode(log, index * BLOCK_BYTES, superblock.volume_id, start + index)
            if commit and commit.epoch > epoch:  # Its marker is one of the damaged.
                epoch, commits = commit.epoch, {}
            if commit and commit.epoch == epoch:
                commits[commit.sequence] = commit

    blocks: dict[int, bytes] = {}
    replayed = 0
    while replayed in commits and all(n < superblock.blocks for n in commits[replayed].blocks):
        blocks.update(commits[replayed].blocks)
        replayed += 1
    whole = {number: data.ljust(BLOCK_BYTES, b"\0") for number, data in blocks.items()}
    return Recovery(epoch, replayed, whole, len(commits) - replayed, damaged)


class Journal:
    """One commit or checkpoint runs at a time; the caller sees to that."""

    def __init__(self, disk: Disk, superblock: Superblock) -> None:
        self.logged: dict[int, bytes] = {}
        """Blocks that are committed and not yet home."""
        self.epoch = 0
        self.commits = 0
        """In this epoch."""
        self._disk = disk
        self._superblock = superblock
        self._wrote_direct = False
        self._used_blocks = [0] * superblock.zones

    @property
    def fill(self) -> float:
        """How much of the fullest log is in use, from 0 to 1."""
        return max(self._used_blocks) / self._superblock.log_blocks

    async def recover(self, *, accept_loss: bool = False) -> Recovery:
        """Recovery is a checkpoint of what the logs hold, so it can be interrupted and rerun."""
        await self._disk.flush()  # A killed server's last commit may not be durable yet.
        found = await read_logs(self._disk, self._superblock)
        if found.lost_commits and not accept_loss:
            raise OSError(
                errno.EIO,
                f"commit {found.commits} in the log is damaged, and {found.lost_commits} more"
                " depend on it: run platterfs-fsck --repair",
            )
        self.epoch, self.logged = found.epoch, dict(found.blocks)
        await self.checkpoint()
        for place in found.damaged_markers:
            await self._write_marker(place, clean=False)
        return found

    async def write_direct(self, blocks: Mapping[int, bytes]) -> None:
        """Write home blocks that nothing committed refers to. The next commit covers them."""
        await self._disk.write(blocks)
        self._wrote_direct = True

    async def commit(self, blocks: Mapping[int, bytes]) -> None:
        """Make the blocks durable, all or none."""
        # 1. What went straight home is durable before anything points at it.
        if self._wrote_direct:
            await self._disk.flush()
            self._wrote_direct = False

        # 2. Take the log nearest the head, and make room in it.
        trimmed = {number: trim(data) for number, data in blocks.items()}
        size = commit_blocks(trimmed)
        zone = self._nearest_zone()
        if self._used_blocks[zone] + size > self._superblock.log_blocks:
            await self.checkpoint()
            zone = self._nearest_zone()

        # 3. Write the record. The commit point is when all of it is on the disk.
        place = self._superblock.log_start(zone) + self._used_blocks[zone]
        record = Commit(self.epoch, self.commits, trimmed)
        await self._disk.write_span(place, record.encode(self._superblock.volume_id, place))
        await self._disk.flush()

        # 4. The blocks go home at the next checkpoint.
        self._used_blocks[zone] += size
        self.commits += 1
        self.logged.update(blocks)

    async def checkpoint(self, *, closing: bool = False) -> None:
        """Write every logged block home, then begin a new epoch, which empties all the logs."""
        if self.logged:
            await self._disk.write(self.logged)
            await self._disk.flush()
        self.epoch += 1
        await self._write_marker(self._superblock.marker_block(self._nearest_zone()), clean=closing)
        self.logged = {}
        self.commits = 0
        self._used_blocks = [0] * self._superblock.zones

    async def _write_marker(self, place: int, *, clean: bool) -> None:
        marker = Marker(self.epoch, time.time_ns(), clean)
        await self._disk.write_span(place, marker.encode(self._superblock.volume_id, place))
        await self._disk.flush()

    def _nearest_zone(self) -> int:
        superblock = self._superblock
        zone = (self._disk.head + superblock.zone_blocks // 2) // superblock.zone_blocks
        return min(zone, superblock.zones - 1)
