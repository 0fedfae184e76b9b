"""The journal: a redo log in every zone, written wherever the head happens to be.

After a crash, the home blocks plus the current epoch's commits give the state as of the last
commit. That holds because a block that the committed state uses changes only through the log.
"""

import errno
import logging
import time
from collections.abc import Mapping, Sequence

from fsserver.devices.device import is_bad_sector
from fsserver.format.errors import needs_repair
from fsserver.format.log import Commit, Marker, commit_blocks, trim
from fsserver.format.superblock import Superblock
from fsserver.storage.disk import Disk
from fsserver.storage.label import write_label
from fsserver.storage.recovery import Recovery, read_logs
from protocol.errors import error_message

_PAST_ANY_LOST_EPOCH = 1 << 32
"""What cannot be read today may be readable tomorrow, and must not then look like the newest."""

log = logging.getLogger(__name__)


class Journal:
    """One commit or checkpoint runs at a time; the caller sees to that."""

    def __init__(self, disk: Disk, superblock: Superblock) -> None:
        self.logged: dict[int, bytes] = {}
        """Blocks that are committed and not yet home."""
        self.epoch = 0
        self.commits = 0
        """In this epoch."""
        self.in_checkpoint = False
        """If one has failed, its marker may be on the disk, so no commit can go before it ends."""
        self._disk = disk
        self._wrote_direct = False
        self._used_blocks: list[int] = []
        self._usable_zones: set[int] = set()
        """Those whose marker and log have shown no bad sector."""
        self._latest_ns = 0
        """No change was made later, even if the clock has been set back since."""
        self.extend_to(superblock)

    def extend_to(self, superblock: Superblock) -> None:
        """Take the logs of any new zones into use. The superblock on the disk has these zones."""
        self._superblock = superblock
        zones = range(superblock.zones)
        self._usable_zones.update(zones[len(self._used_blocks) :])
        self._used_blocks += [0] * (len(zones) - len(self._used_blocks))
        self._starts = [superblock.first_block(zone) for zone in zones]
        self._log_sizes = [superblock.log_size(zone) for zone in zones]

    @property
    def largest_log(self) -> int:
        """In blocks, of those that are in use."""
        return self._log_sizes[max(self._usable_zones)]

    @property
    def fill(self) -> float:
        """How much of the fullest log is in use, from 0 to 1."""
        return max(
            used / size for used, size in zip(self._used_blocks, self._log_sizes, strict=True)
        )

    @property
    def used_blocks(self) -> list[int]:
        """How many blocks of each zone's log hold commits of this epoch."""
        return list(self._used_blocks)

    async def recover(self, found: Recovery | None = None) -> Recovery:
        """Recovery is a checkpoint of what the logs hold, so it can be interrupted and rerun.

        A repair passes what it has `found` and judged. Otherwise any doubt stops the start.
        """
        await self._disk.flush()  # A killed server's last commit may not be durable yet.
        if found is None:
            found = await read_logs(self._disk, self._superblock)
            if found.doubt:
                raise needs_repair(found.doubt)
            if found.grown:
                await write_label(self._disk, found.grown)
                self.extend_to(found.grown)
        self.epoch, self.logged, self._latest_ns = found.epoch, dict(found.blocks), found.latest_ns
        if found.damaged_markers or found.unreadable:
            self.epoch += _PAST_ANY_LOST_EPOCH
        bad_zones = {self._superblock.zone_of(number) for number in found.unreadable}
        self._usable_zones = self._usable_zones - bad_zones or self._usable_zones
        try:
            await self.checkpoint(opening=True)
        except OSError as error:
            advice = (
                "; if it stays so, copy the image with ddrescue" if is_bad_sector(error) else ""
            )
            raise OSError(error.errno, f"cannot recover: {error_message(error)}{advice}") from None
        if zones := [self._superblock.zone_of(place) for place in found.damaged_markers]:
            await self._write_markers(Marker(self.epoch, self._latest_ns, clean=False), zones)
        return found

    async def write_direct(
        self, blocks: Mapping[int, bytes], runs: Mapping[int, bytes] | None = None
    ) -> None:
        """Write home what nothing committed refers to. The next commit covers it."""
        if runs:
            await self._disk.write_with_runs(blocks, runs)
        else:
            await self._disk.write(blocks)
        self._wrote_direct = True

    async def commit(self, blocks: Mapping[int, bytes]) -> None:
        """Make the blocks durable, all or none."""
        # 1. What went straight home is durable before anything points at it.
        if self._wrote_direct:
            await self._disk.flush()
            self._wrote_direct = False

        trimmed = {number: trim(data) for number, data in blocks.items()}
        size = commit_blocks(trimmed)
        self._latest_ns = max(self._latest_ns, time.time_ns())
        while True:
            # 2. Take the log nearest the head, and make room in it.
            zone = self._nearest_log(size)
            if self.in_checkpoint or self._used_blocks[zone] + size > self._log_sizes[zone]:
                await self.checkpoint()
                zone = self._nearest_log(size)

            # 3. Write the record. The commit point is when all of it is on the disk.
            place = self._superblock.log_start(zone) + self._used_blocks[zone]
            record = Commit(self.epoch, self.commits, trimmed)
            if await self._write_in(zone, place, record.encode(self._superblock.volume_id, place)):
                break
        await self._disk.flush()

        # 4. The blocks go home at the next checkpoint.
        self._used_blocks[zone] += size
        self.commits += 1
        self.logged.update(blocks)

    async def checkpoint(
        self, *, opening: bool = False, closing: bool = False, everywhere: bool = False
    ) -> None:
        """Write every logged block home, then begin a new epoch, which empties all the logs.

        With `everywhere`, the marker goes to every zone.
        """
        self.in_checkpoint = True
        if self.logged:
            await self._disk.write(self.logged)
            await self._disk.flush()
        self.epoch += 1
        self._latest_ns = max(self._latest_ns, time.time_ns())
        marker = Marker(self.epoch, self._latest_ns, closing, doubled=opening or closing)
        copies = None if everywhere else 2 if marker.doubled else 1
        while not await self._write_markers(marker, self._nearest_zones()[:copies][::-1]):
            pass  # A zone has gone out of use, and the next nearest takes its place.
        self.logged = {}
        self.commits = 0
        self.in_checkpoint = False
        self._used_blocks = [0] * self._superblock.zones

    async def _write_markers(self, marker: Marker, zones: Sequence[int]) -> bool:
        """Returns whether all of them could be written."""
        if self._superblock.first_zones:
            marker = marker._replace(blocks=self._superblock.blocks)
        written = []
        for zone in zones:
            place = self._superblock.marker_block(zone)
            data = marker.encode(self._superblock.volume_id, place)
            written.append(await self._write_in(zone, place, data))
        await self._disk.flush()
        return all(written)

    async def _write_in(self, zone: int, place: int, data: bytes) -> bool:
        """False if it met a bad sector. The zone's log and marker are then no longer used."""
        try:
            await self._disk.write_span(place, data)
        except OSError as error:
            if not is_bad_sector(error) or not self._usable_zones - {zone}:
                raise
            self._usable_zones.discard(zone)
            log.warning("the log of zone %d is out of use: %s", zone, error_message(error))
            return False
        return True

    def _nearest_zones(self) -> list[int]:
        starts, head = self._starts, self._disk.head
        return sorted(self._usable_zones, key=lambda zone: (abs(starts[zone] - head), -zone))

    def _nearest_log(self, size: int) -> int:
        """The nearest zone whose log can hold a commit. Only a grown volume's logs differ."""
        for zone in self._nearest_zones():
            if size <= self._log_sizes[zone]:
                return zone
        raise OSError(errno.EIO, "every log that is large enough has a bad sector")
