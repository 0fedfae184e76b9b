"""The drive: every request, from every protocol, takes its turn under one head.

A request waits in the queue, then for the head to travel, and then its bytes move in one step. One
that finds the drive idle and has no travel to wait for is answered before `submit` returns.
"""

import asyncio
from collections.abc import Sequence
from time import monotonic_ns

from diskserver.drive.faults import Faults
from diskserver.drive.flusher import Flusher
from diskserver.drive.head import Head
from diskserver.drive.platter import Platter
from diskserver.drive.request import DiskRequest, Verb
from diskserver.drive.scheduler import Scheduler
from diskserver.drive.trace import Trace
from platterfs_shared.image import Image
from protocol.units import SECTOR_BYTES

_REQUESTS_PER_TURN = 128
"""Served with no travel between them, before the event loop gets a turn."""


class Drive:
    def __init__(
        self,
        image: Image,
        *,
        delay_us: float = 0,
        policy: str = "fcfs",
        trace: Trace | None = None,
        faults: bool = False,
    ) -> None:
        self.image, self.geometry = image, image.geometry
        self._platter = Platter(image)
        self.faults = Faults(self._platter) if faults else None
        self._head = Head(image.geometry, delay_us)
        self._queue = Scheduler(policy, self._head.cylinder_bytes)
        self._flusher = Flusher(self._platter.sync)
        self._trace = trace
        self.instant = not (delay_us or trace or faults)
        """Whether nothing ever waits or is watched, so that a request need not be queued at all."""
        self._busy = False
        self._seeking_for: DiskRequest | None = None
        self._blank: asyncio.Future[bool] | None = None
        self.reset_stats()

    def submit(self, request: DiskRequest) -> None:
        request.arrived_ns = monotonic_ns()
        if not self._head.delay_us:  # Then no queue can form.
            head = self._head.cylinder
            self._travel(request)
            self._serve(request, head)
            return
        self._queue.add(request)
        if not self._busy:
            self._work()

    def read_now(self, offset: int, length: int) -> bytes:
        """A whole request for one range, in one call. Only for a drive that is `instant`."""
        self._requests += 1
        self._head.cross(offset, length)
        return self._read(offset, length)

    def write_now(self, offset: int, data: bytes) -> None:
        self._requests += 1
        self._head.cross(offset, len(data))
        self._write(offset, data)

    def drop(self, client: str) -> None:
        """Forget the unserved requests of a client that has gone. None has changed anything."""
        self._queue.drop(client)
        if self._seeking_for and self._seeking_for.client == client:
            self._seeking_for = None

    def is_blank(self) -> asyncio.Future[bool]:
        """Scan on a thread. Callers meanwhile share the scan, unless a write came between."""
        if self._blank is None or self._blank.done():
            loop = asyncio.get_running_loop()
            self._blank = loop.run_in_executor(None, self.image.is_blank)
        return self._blank

    def stats(self) -> dict[str, int]:
        """The counters. The trace's file then holds every request that they count."""
        if self._trace:
            self._trace.flush()
        return {
            "requests": self._requests,
            "sectors_read": self._sectors_read,
            "sectors_written": self._sectors_written,
            "flushes": self._flushes,
            "seek_distance": self._head.distance,
            "seek_time_us": round(self._head.distance * self._head.delay_us),
            "seek_waited_us": self._head.waited_ns // 1000,
            "head": self._head.cylinder,
            "queued": len(self._queue),
        }

    def reset_stats(self) -> None:
        self._requests = self._sectors_read = self._sectors_written = self._flushes = 0
        self._head.reset()

    def close(self) -> None:
        """Put everything on the host's disk. The clients must have been dropped."""
        if self._trace:
            self._trace.close()
        self._flusher.close()
        self._platter.close()

    def _work(self) -> None:
        """Serve the queue until it is empty or the head has to travel."""
        self._busy = True
        for _ in range(_REQUESTS_PER_TURN):
            if not self._queue:
                self._busy = False
                return
            head = self._head.cylinder
            request = self._queue.take(head)
            if distance := self._travel(request):
                self._seek(request, head, distance)
                return
            self._serve(request, head)
        asyncio.get_running_loop().call_soon(self._work)

    def _seek(self, request: DiskRequest, head: int, distance: int) -> None:
        def arrive() -> None:
            if self._seeking_for:
                self._seeking_for = None
                self._serve(request, head)
            elif self._trace:
                self._trace.record(request, head)  # Its client has gone, but the head did travel.
            self._work()

        self._seeking_for = request
        self._head.wait(distance, arrive)

    def _travel(self, request: DiskRequest) -> int:
        if request.operation == "park":
            self._head.cylinder = 0
            return 0
        self._requests += 1
        if request.operation == "trim":
            return 0
        return sum(self._head.cross(offset, length) for offset, length in request.ranges)

    def _serve(self, request: DiskRequest, head: int) -> None:
        if self._trace:
            self._trace.record(request, head)
        try:
            if self.faults:
                self.faults.admit(request)
            if request.operation == "flush":
                self._flushes += 1
                self._flusher.flush(lambda failure: request.done(request, failure or ()))
                return
            outcome: Sequence[bytes] | OSError = self._transfer(request)
        except OSError as error:
            outcome = error
        request.done(request, outcome)

    def _transfer(self, request: DiskRequest) -> Sequence[bytes]:
        if request.operation == "read":
            return [self._read(offset, length) for offset, length in request.ranges]
        if request.operation == "write":
            for offset, length in request.ranges:
                self._platter.reserve(offset, length)  # For all, before any of them changes.
            for (offset, _), data in zip(request.ranges, request.data, strict=True):
                self._write(offset, data)
        else:
            for offset, length in request.ranges:
                self._erase(request.operation, offset, length)
        return ()

    def _read(self, offset: int, length: int) -> bytes:
        self._sectors_read += (offset % SECTOR_BYTES + length - 1) // SECTOR_BYTES + 1
        return self._platter.read(offset, length)

    def _write(self, offset: int, data: bytes) -> None:
        self._flusher.dirty, self._blank = True, None
        self._platter.write(offset, data)
        self._sectors_written += (offset % SECTOR_BYTES + len(data) - 1) // SECTOR_BYTES + 1

    def _erase(self, operation: Verb, offset: int, length: int) -> None:
        self._flusher.dirty = True
        self._platter.erase(offset, length)
        if operation == "provision":
            self._platter.reserve(offset, length)
        if operation != "trim":
            self._sectors_written += (offset % SECTOR_BYTES + length - 1) // SECTOR_BYTES + 1
