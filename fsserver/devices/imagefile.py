"""An image file as a device, for the offline tools. It has no head, and blocks while it works."""

import errno
import os
from collections import Counter
from collections.abc import Iterable, Sequence

from fsserver.devices.device import COUNTERS, Device, Extent, Span
from platterfs_shared import host
from platterfs_shared.image import Image
from protocol.units import SECTOR_BYTES


class ImageFile(Device):
    def __init__(self, image: Image) -> None:
        self.geometry = image.geometry
        self._image = image
        self._counts: Counter[str] = Counter()

    def read_now(self, first: int, count: int) -> bytes:
        self._counts.update(requests=1, sectors_read=count)
        data = os.pread(self._image.fd, count * SECTOR_BYTES, first * SECTOR_BYTES)
        if len(data) != count * SECTOR_BYTES:
            raise OSError(errno.EIO, f"the image ends before sector {first + count}")
        return data

    def skip_holes(self, sectors: range) -> Iterable[range]:
        """The parts of a range of sectors for which the host has stored anything."""
        size = SECTOR_BYTES
        runs = host.file_runs(self._image.fd, sectors.start * size, sectors.stop * size)
        return [range(start // size, -(-end // size)) for start, end, hole in runs if not hole]

    async def read(self, spans: Sequence[Span]) -> list[bytes]:
        return [self.read_now(*span) for span in spans]

    async def write(self, extents: Sequence[Extent]) -> None:
        for first, data in extents:
            self._counts.update(requests=1, sectors_written=len(data) // SECTOR_BYTES)
            done = 0
            while done < len(data):
                done += os.pwrite(self._image.fd, data[done:], first * SECTOR_BYTES + done)

    async def flush(self) -> None:
        self._counts.update(requests=1, flushes=1)
        host.sync_file(self._image.fd)

    async def is_blank(self) -> bool:
        return self._image.is_blank()

    async def stats(self, *, reset: bool = False) -> dict[str, int]:
        if reset:
            self._counts.clear()
        return {name: self._counts[name] for name in COUNTERS}

    async def park(self) -> None:
        """There is no head to move."""

    async def close(self) -> None:
        """The image belongs to whoever opened it."""
