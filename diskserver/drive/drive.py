"""The drive: every request, from every protocol, takes its turn under one head.

A request waits in the queue, then for as long as the head takes over it, and then its bytes move in
one step. One that finds the drive idle and has no time to wait is answered before `submit` returns.
"""

import asyncio
from collections.abc import Sequence
from functools import partial

from diskserver.drive.clock import Clock, RealClock, VirtualClock
from diskserver.drive.costs import CostLog
from diskserver.drive.faults import Faults
from diskserver.drive.flusher import Flusher
from diskserver.drive.head import Cost, Head, Timing
from diskserver.drive.platter import Platter
from diskserver.drive.request import DiskRequest, Verb
from diskserver.drive.scheduler import Scheduler
from diskserver.drive.trace import Trace
from platterfs_shared.image import Image
from protocol.units import SECTOR_BYTES

_REQUESTS_PER_TURN = 128
"""Served with no wait between them, before the event loop gets a turn."""
_NO_TIME = Timing()


class Drive:
    def __init__(
        self,
        image: Image,
        *,
        timing: Timing = _NO_TIME,
        virtual_clock: bool = False,
        policy: str = "fcfs",
        trace: Trace | None = None,
        faults: bool = False,
    ) -> None:
        self.image, self.geometry = image, image.geometry
        self._platter = Platter(image)
        self.faults = Faults(self._platter) if faults else None
        self._head = head = Head(image.geometry, timing)
        turns = bool(timing.rpm or timing.drive)
        self._clock: Clock = VirtualClock() if virtual_clock else RealClock(platter_turns=turns)
        self._queue = Scheduler(policy, head.cylinder_bytes, head.access_us if turns else None)
        self.costs = CostLog()
        self._flusher = Flusher(self._platter.sync)
        self._trace = trace
        self.instant = policy == "fcfs" and not (timing.takes_time or trace or faults)
        """Whether nothing ever waits or is watched, so that a request need not be queued at all."""
        self._busy = False
        self._seeking_for: DiskRequest | None = None
        self._blank: asyncio.Future[bool] | None = None
        self.reset_stats()

    def submit(self, request: DiskRequest) -> None:
        if self.instant and request.operation in ("read", "write"):
            self._requests += 1
            for offset, length in request.ranges:
                self._head.cross(offset, length)
            self._serve(request)
        else:
            self.submit_together([request])

    def submit_together(self, requests: Sequence[DiskRequest]) -> None:
        """They arrive at one instant, so the scheduler sees them all before it chooses."""
        for request in requests:
            request.arrived_us = self._clock.now_us()
            self._queue.add(request)
        if not self._busy:
            self._head.idle(self._clock.take_idle_us())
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

    def grow(self, cylinders: int) -> None:
        self._platter.grow(cylinders)
        self.geometry = self.image.geometry
        self._head.cylinders = cylinders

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
        spent = self.costs.total.plus(self._total_at_reset, -1)
        return {
            "requests": self._requests,
            "sectors_read": self._sectors_read,
            "sectors_written": self._sectors_written,
            "flushes": self._flushes,
            "seek_distance": self._head.distance,
            "seek_time_us": round(spent.seek_us),
            "rotation_time_us": round(spent.rotation_us),
            "transfer_time_us": round(spent.transfer_us),
            "seek_waited_us": self._clock.waited_ns // 1000,
            "head": self._head.cylinder,
            "queued": len(self._queue),
        }

    def reset_stats(self) -> None:
        self._requests = self._sectors_read = self._sectors_written = self._flushes = 0
        self._head.distance = 0
        self._total_at_reset: Cost = self.costs.total
        self._clock.reset()

    def close(self) -> None:
        """Put everything on the host's disk. The clients must have been dropped."""
        if self._trace:
            self._trace.close()
        self._flusher.close()
        self._platter.close()

    def _work(self) -> None:
        """Serve the queue until it is empty or there is time to wait."""
        self._busy = True
        for _ in range(_REQUESTS_PER_TURN):
            if not self._queue:
                self._busy = False
                return
            request = self._queue.take(self._head.cylinder, self.geometry.cylinders - 1)
            time_us = self._travel(request)
            if time_us and self._clock.spend(time_us, partial(self._arrive, request)):
                self._seeking_for = request
                return
            self._serve(request)
        asyncio.get_running_loop().call_soon(self._work)

    def _arrive(self, request: DiskRequest) -> None:
        if self._seeking_for:
            self._seeking_for = None
            self._serve(request)
        else:
            self._record(request)  # Its client has gone, but the head did travel.
        self._work()

    def _travel(self, request: DiskRequest) -> float:
        """Move the head as the request asks, and return the time that this takes."""
        if request.operation == "park":
            self._head.park()
            return 0
        self._requests += 1
        if request.operation == "trim":
            return 0
        costs, via = [], request.via
        for offset, length in request.ranges:
            costs.append(self._head.visit(offset, length, via))
            self.costs.add(offset, length, costs[-1])
            via = ()
        request.costs = costs
        return sum(cost.time_us for cost in costs)

    def _record(self, request: DiskRequest) -> None:
        if self._trace:
            self._trace.record(request, self._head.cylinder, self._clock.now_us())

    def _serve(self, request: DiskRequest) -> None:
        self._record(request)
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
