"""The way to the file-system server, which is found again after a restart.

There are two connections, since a connection's requests run in order: a question that has to wait
for the disk must not freeze the picture.
"""

import asyncio
import contextlib
import errno
import getpass
import os
import sys
from typing import Any, Literal

from client.api import encode
from client.connection import dial
from client.embedded.options import Server
from platterfs_shared import host
from protocol import fs
from protocol.errors import error_message
from protocol.link import Link
from protocol.schema import Request

PASSWORD_VARIABLE = "PLATTERFS_PASSWORD"
MAX_WAITING = 64
"""Requests that have no answer yet. A server that has stopped must not make them pile up."""

Purpose = Literal["watching", "reading"]


class Upstream:
    def __init__(self, server: Server, uid: int) -> None:
        self.uid = uid
        self._server = server
        self._password: bytes | None = None
        self._links: dict[Purpose, Link] = {}
        self._connecting = asyncio.Lock()
        self._waiting: dict[Purpose, int] = {"watching": 0, "reading": 0}

    async def log_in(self) -> None:
        """The first time, when a password can still be asked for."""
        socket = self._server.reach()
        try:
            await self._connect(socket)
        except OSError as error:
            if error.errno != host.ENOKEY:
                raise
            self._password = encode(_ask_password(self.uid))
            await self._connect(socket)

    async def ask(self, purpose: Purpose, request: Request) -> Any:
        """Raises a ConnectionError while there is no server to be had."""
        if self._waiting[purpose] >= MAX_WAITING:
            raise ConnectionError(errno.EBUSY, "the file-system server is not answering")
        self._waiting[purpose] += 1
        try:
            await self._reconnect_if_lost()
            return await self._links[purpose].send(request)
        finally:
            self._waiting[purpose] -= 1

    def close(self) -> None:
        for link in self._links.values():
            link.close()

    async def _reconnect_if_lost(self) -> None:
        async with self._connecting:
            if any(link.closed.is_set() for link in self._links.values()):
                self.close()
                try:
                    await self._connect(await asyncio.to_thread(self._server.reach))
                except OSError as error:
                    raise ConnectionError(errno.ENOTCONN, error_message(error)) from None

    async def _connect(self, socket: str) -> None:
        """Both at once, since logging in reads the volume, which would show if it came later."""
        links: dict[Purpose, Link] = {}
        with contextlib.ExitStack() as on_failure:
            for purpose in self._waiting:
                link = links[purpose] = await dial(socket)
                on_failure.callback(link.close)
                if await link.send(fs.Whoami()) != self.uid:
                    await self._check_home(link)
                    await link.send(fs.Login(self.uid, self._password))
            on_failure.pop_all()
        self._links = links

    async def _check_home(self, link: Link) -> None:
        """A first login makes the user's home, and the page is to change nothing."""
        try:
            await link.send(fs.Lookup(fs.home_of(self.uid)))
        except FileNotFoundError:
            raise OSError(errno.ENOENT, f"user {self.uid} has no home: log in once first") from None
        except PermissionError:
            pass  # We are logged out, and cannot tell.


def _ask_password(uid: int) -> str:
    if password := os.environ.get(PASSWORD_VARIABLE):
        return password
    if sys.stdin and sys.stdin.isatty():
        with contextlib.suppress(EOFError):
            return getpass.getpass()
    advice = f"start from a terminal, or put it in ${PASSWORD_VARIABLE}"
    raise OSError(host.ENOKEY, f"user {uid} has a password: {advice}")
