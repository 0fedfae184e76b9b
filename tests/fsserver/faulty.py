"""The one test device: the crash lab's disk in memory, which here also counts, fails and stalls."""

import asyncio
import errno
from collections import Counter

from fsserver.devices.device import COUNTERS
from fsserver.devices.memory import BLOCK, ZEROS, MemoryDisk, put_sectors
from protocol.units import SECTOR_BYTES, Geometry

__all__ = ["BLOCK", "ZEROS", "FaultyDevice", "put_sectors"]


class FaultyDevice(MemoryDisk):
    def __init__(self, geometry=(64, 16), blocks=()):
        super().__init__(geometry, dict(blocks))
        self.counts = Counter()
        self.reads = []
        self.before_request = None
        """Called with "read", "write", "flush" or "grow". It may raise."""
        self.after_write = None
        self.bad_sectors = set()
        """These cannot be read. Writing one makes it good again, unless `bad_for_good` is set."""
        self.bad_for_good = False
        self.read_gate = None
        """While this is an unset Event, a read takes its bytes and then waits."""

    def clone(self, *, keep_unflushed=False):
        """The disk after a power cut that kept everything, or after only its user was killed."""
        twin = FaultyDevice(self.geometry, self.blocks)
        twin.bad_sectors, twin.bad_for_good = set(self.bad_sectors), self.bad_for_good
        if keep_unflushed:
            twin.durable, twin.unflushed = dict(self.durable), list(self.unflushed)
        return twin

    def unflushed_sectors(self):
        return [
            (first + at // SECTOR_BYTES, data[at : at + SECTOR_BYTES])
            for first, data in self.unflushed
            for at in range(0, len(data), SECTOR_BYTES)
        ]

    def flip(self, block, bit):
        data = bytearray(self.blocks.get(block, ZEROS))
        data[bit // 8] ^= 1 << bit % 8
        self.poke(block, bytes(data))

    def poke(self, block, data):
        self.blocks[block] = self.durable[block] = data

    def fail_at(self, nth, *, persistently):
        """Fail the nth request from now, counting from 0. Returns the kinds that then failed."""
        failed, start = [], self.counts["requests"] + 1

        def check(kind):
            seen = self.counts["requests"] - start
            if seen == nth or (persistently and seen > nth):
                failed.append(kind)
                raise OSError(errno.EIO, f"the {kind} was made to fail")

        self.before_request = check
        return failed

    def read_now(self, first, count):
        self._refuse_bad(first, count)
        return super().read_now(first, count)

    async def read(self, spans):
        await self._request("read")
        for first, count in spans:
            self._move(first, count, "sectors_read")
        self.reads += spans
        found = [self.read_now(*span) for span in spans]
        if self.read_gate:
            await self.read_gate.wait()
        return found

    async def write(self, extents):
        await self._request("write")
        for first, data in extents:
            if self.bad_for_good:
                self._refuse_bad(first, len(data) // SECTOR_BYTES)
            elif self.bad_sectors:
                self.bad_sectors.difference_update(range(first, first + len(data) // SECTOR_BYTES))
            self._move(first, len(data) // SECTOR_BYTES, "sectors_written")
            self.write_now(first, data)
            if self.after_write:
                self.after_write()

    async def flush(self):
        await self._request("flush")
        self.counts["flushes"] += 1
        self.flush_now()

    async def grow(self, size_bytes):
        await self._request("grow")
        sectors = self.geometry.sectors
        cylinders = -(-size_bytes // (sectors * SECTOR_BYTES))
        if cylinders > self.geometry.cylinders:
            self.geometry = Geometry(cylinders, sectors)
            if self.after_write:
                self.after_write()

    async def stats(self, *, reset=False):
        if reset:
            self.counts = Counter(head=self.counts["head"])
        return {name: self.counts[name] for name in COUNTERS}

    async def park(self):
        self.counts["head"] = 0

    def _refuse_bad(self, first, count):
        if self.bad_sectors and not self.bad_sectors.isdisjoint(range(first, first + count)):
            raise OSError(errno.EIO, "bad sector")

    async def _request(self, kind):
        self.counts["requests"] += 1
        if self.before_request:
            self.before_request(kind)
        await asyncio.sleep(0)

    def _move(self, first, count, counter):
        start, end = first // self.geometry.sectors, (first + count - 1) // self.geometry.sectors
        self.counts["seek_distance"] += abs(start - self.counts["head"]) + end - start
        self.counts["head"] = end
        self.counts[counter] += count
