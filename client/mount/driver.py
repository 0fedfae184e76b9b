"""Run pyfuse3's workers on the asyncio loop. A worker that fails ends the mount: no caller hangs.

pyfuse3 is written for trio, and adapts to asyncio by putting a look-alike in `pyfuse3.trio`. This
is another. The stock one takes a lock, starts a task and registers /dev/fuse anew for each request,
loses a worker's exception, and blocks the loop if the kernel withdraws a request that it had
announced. Here the device stays registered and never blocks, and a worker is resumed in place.
So a handler may await futures, but nothing that needs a task of its own.
"""

import asyncio
import contextlib
import os
import types
from collections.abc import AsyncIterator, Callable, Coroutine, Generator
from functools import partial
from typing import Any

import pyfuse3

from platterfs_shared.process.polling import Poller

MAX_WORKERS = 64
"""Requests under way at once. More wait in the kernel."""

_Worker = Coroutine[asyncio.Future[Any] | None, None, None]


class _Closing(Exception):
    pass


class _Driver:
    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._finished: asyncio.Future[None] = self._loop.create_future()
        self._new_worker: Callable[[], _Worker]
        self._idle: list[_Worker] = []
        self._poller = Poller()
        self._workers = 0
        self._device = -1
        self._listening = self._closing = False

    def as_trio(self) -> object:
        lowlevel = types.SimpleNamespace(
            current_trio_token=lambda: None,
            current_task=lambda: types.SimpleNamespace(name="worker"),
            wait_readable=self._wait_readable,
            notify_closing=lambda _: self._close(),
        )
        return types.SimpleNamespace(
            lowlevel=lowlevel,
            open_nursery=self._open_nursery,
            Lock=contextlib.nullcontext,  # Only one worker is woken at a time anyway.
            ClosedResourceError=_Closing,
        )

    @contextlib.asynccontextmanager
    async def _open_nursery(self) -> AsyncIterator[object]:
        try:
            yield types.SimpleNamespace(start_soon=self._start)
            await self._finished
        finally:
            self._close()

    def _start(self, work: Callable[..., _Worker], *arguments: object, name: str) -> None:
        self._new_worker = partial(work, *arguments)
        self._workers += 1
        self._resume(self._new_worker())

    @types.coroutine
    def _wait_readable(self, device: int) -> Generator[None, None, None]:
        if not self._listening and not self._closing:
            self._device, self._listening = device, True
            os.set_blocking(device, False)
            self._loop.add_reader(device, self._take_request)
        if not self._closing:
            yield
        if self._closing:
            raise _Closing

    def _take_request(self) -> None:
        if self._idle:
            self._resume(self._idle.pop())
        else:
            self._stop_listening()

    def _resume(self, worker: _Worker, _: object = None) -> None:
        try:
            awaited = worker.send(None)
        except BlockingIOError:  # The caller was killed before its request was read.
            self._resume(self._new_worker())
        except StopIteration:  # A worker returns only when the mount is over.
            self._workers -= 1
            self._close()
            if not self._workers and not self._finished.done():
                self._finished.set_result(None)
        except Exception as error:
            if not self._finished.done():
                self._finished.set_exception(error)
        else:
            self._poller.extend()
            if awaited is None:
                self._idle.append(worker)
            else:
                awaited._asyncio_future_blocking = False  # As a task does, on taking a future.
                awaited.add_done_callback(partial(self._resume, worker))

    def _stop_listening(self) -> None:
        if self._listening:
            self._listening = False
            self._loop.remove_reader(self._device)

    def _close(self) -> None:
        self._closing = True
        self._stop_listening()
        while self._idle:
            self._resume(self._idle.pop())


async def run() -> None:
    """Serve the mount that `pyfuse3.init` made, until it is unmounted or `pyfuse3.terminate`."""
    vars(pyfuse3)["trio"] = _Driver().as_trio()
    await pyfuse3.main(min_tasks=MAX_WORKERS, max_tasks=MAX_WORKERS)
