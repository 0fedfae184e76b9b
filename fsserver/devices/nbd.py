"""Any NBD export as a device. Nothing here keeps a second writer out.

Its geometry and its head are nominal, and its counters are our own. It never reconnects: once the
link is lost or silent, every call raises a ConnectionError.
"""

import asyncio
import errno
import os
from collections.abc import Sequence
from typing import Self

from fsserver.devices.device import Device, Extent, Span
from fsserver.devices.nbdlink import Export, NbdLink
from fsserver.devices.pipeline import gather_all
from platterfs_shared.image import nominal_geometry
from protocol import nbd
from protocol.disklink import unreachable
from protocol.errors import ProtocolError
from protocol.units import MAX_DISK_BYTES, SECTOR_BYTES, format_address

SILENCE_S = 60.0
"""NBD has no ping, so this must outlast a slow flush, and a cluster's recovery from a fault."""
CONNECT_TIMEOUT_S = 10.0
WINDOW = 32
COMMAND_BYTES = 1 << 20
BLANK_SCAN_BYTES = 256 << 20
"""If the server cannot say that more than this much is zeros, `is_blank` reads only samples."""

_SAMPLE_BYTES = 64 << 10
_EDGE_BYTES = 16 << 20
_STATUS_BYTES = 1 << 31
_COUNTERS = ("requests", "sectors_read", "sectors_written", "flushes", "seek_distance")

_Range = tuple[int, int]
"""A start and an end, in bytes."""


class NbdDisk(Device):
    exclusive = False
    learns_size_on_connecting = True

    def __init__(self, link: NbdLink, export: Export) -> None:
        self._link = link
        self._has_block_status = export.has_block_status
        self._block_bytes = block = max(export.min_block_bytes, SECTOR_BYTES)
        self._command_bytes = min(export.max_payload_bytes, COMMAND_BYTES) // block * block
        size_bytes = min(export.size_bytes, MAX_DISK_BYTES) // block * block
        self.geometry = nominal_geometry(size_bytes // SECTOR_BYTES)
        self._window = asyncio.Semaphore(WINDOW)
        self._patching = asyncio.Lock()
        self._counters = dict.fromkeys(_COUNTERS, 0)
        self._head = 0

    @classmethod
    async def connect(
        cls, host: str, port: int, export: str = "", *, silence_s: float = SILENCE_S
    ) -> Self:
        """A ConnectionError may pass with time. Any other error says why the export will not do."""
        peer = f"the NBD server at {format_address(host, port)}"
        link = NbdLink(peer, os.fsencode(export), silence_s)
        try:
            async with asyncio.timeout(CONNECT_TIMEOUT_S):
                await asyncio.get_running_loop().create_connection(lambda: link, host, port)
        except (OSError, UnicodeError) as error:
            raise unreachable(peer, error) from None
        try:
            async with asyncio.timeout(CONNECT_TIMEOUT_S):
                return cls(link, _accept(await link.export, peer))
        except BaseException as error:
            link.close()
            if isinstance(error, TimeoutError):
                cause = f"{peer} sent no greeting: is that an NBD port?"
                raise OSError(errno.ECONNREFUSED, cause) from None
            raise

    async def read(self, spans: Sequence[Span]) -> list[bytes]:
        return await gather_all(
            self._read(first * SECTOR_BYTES, (first + count) * SECTOR_BYTES)
            for first, count in spans
        )

    async def write(self, extents: Sequence[Extent]) -> None:
        await gather_all(self._write(first * SECTOR_BYTES, data) for first, data in extents)

    async def flush(self) -> None:
        self._counters["flushes"] += 1
        await self._command(nbd.FLUSH, 0, 0)

    async def is_blank(self) -> bool:
        size_bytes = self.geometry.size_bytes
        if not await self._all_zeros([(0, min(size_bytes, _SAMPLE_BYTES))]):
            return False
        doubtful = await self._doubtful() if self._has_block_status else [(0, size_bytes)]
        return await self._all_zeros(_affordable(doubtful))

    async def stats(self, *, reset: bool = False) -> dict[str, int]:
        if reset:
            self._counters = dict.fromkeys(_COUNTERS, 0)
        return {**self._counters, "head": self._head}

    async def park(self) -> None:
        self._head = 0

    async def close(self) -> None:
        self._link.close()
        await self._link.closed.wait()

    async def _read(self, start: int, end: int) -> bytes:
        low, high = self._whole_blocks(start, end)
        pieces = await gather_all(
            self._command(nbd.READ, offset, min(self._command_bytes, high - offset))
            for offset in range(low, high, self._command_bytes)
        )
        return b"".join(pieces)[start - low : end - low]

    async def _write(self, start: int, data: bytes) -> None:
        end = start + len(data)
        low, high = self._whole_blocks(start, end)
        if (low, high) != (start, end):
            # The server's blocks are larger than ours. Two patches to one block must not cross.
            async with self._patching:
                old = await self._read(low, high)
                await self._write(low, old[: start - low] + data + old[end - low :])
            return
        view, step = memoryview(data), self._command_bytes
        await gather_all(
            self._command(nbd.WRITE, start + at, min(step, len(data) - at), view[at : at + step])
            for at in range(0, len(data), step)
        )

    def _whole_blocks(self, start: int, end: int) -> _Range:
        return start - start % self._block_bytes, end + -end % self._block_bytes

    async def _command(
        self, command: int, offset: int, length: int, data: bytes | memoryview = b""
    ) -> bytes:
        async with self._window:
            self._counters["requests"] += 1
            if command in (nbd.READ, nbd.WRITE):
                moved = "sectors_read" if command == nbd.READ else "sectors_written"
                self._counters[moved] += length // SECTOR_BYTES
                cylinder_bytes = self.geometry.sectors * SECTOR_BYTES
                first, last = offset // cylinder_bytes, (offset + length - 1) // cylinder_bytes
                self._counters["seek_distance"] += abs(first - self._head) + last - first
                self._head = last
            return await self._link.send(command, offset, length, data)

    async def _doubtful(self) -> list[_Range]:
        """The ranges that the server does not know to be zeros."""
        ranges: list[_Range] = []
        start, size_bytes = 0, self.geometry.size_bytes
        while start < size_bytes:
            offset, end = start, min(start + _STATUS_BYTES, size_bytes)
            try:
                status = await self._command(nbd.BLOCK_STATUS, start, end - start)
            except ConnectionError:
                raise
            except OSError:  # A server may offer block status, and then refuse to give it.
                return [*ranges, (start, size_bytes)]
            if len(status) % nbd.STATUS.size:
                raise ProtocolError("the NBD server's block status is malformed")
            for length, state in nbd.STATUS.iter_unpack(status):
                if not state & nbd.STATE_ZERO and offset < end:
                    ranges.append((offset, min(offset + length, end)))
                offset += length
            # An answer may end past what was asked or within a block. A question may not start so.
            reached = min(offset - offset % self._block_bytes, end)
            if reached == start:
                ranges.append((start, end))
                reached = end
            start = reached
        return ranges

    async def _all_zeros(self, ranges: list[_Range]) -> bool:
        pieces = [
            (offset, min(offset + COMMAND_BYTES, end))
            for start, end in ranges
            for offset in range(start, end, COMMAND_BYTES)
        ]
        for index in range(0, len(pieces), WINDOW):
            batch = await gather_all(self._read(*piece) for piece in pieces[index : index + WINDOW])
            if any(data != bytes(len(data)) for data in batch):
                return False
        return True


def _accept(export: Export, peer: str) -> Export:
    block_bytes = max(export.min_block_bytes, SECTOR_BYTES)
    if export.flags & nbd.READ_ONLY:
        raise OSError(errno.EROFS, f"the export of {peer} is read-only")
    if not export.flags & nbd.SEND_FLUSH:
        raise OSError(errno.ENOTSUP, f"{peer} cannot flush, so no write would be known durable")
    if block_bytes.bit_count() != 1 or block_bytes > min(export.max_payload_bytes, _SAMPLE_BYTES):
        raise ProtocolError(f"{peer} has block sizes that NBD does not allow")
    if export.size_bytes < block_bytes:
        raise OSError(errno.EINVAL, f"the export of {peer} holds only {export.size_bytes} bytes")
    return export


def _affordable(ranges: list[_Range]) -> list[_Range]:
    """All of the ranges if they are small. Otherwise both ends, and evenly spread samples."""
    total_bytes = sum(end - start for start, end in ranges)
    if total_bytes <= BLANK_SCAN_BYTES:
        return ranges
    (first, first_end), (last_start, last) = ranges[0], ranges[-1]
    stride = total_bytes // (BLANK_SCAN_BYTES // 2 // _SAMPLE_BYTES) // SECTOR_BYTES * SECTOR_BYTES
    samples = [
        (offset, min(offset + _SAMPLE_BYTES, end))
        for start, end in ranges
        for offset in range(start, end, stride)
    ]
    return [
        (first, min(first + _EDGE_BYTES, first_end)),
        *samples,
        (max(last - _EDGE_BYTES, last_start), last),
    ]
