"""Blocking calls into a client that lives on fsspec's event-loop thread.

A call that loses the server fails, and is never repeated. The next one connects again.
"""

import asyncio
import os
import threading
import weakref
from collections.abc import Awaitable, Callable
from typing import TypeVar

from fsspec.asyn import get_loop, sync  # type: ignore[import-untyped]

from client.api import Client
from client.connection import dial
from client.embedded.options import Server, stack_settings
from protocol import fs
from protocol.link import Link

_Result = TypeVar("_Result")


def wait(work: Callable[[], Awaitable[_Result]]) -> _Result:
    async def run() -> _Result:
        return await work()

    result: _Result = sync(get_loop(), run)
    return result


class Bridge:
    def __init__(self, socket: str | None, user: int | None, password: str | None) -> None:
        """With no socket, the embedded stack on the default image."""
        self._where = socket or stack_settings(None, False, None, None)
        self._user, self._password = user, password
        self._lock = threading.Lock()
        self._pid: int | None = None
        self._server: Server
        self._link: Link | None = None
        self._client: Client

    def call(self, work: Callable[[Client], Awaitable[_Result]]) -> _Result:
        client = self.client()
        return wait(lambda: work(client))

    def client(self) -> Client:
        with self._lock:
            if self._pid != os.getpid():  # A forked child must not speak on its parent's sockets.
                self._pid, self._server, self._link = os.getpid(), Server(self._where), None
                _finally(self, self._server.__exit__)
            if self._link is None or self._link.closed.is_set():
                socket = self._server.reach()
                self._link = wait(lambda: self._connect(socket))
                self._client = Client(self._link)
            return self._client

    async def _connect(self, socket: str) -> Link:
        link, loop = await dial(socket), asyncio.get_running_loop()
        try:
            if self._user is not None or self._password is not None:
                user = fs.SUPERUSER if self._user is None else self._user
                await Client(link).login(user, self._password)
        except OSError:
            link.close()
            raise
        _finally(self, lambda: loop.call_soon_threadsafe(link.close))
        return link


def _finally(owner: object, release: Callable[[], object]) -> None:
    """When the owner is collected or the program ends, but not in a forked child."""
    pid = os.getpid()
    weakref.finalize(owner, lambda: os.getpid() == pid and release())
