"""A seeded load of random reads and writes that checks everything it can know."""

import asyncio
import errno
import hashlib
import random
from collections import deque
from typing import Any

from protocol import disk
from protocol.disklink import DiskLink
from protocol.units import SECTOR_BYTES

MAX_REQUESTS = 1_000_000
QUEUE_DEPTH = 16
"""Requests in flight, which gives the scheduler something to choose from."""


class RandomLoad:
    def __init__(self, link: DiskLink, seed: int, *, blank: bool) -> None:
        self.counts = {"reads": 0, "writes": 0, "verified": 0}
        self._link, self._seed = link, seed
        self._untouched = bytes(SECTOR_BYTES) if blank else None
        self._last_write: dict[int, int] = {}
        self._in_flight: deque[tuple[asyncio.Future[Any], int, bytes | None]] = deque()

    async def run(self, requests: int) -> None:
        """Send that many requests, half of them writes. Then read back every sector written."""
        dice = random.Random(self._seed)
        try:
            for _ in range(requests):
                sector = dice.randrange(self._link.geometry.total_sectors)
                await (self._write(sector) if dice.random() < 0.5 else self._read(sector))
            for sector in self._last_write:
                await self._read(sector)
            await self._drain(0)
        finally:
            for future, _, _ in self._in_flight:
                if not future.cancel():
                    future.exception()

    def _content(self, write: int) -> bytes:
        return hashlib.shake_128(b"%d %d" % (self._seed, write)).digest(SECTOR_BYTES)

    async def _write(self, sector: int) -> None:
        self.counts["writes"] += 1
        self._last_write[sector] = self.counts["writes"]
        request = disk.Write(((sector, self._content(self.counts["writes"])),))
        self._in_flight.append((self._link.send(request), sector, None))
        await self._drain(QUEUE_DEPTH - 1)

    async def _read(self, sector: int) -> None:
        self.counts["reads"] += 1
        write = self._last_write.get(sector)
        expected = self._content(write) if write else self._untouched
        self._in_flight.append((self._link.send(disk.Read(((sector, 1),))), sector, expected))
        await self._drain(QUEUE_DEPTH - 1)

    async def _drain(self, leave: int) -> None:
        while len(self._in_flight) > leave:
            future, sector, expected = self._in_flight.popleft()
            reply = await future
            if expected is None:
                continue
            if reply[0] != expected:
                place = divmod(sector, self._link.geometry.sectors)
                cause = f"sector {place} does not hold what it should (seed {self._seed})"
                raise OSError(errno.EIO, cause)
            self.counts["verified"] += 1
