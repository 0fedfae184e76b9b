"""The queue, and the policies that choose from it. No I/O and no clock.

Whatever the policy, a request never passes a barrier or an overlapping request when either of the
two changes the disk, and the oldest request is passed at most MAX_PASSES times.
"""

from collections import deque
from collections.abc import Callable
from itertools import islice, takewhile
from typing import NamedTuple

from diskserver.drive.request import BARRIERS, CHANGES, DiskRequest

WINDOW = 128
"""A policy chooses among this many of the oldest requests."""
MAX_PASSES = 128

# A policy ranks a request by how far it lies above the head and by the way that the head last
# moved, +1 or -1. The lowest rank goes first; of equal ranks, the oldest.
POLICIES: dict[str, Callable[[int, int], tuple[bool, int]]] = {
    "fcfs": lambda above, direction: (False, 0),
    "sstf": lambda above, direction: (False, abs(above)),
    "look": lambda above, direction: (above * direction < 0, abs(above)),
    "c-look": lambda above, direction: (above < 0, above),
}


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
    def __init__(self, policy: str, cylinder_bytes: int) -> None:
        self._rank = POLICIES[policy]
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

    def take(self, head: int) -> DiskRequest:
        """Remove and return the request to serve next, with the head at this cylinder."""
        index = self._choose(head)
        entry = self._queue[index]
        del self._queue[index]
        self._turn += 1
        if entry.request.ranges and entry.cylinder != head:
            self._direction = 1 if entry.cylinder > head else -1
        return entry.request

    def drop(self, client: str) -> None:
        """Forget, unanswered, what a client that has gone left in the queue."""
        self._queue = deque(entry for entry in self._queue if entry.request.client != client)

    def _choose(self, head: int) -> int:
        oldest = self._queue[0]
        if self._rank is POLICIES["fcfs"] or self._turn - oldest.turn >= MAX_PASSES:
            return 0
        window = islice(self._queue, WINDOW)
        free = list(takewhile(lambda entry: entry.request.operation not in BARRIERS, window))
        ranks = [self._rank(entry.cylinder - head, self._direction) for entry in free]
        best = ranks.index(min(ranks)) if ranks else 0
        for earlier in reversed(range(best)):
            if free[earlier].conflicts(free[best]):
                best = earlier
        return best
