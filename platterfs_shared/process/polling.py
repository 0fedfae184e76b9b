"""Keeps an event loop awake for a moment after a request, while the next is likely close behind.

Going to sleep and being woken costs more than serving a request does, above all on a virtual
machine. The processor is offered to others on every round, and an idle program still sleeps.
"""

import asyncio
import os
import time
from collections import deque
from collections.abc import Callable
from typing import Final

from platterfs_shared import host

POLL_VARIABLE: Final = "PLATTERFS_POLL"
AWAKE_S: Final = 0.0003
_CLOSE_S: Final = 0.0005
"""With its own work, a request this soon after the last one has come within AWAKE_S."""
_MAX_SCORE: Final = 16
_LATE_COST: Final = 4
_ENOUGH_SCORE: Final = 2
_STREAM_BYTES: Final = 32 << 10
"""More at once is part of a stream, whose other stages need the processor more."""
_SHORTEST_TIMER_S: Final = 0.001


class Pace:
    """Whether polling pays. It does while most requests come close behind the one before."""

    def __init__(self) -> None:
        self._is_allowed = os.environ.get(POLL_VARIABLE) != "0"
        self._last_s = 0.0
        self._score = 0

    def is_quick(self, now_s: float, requests: int = 1) -> bool:
        """That many have come since the last call."""
        if now_s - self._last_s < requests * _CLOSE_S:
            self._score = min(self._score + 1, _MAX_SCORE)
        else:
            self._score = max(self._score - _LATE_COST, 0)
        self._last_s = now_s
        return self._is_allowed and self._score >= _ENOUGH_SCORE


class Poller:
    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._pace = Pace()
        self._is_polling = False
        self._until_s = 0.0
        self._resting: deque[tuple[float, Callable[[], None]]] = deque()

    def extend(self, received_bytes: int = 0) -> None:
        now_s = time.monotonic()
        if received_bytes <= _STREAM_BYTES and self._pace.is_quick(now_s):
            self._poll_until(now_s + AWAKE_S)

    def rest(self, requests: int, then: Callable[[], None]) -> None:
        """After that many requests, let a moment pass in which more can gather."""
        now_s = time.monotonic()
        if self._pace.is_quick(now_s, requests):
            self._resting.append((now_s + AWAKE_S, then))
            self._poll_until(now_s + 2 * AWAKE_S)
        else:
            self._loop.call_later(_SHORTEST_TIMER_S, then)

    def _poll_until(self, until_s: float) -> None:
        self._until_s = until_s
        if not self._is_polling:
            self._is_polling = True
            self._loop.call_soon(self._poll)

    def _poll(self) -> None:
        now_s = time.monotonic()
        while self._resting and self._resting[0][0] <= now_s:
            self._loop.call_soon(self._resting.popleft()[1])
        self._is_polling = now_s < self._until_s or bool(self._resting)
        if self._is_polling:
            host.yield_processor()
            self._loop.call_soon(self._poll)
