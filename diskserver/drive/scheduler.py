"""The queue, and the policies that choose from it. No I/O and no clock.

Whatever the policy, a request never passes a barrier or an overlapping request when either of the
two changes the disk, and the oldest request is passed at most MAX_PASSES times.
"""

from collections import deque
from collections.abc import Callable
from itertools import islice, takewhile
from typing import NamedTuple

from diskserver.drive.request import BARRIERS, CHANGES, DiskRequest
from protocol.disk import MAX_QUEUE

WINDOW = MAX_QUEUE
"""A policy chooses among this many of the oldest requests."""
MAX_PASSES = 128


class _Choice(NamedTuple):
    """What a policy knows of one request."""

    above: int
    """How many cylinders above the head it lies. Negative if it lies below."""
    direction: int
    """The way that the head last moved: +1 or -1."""
    access_us: float
    """How soon its first sector could be under the head."""


# A policy ranks the requests. The lowest rank goes first; of equal ranks, the oldest. SCAN and
# C-SCAN choose as LOOK and C-LOOK do, and differ only in the way that they take: see `_edges`.
POLICIES: dict[str, Callable[[_Choice], tuple[float, float]]] = {
    "fcfs": lambda it: (0, 0),
    "sstf": lambda it: (abs(it.above), it.access_us),
    "look": lambda it: (it.above * it.direction < 0, abs(it.above)),
    "c-look": lambda it: (it.above < 0, it.above),
    "scan": lambda it: (it.above * it.direction < 0, abs(it.above)),
    "c-scan": lambda it: (it.above < 0, it.above),
    "satf": lambda it: (it.access_us, 0),
}
_BY_TIME = ("sstf", "satf")


class _Entry(NamedTuple):
    request: DiskRequest
    cylinder: int
    start: int
    end: int
    """With `start`, the bytes that enclose all its ranges."""
    turn: int
    """How many requests had been taken when it came."""

    def conflicts(self, other: "_Entry") -> bool:
        return (
            self.start < other.end
            and other.start < self.end
            and (self.request.operation in CHANGES or other.request.operation in CHANGES)
        )


class Scheduler:
    def __init__(
        self, policy: str, cylinder_bytes: int, access_us: Callable[[int], float] | None = None
    ) -> None:
        """`access_us` says how soon the head could be at a byte. Without it, the platter does not
        turn, and the nearest request is the soonest."""
        self._policy = "sstf" if policy == "satf" and not access_us else policy
        self._access_us = access_us if policy in _BY_TIME else None
        self._cylinder_bytes = cylinder_bytes
        self._queue: deque[_Entry] = deque()
        self._direction = 1
        self._turn = 0

    def __len__(self) -> int:
        return len(self._queue)

    def add(self, request: DiskRequest) -> None:
        ranges = request.ranges or [(0, 0)]
        start = min(offset for offset, _ in ranges)
        end = max(offset + length for offset, length in ranges)
        cylinder = ranges[0][0] // self._cylinder_bytes
        self._queue.append(_Entry(request, cylinder, start, end, self._turn))

    def take(self, head: int, last_cylinder: int = 0) -> DiskRequest:
        """Remove and return the request to serve next, with the head at this cylinder."""
        index = self._choose(head)
        entry = self._queue[index]
        del self._queue[index]
        self._turn += 1
        request = entry.request
        if request.ranges and request.operation != "trim" and entry.cylinder != head:
            direction = 1 if entry.cylinder > head else -1
            edges = self._edges(direction, last_cylinder)
            request.via = [edge for edge in edges if edge not in (head, entry.cylinder)]
            self._direction = direction
        return request

    def drop(self, client: str) -> None:
        """Forget, unanswered, what a client that has gone left in the queue."""
        self._queue = deque(entry for entry in self._queue if entry.request.client != client)

    def _edges(self, direction: int, last_cylinder: int) -> list[int]:
        """Where the head has to go before it may serve a request that lies in this direction."""
        if self._policy == "scan" and direction != self._direction:
            return [last_cylinder if self._direction > 0 else 0]
        if self._policy == "c-scan" and direction < 0:
            return [last_cylinder, 0]
        return []

    def _rank(self, entry: _Entry, head: int) -> tuple[float, float]:
        access_us = self._access_us(entry.request.ranges[0][0]) if self._access_us else 0
        # To the nanosecond, so that rounding does not decide between equal times.
        choice = _Choice(entry.cylinder - head, self._direction, round(access_us, 3))
        return POLICIES[self._policy](choice)

    def _choose(self, head: int) -> int:
        oldest = self._queue[0]
        if (
            self._policy == "fcfs"
            or len(self._queue) == 1
            or self._turn - oldest.turn >= MAX_PASSES
        ):
            return 0
        window = islice(self._queue, WINDOW)
        free = list(takewhile(lambda entry: entry.request.operation not in BARRIERS, window))
        ranks = [self._rank(entry, head) for entry in free]
        best = ranks.index(min(ranks)) if ranks else 0
        for earlier in reversed(range(best)):
            if free[earlier].conflicts(free[best]):
                best = earlier
        return best
