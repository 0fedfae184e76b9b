"""The contract between the file system and whatever holds its sectors.

Only the write of one sector is atomic. Until a flush returns, a power cut may keep any subset of
the sectors written since the last one. Failures are OSErrors; a lost link is a ConnectionError.
"""

import errno
import logging
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from protocol.errors import error_message
from protocol.units import Geometry

Span = tuple[int, int]
"""A first sector, counted from the start of the disk, and a number of sectors."""
Extent = tuple[int, bytes]
"""A first sector, and whole sectors of data."""

COUNTERS = ("requests", "sectors_read", "sectors_written", "flushes", "seek_distance", "head")
TIMES = ("seek_time_us", "rotation_time_us", "transfer_time_us")
"""More counters, which only a simulated drive has."""

log = logging.getLogger(__name__)


class Costs(NamedTuple):
    """Where a simulated drive's time has gone. The three times are in the order of TIMES."""

    visited: int = 0
    """How many spans and extents its head has been to."""
    total: Sequence[float] = (0, 0, 0)
    visits: Sequence[tuple[int, int, float, float, float]] = ()
    """The latest of them: each a first sector, a number of sectors, and the times."""


class DiskGone(OSError):
    """The disk as a whole is not to be had. This says nothing about any of its sectors."""

    def __init__(self, cause: str) -> None:
        super().__init__(errno.EIO, cause)


def is_bad_sector(error: OSError) -> bool:
    return error.errno == errno.EIO and not isinstance(error, DiskGone)


@contextmanager
def passing_over_damage() -> Iterator[None]:
    """For chores that a start can do without."""
    try:
        yield
    except OSError as error:
        if not is_bad_sector(error):
            raise
        log.warning("%s", error_message(error))


class Device(ABC):
    """Calls may overlap in time. Each takes any number of spans or extents, of any length."""

    geometry: Geometry
    exclusive: bool = True
    """Whether the device itself keeps other writers out. If not, the volume must guard itself."""
    learns_size_on_connecting: bool = False
    """Whether only a new link to the disk can show that it has been enlarged."""
    boot_id: bytes = b""
    foreign_writes: int = 0
    """Writes by others since the start that `boot_id` names, where the device counts them."""

    @abstractmethod
    async def read(self, spans: Sequence[Span]) -> list[bytes]:
        """The bytes of each span, visited in the order given."""

    @abstractmethod
    async def write(self, extents: Sequence[Extent]) -> None:
        """Write extents that do not overlap, in the order given."""

    @abstractmethod
    async def flush(self) -> None:
        """Make every write that has returned durable."""

    @abstractmethod
    async def is_blank(self) -> bool:
        """Whether the disk holds only zeros."""

    @abstractmethod
    async def stats(self, *, reset: bool = False) -> dict[str, int]:
        """At least the COUNTERS."""

    @abstractmethod
    async def park(self) -> None:
        """Put the head at cylinder 0 without counting the travel."""

    @abstractmethod
    async def close(self) -> None:
        """Let go of the disk. This does not flush."""

    async def costs(self, since: int) -> Costs:
        """With the visits that came after the first `since`."""
        return Costs()

    async def grow(self, size_bytes: int) -> None:  # noqa: B027
        """Add cylinders, durably, until there are that many bytes, and bring `geometry` up to date.

        A device that cannot enlarge itself only looks whether somebody else has.
        """

    async def watch(self, sectors: Sequence[int]) -> None:  # noqa: B027
        """Name the sectors that any other user of the volume would change, for after an outage."""


class Layered(Device):
    """A device that adds something to another, and passes the rest on."""

    def __init__(self, inner: Device) -> None:
        self.inner = inner
        self.exclusive = inner.exclusive

    @property
    def geometry(self) -> Geometry:  # type: ignore[override]
        """Not a copy, since a layer may be put on while the disk is growing."""
        return self.inner.geometry

    async def read(self, spans: Sequence[Span]) -> list[bytes]:
        return await self.inner.read(spans)

    async def write(self, extents: Sequence[Extent]) -> None:
        await self.inner.write(extents)

    async def flush(self) -> None:
        await self.inner.flush()

    async def is_blank(self) -> bool:
        return await self.inner.is_blank()

    async def stats(self, *, reset: bool = False) -> dict[str, int]:
        return await self.inner.stats(reset=reset)

    async def costs(self, since: int) -> Costs:
        return await self.inner.costs(since)

    async def park(self) -> None:
        await self.inner.park()

    async def close(self) -> None:
        await self.inner.close()

    async def grow(self, size_bytes: int) -> None:
        await self.inner.grow(size_bytes)

    async def watch(self, sectors: Sequence[int]) -> None:
        await self.inner.watch(sectors)
