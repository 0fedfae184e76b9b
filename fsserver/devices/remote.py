"""A disk server as a device, attached as its only writer.

It never reconnects: once the link is lost or silent, every call raises a ConnectionError.
"""

import asyncio
import errno
import ssl
from collections.abc import Iterator, Sequence
from typing import Any, Self

from fsserver.devices.device import Costs, Device, Extent, Span
from fsserver.devices.pipeline import gather_all
from protocol import disk, disklink
from protocol.schema import Request
from protocol.units import SECTOR_BYTES, Geometry

REQUEST_SECTORS = (1 << 20) // SECTOR_BYTES
"""Larger requests stream no faster, since they fall out of the processor's cache."""
WINDOW = 32
"""Requests in flight. Under the server's limits, so that it always reads our pings."""

_Piece = tuple[int, int, int]
"""Which span of the call, the sectors of it that came before, and the sectors in this piece."""


class RemoteDisk(Device):
    def __init__(self, link: disklink.DiskLink, boot_id: bytes, foreign_writes: int) -> None:
        self.geometry = link.geometry
        self.boot_id = boot_id
        """Random for each start of the disk."""
        self.foreign_writes = foreign_writes
        """Writes between that start and our attaching, by clients that were not attached."""
        self._link = link
        self._window = asyncio.Semaphore(WINDOW)

    @classmethod
    async def connect(
        cls,
        host: str,
        port: int,
        *,
        secret: bytes | None = None,
        tls: ssl.SSLContext | None = None,
        silence_s: float = disklink.SILENCE_S,
    ) -> Self:
        """Fails with EBUSY while another writer is attached, and EACCES over the secret."""
        link = await disklink.connect(host, port, secret=secret, tls=tls, silence_s=silence_s)
        try:
            attached = await link.send(disk.Attach())
        except BaseException:
            link.close()
            raise
        return cls(link, attached["boot_id"], attached["foreign_writes"])

    async def read(self, spans: Sequence[Span]) -> list[bytes]:
        batches = list(_batches([count for _, count in spans]))
        replies = await gather_all(
            self._call(disk.Read(tuple((spans[at][0] + skip, count) for at, skip, count in batch)))
            for batch in batches
        )
        parts: list[list[bytes]] = [[] for _ in spans]
        for batch, reply in zip(batches, replies, strict=True):
            for (index, _, _), data in zip(batch, reply, strict=True):
                parts[index].append(data)
        return [b"".join(pieces) for pieces in parts]

    async def write(self, extents: Sequence[Extent]) -> None:
        def cut(index: int, skip: int, count: int) -> tuple[int, Any]:
            first, data = extents[index]
            start = skip * SECTOR_BYTES
            return first + skip, memoryview(data)[start : start + count * SECTOR_BYTES]

        # Rounding up lets the server see, and refuse, a part of a sector.
        batches = _batches([-(-len(data) // SECTOR_BYTES) for _, data in extents])
        await gather_all(
            self._call(disk.Write(tuple(cut(*piece) for piece in batch))) for batch in batches
        )

    async def flush(self) -> None:
        await self._call(disk.Flush())

    async def is_blank(self) -> bool:
        return bool(await self._call(disk.IsBlank()))

    async def stats(self, *, reset: bool = False) -> dict[str, int]:
        return dict(await self._call(disk.Stats(reset)))

    async def costs(self, since: int) -> Costs:
        try:
            found = await self._call(disk.Costs(since))
        except OSError as error:
            if error.errno != errno.ENOSYS:
                raise
            return Costs()  # The disk server is of release 1.0.0.
        return Costs(found["count"], found["total"], found["visits"])

    async def park(self) -> None:
        await self._call(disk.Park())

    async def grow(self, size_bytes: int) -> None:
        cylinders = -(-size_bytes // (self.geometry.sectors * SECTOR_BYTES))
        if cylinders > self.geometry.cylinders:
            self.geometry = Geometry(*await self._call(disk.Grow(cylinders)))

    async def close(self) -> None:
        self._link.close()
        await self._link.closed.wait()

    async def _call(self, request: Request) -> Any:
        async with self._window:
            return await self._link.send(request)


def _batches(counts: Sequence[int]) -> Iterator[list[_Piece]]:
    """Cut spans of these lengths into few requests, in order."""
    batch: list[_Piece] = []
    room = REQUEST_SECTORS
    for index, count in enumerate(counts):
        skip = 0
        while skip < count:
            taken = min(count - skip, room)
            batch.append((index, skip, taken))
            skip += taken
            room -= taken
            if not room or len(batch) == disk.MAX_RANGES:
                yield batch
                batch, room = [], REQUEST_SECTORS
    if batch:
        yield batch
