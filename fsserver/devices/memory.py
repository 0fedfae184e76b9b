"""A sparse disk in memory that can lose power. The crash lab and the tests both run on it."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Self

from fsserver.devices.device import COUNTERS, Device, Extent, Span
from protocol.units import SECTOR_BYTES, Geometry

BLOCK = 4096
ZEROS = bytes(BLOCK)


def put_sectors(blocks: dict[int, bytes], first: int, data: bytes) -> None:
    done = 0
    while done < len(data):
        number, start = divmod(first * SECTOR_BYTES + done, BLOCK)
        piece = data[done : done + BLOCK - start]
        old = blocks.get(number, ZEROS)
        blocks[number] = old[:start] + piece + old[start + len(piece) :]
        done += len(piece)


class MemoryDisk(Device):
    def __init__(
        self, geometry: tuple[int, int], blocks: Mapping[int, bytes] | None = None
    ) -> None:
        self.geometry = Geometry(*geometry)
        self.blocks = dict(blocks or {})
        """What a read sees, by block. One that is missing holds zeros."""
        self.durable = dict(self.blocks)
        """What no power cut can take away."""
        self.unflushed: list[Extent] = []

    def after_cut(self, kept: Iterable[Extent]) -> Self:
        """The disk after a power cut that kept only this of what was not yet flushed."""
        blocks = dict(self.durable)
        for first, data in kept:
            put_sectors(blocks, first, data)
        return type(self)(self.geometry, blocks)

    def read_now(self, first: int, count: int) -> bytes:
        assert first + count <= self.geometry.total_sectors
        start, end = first * SECTOR_BYTES, (first + count) * SECTOR_BYTES
        numbers = range(start // BLOCK, -(-end // BLOCK))
        whole = b"".join([self.blocks.get(number, ZEROS) for number in numbers])
        return whole[start % BLOCK :][: end - start]

    def write_now(self, first: int, data: bytes) -> None:
        assert first + len(data) // SECTOR_BYTES <= self.geometry.total_sectors
        put_sectors(self.blocks, first, data)
        self.unflushed.append((first, data))

    def flush_now(self) -> None:
        for first, data in self.unflushed:
            put_sectors(self.durable, first, data)
        self.unflushed = []

    async def read(self, spans: Sequence[Span]) -> list[bytes]:
        return [self.read_now(*span) for span in spans]

    async def write(self, extents: Sequence[Extent]) -> None:
        for first, data in extents:
            self.write_now(first, data)

    async def flush(self) -> None:
        self.flush_now()

    async def is_blank(self) -> bool:
        return all(block == ZEROS for block in self.blocks.values())

    async def stats(self, *, reset: bool = False) -> dict[str, int]:
        """It has no head, and counts nothing."""
        return dict.fromkeys(COUNTERS, 0)

    async def park(self) -> None:
        pass

    async def close(self) -> None:
        pass
