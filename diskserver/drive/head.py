"""The head: where it is, how far it has travelled, and the time that travel takes.

Over any long run, the time spent waiting equals the delay times the cylinders crossed.
"""

import asyncio
from collections.abc import Callable
from time import monotonic_ns

from protocol.units import SECTOR_BYTES, Geometry

_TIMER_SLACK_NS = 1_000_000
"""The loop's timers round to this, so the last stretch of a wait polls the clock instead."""
_MAX_CREDIT_NS = 20_000_000
"""How much lateness later seeks make up for. A longer stall is not the head's doing."""


class Head:
    def __init__(self, geometry: Geometry, delay_us: float) -> None:
        self.cylinder = 0
        self.cylinder_bytes = geometry.sectors * SECTOR_BYTES
        self.delay_us = delay_us
        self._loop = asyncio.get_running_loop()
        self.reset()

    def reset(self) -> None:
        self.distance = 0
        self.waited_ns = 0
        self._credit_ns = 0

    def cross(self, offset: int, length: int) -> int:
        """Move to these bytes and over them, and return the cylinders crossed."""
        first = offset // self.cylinder_bytes
        last = (offset + length - 1) // self.cylinder_bytes
        distance = abs(first - self.cylinder) + last - first
        self.cylinder = last
        self.distance += distance
        return distance

    def wait(self, distance: int, arrive: Callable[[], None]) -> None:
        """Call `arrive` once this travel has taken its time. The loop runs meanwhile."""
        start_ns = monotonic_ns()
        due_ns = start_ns + round(distance * self.delay_us * 1000) - self._credit_ns

        def poll() -> None:
            now_ns = monotonic_ns()
            left_ns = due_ns - now_ns
            if left_ns >= 1.5 * _TIMER_SLACK_NS:
                self._loop.call_later((left_ns - _TIMER_SLACK_NS) / 1e9, poll)
            elif left_ns > 0:
                self._loop.call_soon(poll)
            else:
                self._credit_ns = min(-left_ns, _MAX_CREDIT_NS)
                self.waited_ns += now_ns - start_ns
                arrive()

        self._loop.call_soon(poll)
