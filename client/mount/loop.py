"""A small event loop, in place of asyncio's.

Most calls are answered without waiting, and a task for each would cost more than the answer does.
Here a coroutine starts at once, and goes on at the very moment that its reply arrives. So replies
and notices take effect in the order in which the server sent them, which the caches rely on.
"""

import contextlib
import heapq
import os
import select
import signal
import threading
import time
from collections import deque
from collections.abc import Awaitable, Callable, Coroutine, Generator
from typing import Any, Final

from platterfs_shared import host
from platterfs_shared.process.polling import AWAKE_S, Pace

_LONG_TURN_S: Final = 0.001
_CROWDED_S: Final = 0.03
"""If another program takes a long turn when we yield, we sleep between events for a while. A
sleeper is woken ahead of a busy program, and one that has yielded is not."""

Work = Coroutine[Any, Any, None]


class Reply:
    """A result to come."""

    def __init__(self) -> None:
        self.done = False
        self.value: Any = None
        self.error: Exception | None = None
        self.waiting: list[Work] = []

    def settle(self, value: Any = None, error: Exception | None = None) -> None:
        if not self.done:
            self.done, self.value, self.error = True, value, error
            for work in self.waiting:
                start(work)

    def __await__(self) -> Generator[Any, None, Any]:
        if not self.done:
            yield self
        if self.error is not None:
            raise self.error
        return self.value


def start(work: Work) -> None:
    """Run a coroutine until it ends, or has to wait for a Reply."""
    try:
        awaited: Reply = work.send(None)
    except StopIteration:
        return
    awaited.waiting.append(work)


class Loop:
    def __init__(self) -> None:
        self.now_s = time.monotonic()
        """When the event that is being handled was noticed."""
        self._awake_until_s = self._crowded_until_s = 0.0
        self._pace = Pace()
        self._poller = select.poll()
        self._handlers: dict[int, Callable[[], None]] = {}
        self._timers: list[tuple[float, int, Reply]] = []
        self._timers_made = 0
        self._posted: deque[Callable[[], None]] = deque()
        self._bell, self._bell_push = os.pipe()
        os.set_blocking(self._bell_push, False)
        self.watch(self._bell, self._run_posted)

    def watch(self, descriptor: int, handler: Callable[[], None], writing: bool = False) -> None:
        self._handlers[descriptor] = handler
        self._poller.register(descriptor, select.POLLIN | (select.POLLOUT if writing else 0))

    def unwatch(self, descriptor: int) -> None:
        if self._handlers.pop(descriptor, None):
            self._poller.unregister(descriptor)

    @property
    def is_awake(self) -> bool:
        return self.now_s < self._awake_until_s

    def stay_awake(self) -> None:
        """Poll for a moment before sleeping, if the next event is likely close behind."""
        if self._pace.is_quick(self.now_s) and self.now_s >= self._crowded_until_s:
            self._awake_until_s = self.now_s + AWAKE_S

    def after(self, seconds: float, reply: Reply | None = None) -> Reply:
        """Settle a reply then, unless it has been settled before."""
        reply = reply or Reply()
        self._timers_made += 1
        heapq.heappush(self._timers, (time.monotonic() + seconds, self._timers_made, reply))
        return reply

    def post(self, action: Callable[[], None]) -> None:
        """The one method for other threads, and for signal handlers."""
        self._posted.append(action)
        with contextlib.suppress(BlockingIOError):
            os.write(self._bell_push, b"!")

    def until_signalled(self, numbers: list[int]) -> Reply:
        reply = Reply()
        signal.set_wakeup_fd(self._bell_push, warn_on_full_buffer=False)
        for number in numbers:
            signal.signal(number, lambda _number, _frame: self.post(reply.settle))
        return reply

    def in_thread(self, action: Callable[[], Any]) -> Reply:
        reply = Reply()
        threading.Thread(target=self._work, args=(action, reply), daemon=True).start()
        return reply

    def run(self, work: Awaitable[Any]) -> Any:
        """Handle events until `work` has ended, and return its result."""
        end = Reply()
        start(_settle_with(work, end))
        while not end.done:
            self._turn()
        if end.error is not None:
            raise end.error
        return end.value

    def _turn(self) -> None:
        timers = self._timers
        if self.is_awake:
            events = self._poller.poll(0)
            if not events:
                host.yield_processor()
                if time.monotonic() > self.now_s + _LONG_TURN_S:
                    self._crowded_until_s = self.now_s + _CROWDED_S
        elif timers:
            events = self._poller.poll(max(timers[0][0] - time.monotonic(), 0.0) * 1000)
        else:
            events = self._poller.poll()
        self.now_s = time.monotonic()
        for descriptor, _ in events:
            handler = self._handlers.get(descriptor)
            if handler is not None:
                handler()
        while timers and timers[0][0] <= self.now_s:
            heapq.heappop(timers)[2].settle()

    def _work(self, action: Callable[[], Any], reply: Reply) -> None:
        value, failure = None, None
        try:
            value = action()
        except Exception as error:
            failure = error
        self.post(lambda: reply.settle(value, failure))

    def _run_posted(self) -> None:
        os.read(self._bell, 4096)
        while self._posted:
            self._posted.popleft()()


async def _settle_with(work: Awaitable[Any], reply: Reply) -> None:
    try:
        value = await work
    except Exception as error:
        reply.settle(None, error)
    else:
        reply.settle(value)
