"""Whole blocks on a device, visited in one sweep of the head."""

from collections.abc import Iterable, Mapping

from fsserver.devices.device import Device
from fsserver.format.block import BLOCK_BYTES, SECTORS_PER_BLOCK

_MAX_SPAN_BLOCKS = 256


class Disk:
    def __init__(self, device: Device) -> None:
        self.device = device
        self.head = 0
        """The block that the head is over, once the requests sent so far have been served."""

    async def read(self, numbers: Iterable[int]) -> dict[int, bytes]:
        spans = self._sweep(numbers)
        chunks = await self.device.read(
            [(span.start * SECTORS_PER_BLOCK, len(span) * SECTORS_PER_BLOCK) for span in spans]
        )
        blocks: dict[int, bytes] = {}
        for span, chunk in zip(spans, chunks, strict=True):
            pieces = [chunk[at : at + BLOCK_BYTES] for at in range(0, len(chunk), BLOCK_BYTES)]
            blocks.update(zip(span, pieces, strict=True))
        return blocks

    async def write(self, blocks: Mapping[int, bytes]) -> None:
        await self.device.write(
            [
                (span.start * SECTORS_PER_BLOCK, b"".join(map(blocks.__getitem__, span)))
                for span in self._sweep(blocks)
            ]
        )

    async def read_span(self, first: int, count: int) -> bytes:
        self.head = first + count - 1
        return (await self.device.read([(first * SECTORS_PER_BLOCK, count * SECTORS_PER_BLOCK)]))[0]

    async def write_span(self, first: int, data: bytes) -> None:
        self.head = first + len(data) // BLOCK_BYTES - 1
        await self.device.write([(first * SECTORS_PER_BLOCK, data)])

    async def flush(self) -> None:
        await self.device.flush()

    async def park(self) -> None:
        self.head = 0
        await self.device.park()

    def _sweep(self, numbers: Iterable[int]) -> list[range]:
        """Merge neighbours into spans, and order them from the end that is nearer the head."""
        ordered = sorted(numbers)
        if not ordered:
            return []
        if self.head - ordered[0] <= ordered[-1] - self.head:
            self.head = ordered[-1]
            return _spans(ordered, _MAX_SPAN_BLOCKS)
        # A span is always served upward, so a downward sweep takes a cylinder at a time.
        self.head = ordered[0]
        return _spans(ordered, max(1, self.device.geometry.sectors // SECTORS_PER_BLOCK))[::-1]


def _spans(ordered: list[int], boundary: int) -> list[range]:
    """Consecutive numbers, cut at each multiple of `boundary`."""
    spans = []
    start = end = ordered[0]
    for number in ordered:
        if number != end or (number % boundary == 0 and number != start):
            spans.append(range(start, end))
            start = number
        end = number + 1
    spans.append(range(start, end))
    return spans
