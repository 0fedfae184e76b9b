"""One call at a time on each connection.

Another thread waits for its turn. But a finalizer or a signal handler runs on the very thread that
it interrupts, and would wait for ever. So a finalizer's work is put off until the call has ended,
and a handler's call is refused.
"""

import errno
import sys
import threading
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")


class _PerThread(threading.local):
    def __init__(self) -> None:
        self.holding: tuple[Turns, ...] = ()
        self.put_off: list[Callable[[], object]] = []


_this_thread = _PerThread()


class Turns:
    def __init__(self) -> None:
        self._lock = threading.Lock()

    @property
    def is_taken(self) -> bool:
        return self._lock.locked()

    def take(self, call: Callable[[], T]) -> T:
        outer = _this_thread.holding
        if self in outer:
            cause = "this thread is in the middle of another call; use a second client"
            raise OSError(errno.EDEADLK, cause)
        try:
            _this_thread.holding = (*outer, self)
            with self._lock:
                return call()
        finally:
            _this_thread.holding = outer
            while _this_thread.put_off and not outer:
                _this_thread.put_off.pop(0)()


def in_a_call() -> bool:
    return bool(_this_thread.holding)


def when_idle(clean_up: Callable[[], object]) -> None:
    """For finalizers: run it now, or else as soon as this thread's call ends. It must not raise."""
    if sys.is_finalizing():
        return  # A daemon thread may have been stopped in its turn. The sockets close anyway.
    if in_a_call():
        _this_thread.put_off.append(clean_up)
    else:
        clean_up()
