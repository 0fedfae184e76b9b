"""One call at a time on each connection.

Another thread waits for its turn. But a finalizer or a signal handler runs on the very thread that
it interrupts, and would wait for ever. So a finalizer's work is put off until the call has ended,
and a handler's call is refused.
"""

import errno
import gc
import sys
import threading
from collections import deque
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")


class _PerThread(threading.local):
    """The class's values serve a finalizer that the collector runs in the middle of __init__."""

    holding: "tuple[Turns, ...]" = ()
    put_off: deque[Callable[[], object]] = deque()  # noqa: RUF012
    catching_up = False
    collecting = False

    def __init__(self) -> None:
        self.put_off = deque()


_this_thread = _PerThread()


class Turns:
    def __init__(self) -> None:
        self._lock = threading.Lock()

    @property
    def is_taken(self) -> bool:
        return self._lock.locked()

    def refuse_reentry(self) -> None:
        if self in _this_thread.holding:
            cause = "this thread is in the middle of another call; use a second client"
            raise OSError(errno.EDEADLK, cause)

    def take(self, call: Callable[[], T]) -> T:
        self.refuse_reentry()
        outer = _this_thread.holding
        try:
            _this_thread.holding = (*outer, self)
            with self._lock:
                return call()
        finally:
            _this_thread.holding = outer
            if _this_thread.put_off and not (outer or _this_thread.catching_up):
                _catch_up()


def _catch_up() -> None:
    """Each job makes calls of its own, which must not start on the jobs behind it."""
    try:
        _this_thread.catching_up = True
        while _this_thread.put_off:
            _this_thread.put_off.popleft()()
    finally:
        _this_thread.catching_up = False


def collecting_in_a_call() -> bool:
    """Whether our caller is a finalizer that has interrupted a call."""
    return _this_thread.collecting and bool(_this_thread.holding)


def _note_collection(phase: str, _: object, thread: _PerThread = _this_thread) -> None:
    thread.collecting = phase == "start"


gc.callbacks.append(_note_collection)


def when_idle(clean_up: Callable[[], object]) -> None:
    """For finalizers: run it now, or else as soon as this thread's call ends. It must not raise."""
    if sys.is_finalizing():
        return  # A daemon thread may have been stopped in its turn. The sockets close anyway.
    if _this_thread.holding:
        _this_thread.put_off.append(clean_up)
    else:
        clean_up()
