"""Many requests on behalf of one command, with a bounded number in flight."""

import asyncio
from collections import deque
from typing import Any, Self

from client.failures import Failures
from protocol.link import Link
from protocol.schema import Request

MAX_REQUESTS = 1024
MAX_BYTES = 8 << 20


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
