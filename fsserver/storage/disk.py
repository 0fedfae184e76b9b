"""Whole blocks on a device, visited in one sweep of the head."""

import errno
from collections.abc import Iterable, Mapping

from fsserver.devices.device import Device, Extent, is_bad_sector
from fsserver.format.block import BLOCK_BYTES, SECTORS_PER_BLOCK
from protocol.errors import error_message
from protocol.units import SECTOR_BYTES

_MAX_SPAN_BLOCKS = 256


class HostFull(OSError):
    """Whatever holds the image had no room for a write, and the same write may succeed later.

    A flush that fails is never this, since it may have dropped earlier writes.
    """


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

    async def read_runs(self, counts: Mapping[int, int]) -> dict[int, bytes]:
        """That many blocks from each first block, uncut. The head goes upward."""
        firsts = sorted(counts)
        self.head = firsts[-1] + counts[firsts[-1]] - 1
        spans = [(first * SECTORS_PER_BLOCK, counts[first] * SECTORS_PER_BLOCK) for first in firsts]
        return dict(zip(firsts, await self.device.read(spans), strict=True))

    async def read_what_can_be(
        self, numbers: Iterable[int]
    ) -> tuple[dict[int, bytes], dict[int, str]]:
        """The blocks, with zeros for each bad sector, and for each block that has one, its error.

        A sector counts as bad only once it has failed twice.
        """
        numbers = list(numbers)
        try:
            return await self.read(numbers) if numbers else {}, {}
        except OSError as error:
            if not is_bad_sector(error):
                raise
        if len(numbers) == 1:
            return await self._read_by_sectors(numbers[0])
        half = len(numbers) // 2
        first, first_bad = await self.read_what_can_be(numbers[:half])
        rest, rest_bad = await self.read_what_can_be(numbers[half:])
        return first | rest, first_bad | rest_bad

    async def _read_by_sectors(self, number: int) -> tuple[dict[int, bytes], dict[int, str]]:
        block, bad = b"", {}
        for sector in range(number * SECTORS_PER_BLOCK, (number + 1) * SECTORS_PER_BLOCK):
            try:
                block += (await self.device.read([(sector, 1)]))[0]
            except OSError as error:
                if not is_bad_sector(error):
                    raise
                block += bytes(SECTOR_BYTES)
                bad[number] = error_message(error)
        return {number: block}, bad

    async def write(self, blocks: Mapping[int, bytes]) -> None:
        spans = self._sweep(blocks)
        await self._write(
            [(span.start * SECTORS_PER_BLOCK, _joined(blocks, span)) for span in spans]
        )

    async def write_with_runs(self, blocks: Mapping[int, bytes], runs: Mapping[int, bytes]) -> None:
        """A run is any number of blocks, by its first. The head goes upward, as streams do."""
        spans = _spans(sorted(blocks), _MAX_SPAN_BLOCKS) if blocks else []
        pieces = {**runs, **{span.start: _joined(blocks, span) for span in spans}}
        firsts = sorted(pieces)
        self.head = firsts[-1] + len(pieces[firsts[-1]]) // BLOCK_BYTES - 1
        await self._write([(first * SECTORS_PER_BLOCK, pieces[first]) for first in firsts])

    async def read_span(self, first: int, count: int) -> bytes:
        self.head = first + count - 1
        return (await self.device.read([(first * SECTORS_PER_BLOCK, count * SECTORS_PER_BLOCK)]))[0]

    async def write_span(self, first: int, data: bytes) -> None:
        self.head = first + len(data) // BLOCK_BYTES - 1
        await self._write([(first * SECTORS_PER_BLOCK, data)])

    async def flush(self) -> None:
        await self.device.flush()

    async def park(self) -> None:
        self.head = 0
        await self.device.park()

    async def _write(self, extents: list[Extent]) -> None:
        try:
            await self.device.write(extents)
        except OSError as error:
            if error.errno == errno.ENOSPC:
                raise HostFull(error.errno, error_message(error)) from None
            raise

    def _sweep(self, numbers: Iterable[int]) -> list[range]:
        """Merge neighbours into spans, and order them from the end that is nearer the head."""
        ordered = sorted(numbers)
        if not ordered:
            return []
        if self.head - ordered[0] <= ordered[-1] - self.head:
            self.head = ordered[-1]
            return _spans(ordered, _MAX_SPAN_BLOCKS)
        # The platter turns only one way. So a downward sweep takes a cylinder at a time, and goes
        # upward within each: in the other order, every span would wait for a whole turn.
        sectors = self.device.geometry.sectors
        spans = _spans(ordered, max(1, sectors // SECTORS_PER_BLOCK))
        spans.sort(key=lambda span: span.start * SECTORS_PER_BLOCK // sectors, reverse=True)
        self.head = ordered[0]
        return spans


def _joined(blocks: Mapping[int, bytes], span: range) -> bytes:
    return b"".join([blocks[number] for number in span])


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
