"""Reach a file-system server. A link is handed out only after the server has answered Hello."""

import asyncio
import errno
import os
from collections.abc import Coroutine, Generator
from typing import Any

from client.api import Client, Path
from protocol import fs
from protocol.errors import error_message, printable
from protocol.link import Link

SOCKET_VARIABLE = "PLATTERFS_SOCKET"
HELLO_TIMEOUT_S = 30
SERVER = "the file-system server"
_SAFE_PATH_BYTES = 103


class Connecting(Coroutine[Any, Any, Client]):
    """What `connect` returns: await it, or use it with `async with`."""

    def __init__(self, steps: Coroutine[Any, Any, Client]) -> None:
        self._steps = steps

    def __await__(self) -> Generator[Any, None, Client]:
        return self._steps.__await__()

    def send(self, value: Any) -> Any:
        return self._steps.send(value)

    def throw(self, *error: Any) -> Any:
        return self._steps.throw(*error)

    def close(self) -> None:
        self._steps.close()

    async def __aenter__(self) -> Client:
        self._client = await self
        return self._client

    async def __aexit__(self, *_: object) -> None:
        await self._client.close()


def connect(socket: Path | None = None) -> Connecting:
    """Connect to the file-system server at `socket`, by default $PLATTERFS_SOCKET."""
    return Connecting(_open(socket))


async def _open(socket: Path | None) -> Client:
    socket = socket or os.environ.get(SOCKET_VARIABLE)
    if not socket:
        raise OSError(errno.EINVAL, f"name the server's socket, or set ${SOCKET_VARIABLE}")
    return Client(await dial(os.fsdecode(socket)))


async def dial(socket: str) -> Link:
    """A link that has said Hello, for code that sends raw requests. `Client(link)` can share it."""
    loop = asyncio.get_running_loop()
    try:
        _, link = await loop.create_unix_connection(lambda: Link(SERVER), short_path(socket))
    except OSError as error:
        raise unreachable(socket, error) from None
    try:
        async with asyncio.timeout(HELLO_TIMEOUT_S):
            await link.send(fs.HELLO)
    except BaseException as error:
        link.close()
        if isinstance(error, TimeoutError):
            raise no_answer(socket) from None
        raise
    return link


def short_path(socket: str) -> str:
    """A socket's path may have only about 100 bytes, so a longer one is named from here."""
    return os.path.relpath(socket) if len(os.fsencode(socket)) > _SAFE_PATH_BYTES else socket


def unreachable(socket: str, error: OSError) -> OSError:
    cause = os.strerror(error.errno).lower() if error.errno else error_message(error)
    message = f"cannot reach a file-system server at {printable(socket)}: {cause}"
    return OSError(error.errno or errno.ENAMETOOLONG, message)


def no_answer(socket: str) -> OSError:
    message = f"{printable(socket)} gave no answer in {HELLO_TIMEOUT_S} seconds"
    return OSError(errno.ETIMEDOUT, message)
