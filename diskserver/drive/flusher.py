"""Flushes, run on a thread so that the head works on. Those that wait together share one msync.

A flush succeeds only if an msync that began after it was asked for has succeeded. After one failure
none does again: the kernel gives up on the pages that it could not write, and says so only once.
"""

import asyncio
import errno
import logging
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

_Done = Callable[[OSError | None], None]
_log = logging.getLogger(__name__)


class Flusher:
    def __init__(self, sync: Callable[[], None]) -> None:
        self.dirty = True
        """Set by every write. It starts true, since an earlier server may have been killed."""
        self._sync = sync
        self._loop = asyncio.get_running_loop()
        self._thread = ThreadPoolExecutor(1, "flush")
        self._running = False
        self._waiting: list[_Done] = []
        self._failure: OSError | None = None

    def flush(self, done: _Done) -> None:
        self._waiting.append(done)
        if not self._running:
            self._start()

    def close(self) -> None:
        """Flush for the last time, and raise if anything may have been lost."""
        self._waiting.clear()
        self._thread.shutdown()
        self._try_sync()
        if self._failure:
            raise self._failure

    def _start(self) -> None:
        covered, self._waiting = self._waiting, []
        self._running = True
        if self.dirty and not self._failure:
            self.dirty = False
            self._thread.submit(self._work, covered)
        else:
            self._loop.call_soon(self._finish, covered)

    def _work(self, covered: list[_Done]) -> None:
        self._try_sync()
        self._loop.call_soon_threadsafe(self._finish, covered)

    def _try_sync(self) -> None:
        try:
            self._sync()
        except OSError as error:
            cause = f"the host could not write the image ({error.strerror}), so writes may be lost"
            _log.error("%s; every flush fails until the disk server is restarted", cause)
            self._failure = OSError(errno.EIO, cause)

    def _finish(self, covered: list[_Done]) -> None:
        for done in covered:
            done(self._failure)
        self._running = False
        if self._waiting:
            self._start()
