"""A device that keeps its writes in memory, so that a repair can be tried without being made."""

from collections.abc import Iterable, Sequence

from fsserver.devices.device import Device, Extent, Layered, Span
from fsserver.offline.reader import ReadSectors, SkipHoles
from protocol.units import SECTOR_BYTES


class Overlay(Layered):
    def __init__(self, inner: Device, read_sectors: ReadSectors, skip_holes: SkipHoles) -> None:
        super().__init__(inner)
        self._read_sectors, self._skip_holes = read_sectors, skip_holes
        self._written: dict[int, bytes] = {}
        """By sector."""

    def read_now(self, first: int, count: int) -> bytes:
        sectors = range(first, first + count)
        if self._written.keys().isdisjoint(sectors):
            return self._read_sectors(first, count)
        return b"".join([self._written.get(n) or self._read_sectors(n, 1) for n in sectors])

    def skip_holes(self, sectors: range) -> Iterable[range]:
        return self._skip_holes(sectors) if self._written.keys().isdisjoint(sectors) else [sectors]

    async def read(self, spans: Sequence[Span]) -> list[bytes]:
        return [self.read_now(*span) for span in spans]

    async def write(self, extents: Sequence[Extent]) -> None:
        for first, data in extents:
            for sector, at in enumerate(range(0, len(data), SECTOR_BYTES), first):
                self._written[sector] = data[at : at + SECTOR_BYTES]

    async def flush(self) -> None:
        """Nothing here is meant to last."""
