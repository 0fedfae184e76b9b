"""The drive's two clocks. On the real one its work takes time; on the virtual one it is counted.

Over any long run on the real clock, the time spent waiting equals the time that was asked for.
"""

import asyncio
from collections.abc import Callable
from time import monotonic_ns

_TIMER_SLACK_NS = 1_000_000
"""The loop's timers round to this, so the last stretch of a wait polls the clock instead."""
_MAX_CREDIT_NS = 20_000_000
"""How much lateness later waits make up for. A longer stall is not the head's doing."""


class RealClock:
    def __init__(self, *, platter_turns: bool) -> None:
        """A turning platter does not stop for the server's own work between two requests. So with
        one, each wait counts from the end of the last."""
        self._platter_turns = platter_turns
        self._loop = asyncio.get_running_loop()
        self._start_ns = self._idle_since_ns = monotonic_ns()
        self.reset()

    def reset(self) -> None:
        self.waited_ns = 0
        self._credit_ns = 0

    def now_us(self) -> float:
        return (monotonic_ns() - self._start_ns) / 1000

    def take_idle_us(self) -> float:
        """The time since the last wait ended. Each moment is given out only once."""
        since_ns, self._idle_since_ns = self._idle_since_ns, monotonic_ns()
        return (self._idle_since_ns - since_ns) / 1000

    def spend(self, time_us: float, then: Callable[[], None]) -> bool:
        """Returns True, and calls `then` once this time has passed. The loop runs meanwhile."""
        start_ns = self._idle_since_ns if self._platter_turns else monotonic_ns()
        due_ns = start_ns + round(time_us * 1000) - self._credit_ns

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
                self._idle_since_ns = now_ns
                then()

        self._loop.call_soon(poll)
        return True


class VirtualClock:
    """Time passes only while the drive works, so the same requests always cost the same."""

    waited_ns = 0

    def __init__(self) -> None:
        self._now_us = 0.0

    def reset(self) -> None:
        """It has no counters."""

    def now_us(self) -> float:
        return self._now_us

    def take_idle_us(self) -> float:
        return 0

    def spend(self, time_us: float, then: Callable[[], None]) -> bool:
        """Returns False, and never calls `then`: the time has passed already."""
        self._now_us += time_us
        return False


Clock = RealClock | VirtualClock
