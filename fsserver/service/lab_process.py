"""The process that holds a crash lab's scratch volume, and what the server may say to it.

Recovering and checking a volume takes long stretches of the processor. In a process of its own that
holds up no client, and it has no way to reach the real disk.
"""

import asyncio
import errno
import socket
import subprocess
import sys
from typing import Any, NamedTuple

from protocol.link import Link
from protocol.schema import U63, Catalog, Request

CATALOG = Catalog()


@CATALOG.request("load")
class Load(NamedTuple):
    """Take these blocks, each with its number."""

    blocks: tuple[tuple[U63, bytes], ...]


@CATALOG.request("start")
class Start(NamedTuple):
    """Open the volume that has been loaded, as the superuser in this working directory."""

    geometry: tuple[U63, U63]
    journal: bool
    first_fit: bool
    cwd: tuple[U63, ...] | None
    cwd_path: bytes


@CATALOG.request("run")
class Run(NamedTuple):
    """As protocol.views.CrashSend."""

    frame: bytes


@CATALOG.request("judge")
class Judge(NamedTuple):
    """As protocol.views.CrashJudge."""


class LabProcess:
    """It ends by itself if the server does, since its socket then closes."""

    def __init__(self) -> None:
        self._link = Link("the crash lab's process")
        self._socket, theirs = socket.socketpair()
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", "fsserver.lab"],
                stdin=theirs.fileno(),
                stdout=subprocess.DEVNULL,
                start_new_session=True,
            )

    async def connect(self) -> None:
        loop = asyncio.get_running_loop()
        await loop.create_unix_connection(lambda: self._link, sock=self._socket)

    async def ask(self, request: Request) -> Any:
        try:
            return await self._link.send(request)
        except ConnectionError:  # A client would take that for the loss of its own connection.
            raise OSError(errno.EIO, "the crash lab's process has ended") from None

    def end(self) -> None:
        self._process.kill()
        asyncio.get_running_loop().run_in_executor(None, self._process.wait)
