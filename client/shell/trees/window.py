"""Many requests on behalf of one command: a bounded number in flight, and one answer for all."""

import asyncio
import errno
from collections import deque
from typing import Any, Self

from protocol.errors import error_message, printable
from protocol.link import Link
from protocol.schema import Request

MAX_REQUESTS = 1024
MAX_BYTES = 8 << 20


class Failures:
    """As in Unix, a command goes on past a name that fails. Leaving `with` raises the first."""

    def __init__(self, ignored: tuple[int, ...] = ()) -> None:
        self._ignored = ignored
        self._first: OSError | None = None
        self.count = 0

    def add(self, error: OSError, path: bytes | None = None) -> None:
        """`path` is how the user knows the file, where the error has only its last name."""
        if error.errno == errno.ECONNRESET:
            raise error
        if error.errno in self._ignored:
            return
        self.count += 1
        if self._first is None:
            self._first = error if path is None else renamed(error, path)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, *_: object) -> None:
        if kind is None and self._first is not None:
            others = f" (and {self.count - 1} more failed)" if self.count > 1 else ""
            raise OSError(self._first.errno, error_message(self._first) + others)


def renamed(error: OSError, path: bytes) -> OSError:
    cause = error.strerror or error_message(error)
    if error.filename is not None:  # It has a name already, perhaps on the host.
        return error
    for known in (path, path.rpartition(b"/")[2], b"", b"."):
        cause = cause.removeprefix(f"{printable(known)}: ")
    return OSError(error.errno, f"{printable(path)}: {cause}")


class Window:
    """Sends requests whose results do not matter. Leaving `async with` waits for them all."""

    def __init__(self, link: Link, failures: Failures) -> None:
        self._link, self._failures = link, failures
        self._ahead: deque[tuple[asyncio.Future[Any], bytes | None, int]] = deque()
        self._bytes = 0

    async def send(self, request: Request, path: bytes | None = None, size_bytes: int = 0) -> None:
        self._ahead.append((self._link.send(request), path, size_bytes))
        self._bytes += size_bytes
        while len(self._ahead) > MAX_REQUESTS or self._bytes > MAX_BYTES:
            await self._take_oldest()

    async def drain(self) -> None:
        while self._ahead:
            await self._take_oldest()

    async def _take_oldest(self) -> None:
        reply, path, size_bytes = self._ahead.popleft()
        self._bytes -= size_bytes
        try:
            await reply
        except OSError as error:
            self._failures.add(error, path)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, kind: object, *_: object) -> None:
        try:
            if kind is None:
                await self.drain()
        finally:
            for reply, _path, _size in self._ahead:
                reply.cancel()
