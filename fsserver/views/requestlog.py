"""The latest requests to the disk, each with its travel and, on a simulated drive, its time."""

import sys
import time
from collections import defaultdict, deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import takewhile
from typing import Literal

from fsserver.devices.device import Device, Span

MAX_REQUESTS = 256
_MAX_VISITS = 2 * MAX_REQUESTS

Operation = Literal["read", "write", "flush", "park"]


@dataclass(slots=True)
class Request:
    serial: int
    time_ns: int
    operation: Operation
    first: int
    sectors: int
    distance: int
    is_answered: bool = False
    times: Sequence[float] = (0, 0, 0)


class RequestLog:
    def __init__(self, device: Device, head: int) -> None:
        self.head_sector = head * device.geometry.sectors
        """The last one that the head passes over, once all that was sent has been served."""
        self.sent = 0
        self.finished = 0
        """Up to this serial, every request has its answer and its times."""
        self._device = device
        self._began_ns = time.monotonic_ns()
        self._latest: deque[Request] = deque(maxlen=MAX_REQUESTS)

    def after(self, serial: int) -> list[Request]:
        return [each for each in self._latest if serial < each.serial <= self.finished]

    @contextmanager
    def sending(self, operation: Operation, spans: Sequence[Span]) -> Iterator[None]:
        """Notes a request for each span. They count as answered when the `with` ends."""
        now_ns, size = time.monotonic_ns() - self._began_ns, self._device.geometry.sectors
        requests = []
        for first, count in spans:
            was, self.head_sector = self.head_sector // size, first + max(count - 1, 0)
            distance = abs(first // size - was) + self.head_sector // size - first // size
            self.sent += 1
            requests.append(
                Request(self.sent, now_ns, operation, first, count, distance if count else 0)
            )
        self._latest += requests
        try:
            yield
        finally:
            for request in requests:
                request.is_answered = True

    async def learn_times(self) -> None:
        """Ask the disk what its latest visits cost, and match them to requests, newest first."""
        new = (each for each in self._latest if each.serial > self.finished)
        answered = list(takewhile(lambda each: each.is_answered, new))
        if not answered:
            return
        costs = await self._device.costs(since=sys.maxsize)
        if any(costs.total):
            costs = await self._device.costs(since=max(costs.visited - _MAX_VISITS, 0))
        visits = defaultdict(list)
        for visit in costs.visits:
            visits[visit[0]].append(visit)
        for request in reversed(answered):
            at, times = request.first, [0.0, 0.0, 0.0]
            while at < request.first + request.sectors and visits[at]:  # A long one goes in pieces.
                _, count, *spent = visits[at].pop()
                at, times = at + count, [a + b for a, b in zip(times, spent, strict=True)]
            request.times = times
        self.finished = max(self.finished, answered[-1].serial)
