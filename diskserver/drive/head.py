"""The head: where it is over the platter, and what it costs to bring it to some sectors.

A visit has three parts. The head *seeks* to the track, waits for *rotation* to bring the first
sector round, and *transfers* the sectors as they pass. This is arithmetic: nothing here waits.

Angles are measured in sectors, so a whole turn is `track_sectors`. At angle 0, sector 0 of the disk
is about to pass under the head.
"""

import errno
from collections.abc import Sequence
from typing import NamedTuple

from platterfs_shared.drives import DriveModel
from protocol.units import SECTOR_BYTES, Geometry

_JUST_IN_TIME = 1e-6
"""In sectors. A head that is this late is so only by rounding, and does not lose a turn for it."""


class Timing(NamedTuple):
    """What takes time. By default, nothing. The last three take the place of the drive's own."""

    delay_us: float = 0
    """For each cylinder crossed, if there is no `drive`."""
    drive: DriveModel | None = None
    rpm: float | None = None
    track_sectors: int | None = None
    skew: int | None = None

    @property
    def takes_time(self) -> bool:
        return bool(self.delay_us or self.drive or self.rpm)

    def __str__(self) -> str:
        seeks = "a seek curve" if self.drive else f"{self.delay_us:g} us a cylinder"
        rpm = self.rpm or (self.drive.rpm if self.drive else 0)
        return f"{seeks}, {rpm:g} rpm" if rpm else seeks

    def check_fits(self, geometry: Geometry) -> None:
        if self.track_sectors and geometry.sectors % self.track_sectors:
            cause = f"does not divide a cylinder of {geometry.sectors} sectors into whole tracks"
            raise OSError(errno.EINVAL, f"--track-sectors {self.track_sectors} {cause}")


class Cost(NamedTuple):
    distance: int = 0
    """In cylinders."""
    seek_us: float = 0
    rotation_us: float = 0
    transfer_us: float = 0

    @property
    def time_us(self) -> float:
        return self.seek_us + self.rotation_us + self.transfer_us

    def plus(self, other: "Cost", times: int = 1) -> "Cost":
        return Cost(
            self.distance + times * other.distance,
            self.seek_us + times * other.seek_us,
            self.rotation_us + times * other.rotation_us,
            self.transfer_us + times * other.transfer_us,
        )


class Head:
    def __init__(self, geometry: Geometry, timing: Timing) -> None:
        self.cylinders = geometry.cylinders
        """How many the disk has. The seek curve is fitted to this."""
        self.cylinder_bytes = geometry.sectors * SECTOR_BYTES
        self._sectors = geometry.sectors
        self._delay_us, self._drive = timing.delay_us, (drive := timing.drive)
        self._track_sectors = timing.track_sectors or (
            drive.track_sectors if drive else geometry.sectors
        )
        self._tracks = -(-geometry.sectors // self._track_sectors)
        rpm = timing.rpm or (drive.rpm if drive else 0)
        self._sector_us = 60e6 / rpm / self._track_sectors if rpm else 0
        self._switch_us = 1000 * drive.head_switch_ms if drive else 0
        self._track_skew = self._cylinder_skew = timing.skew or 0
        if drive and timing.skew is None:
            self._track_skew, self._cylinder_skew = drive.track_skew, drive.cylinder_skew
        self.distance = 0
        """The cylinders that it has crossed."""
        self.park()

    def park(self) -> None:
        self.cylinder = 0
        self._track = 0
        self._angle = 0.0

    def idle(self, time_us: float) -> None:
        """The platter turns on while the head has nothing to do."""
        if self._sector_us:
            self._angle = (self._angle + time_us / self._sector_us) % self._track_sectors

    def cross(self, offset: int, length: int) -> None:
        """Move to these bytes and over them. This is the quick way, for when nothing takes time."""
        first = offset // self.cylinder_bytes
        last = (offset + length - 1) // self.cylinder_bytes
        self.distance += abs(first - self.cylinder) + last - first
        self.cylinder = last

    def access_us(self, offset: int) -> float:
        """How soon this byte's sector could be under the head."""
        return self._reach(offset // SECTOR_BYTES, ()).time_us

    def visit(self, offset: int, length: int, via: Sequence[int] = ()) -> Cost:
        """Move to these bytes, by way of the cylinders `via`, and over them."""
        first, last = offset // SECTOR_BYTES, (offset + length - 1) // SECTOR_BYTES
        cost = self._reach(first, via).plus(Cost(transfer_us=self._sector_us), last - first + 1)
        start, end = self._locate(first), self._locate(last)
        if start != end:
            # Each new track takes a short move, and then a wait for what is left of its skew.
            crossings = end[0] - start[0]
            switches = crossings * (self._tracks - 1) + end[1] - start[1]
            cost = cost.plus(self._move(1, self._seek_us(1), self._cylinder_skew), crossings)
            cost = cost.plus(self._move(0, self._switch_us, self._track_skew), switches)
        self.cylinder, self._track = end
        self._angle = self._angle_of(last) + 1
        self.distance += cost.distance
        return cost

    def _reach(self, sector: int, via: Sequence[int]) -> Cost:
        cylinder, track = self._locate(sector)
        distance, seek_us, here = 0, 0.0, self.cylinder
        for stop in (*via, cylinder):
            distance += abs(stop - here)
            seek_us += self._seek_us(abs(stop - here))
            here = stop
        if not distance and track != self._track:  # During a seek, the switch costs nothing more.
            seek_us = self._switch_us
        return self._move(distance, seek_us, self._angle_of(sector) - self._angle)

    def _move(self, distance: int, seek_us: float, ahead: float) -> Cost:
        """A seek, and the wait for a sector that was this far `ahead` when the seek began."""
        if not self._sector_us:
            return Cost(distance, seek_us)
        left = (ahead - seek_us / self._sector_us) % self._track_sectors
        if left > self._track_sectors - _JUST_IN_TIME:
            left = 0
        return Cost(distance, seek_us, left * self._sector_us)

    def _seek_us(self, distance: int) -> float:
        if self._drive and distance:
            return self._drive.seek_us(distance, self.cylinders)
        return distance * self._delay_us

    def _locate(self, sector: int) -> tuple[int, int]:
        """Its cylinder, and which track of that cylinder."""
        cylinder, within = divmod(sector, self._sectors)
        return cylinder, within // self._track_sectors

    def _angle_of(self, sector: int) -> int:
        """Each sector follows the one before it, after a gap of the skew if it starts a track."""
        cylinder, track = self._locate(sector)
        switches = cylinder * (self._tracks - 1) + track
        gaps = cylinder * self._cylinder_skew + switches * self._track_skew
        return (sector + gaps) % self._track_sectors
