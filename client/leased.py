"""An asyncio client that can start the embedded stack, and holds it for as long as it is open."""

import asyncio

from client.api import Client, Path
from client.connection import Connecting, dial
from client.embedded.options import Server
from client.origin import Origin, choose_origin
from protocol.link import Link


class _LeasedClient(Client):
    def __init__(self, link: Link, server: Server) -> None:
        super().__init__(link)
        self._servers = [server]

    async def close(self) -> None:
        await super().close()
        while self._servers:
            await asyncio.to_thread(self._servers.pop().__exit__)


def connect(
    socket: Path | None = None,
    *,
    image: Path | None = None,
    temp: bool = False,
    user: int | None = None,
    password: str | bytes | None = None,
) -> Connecting:
    """Like `platterfs.connect`. Await it, or use it with `async with`."""
    return Connecting(_open(choose_origin(socket, image, temp, user, password)))


async def _open(origin: Origin) -> Client:
    server = Server(origin.where)
    socket = await asyncio.to_thread(server.reach)
    try:
        client = _LeasedClient(await dial(socket), server)
    except BaseException:
        await asyncio.to_thread(server.__exit__)
        raise
    try:
        await origin.enter(client)
    except BaseException:
        await client.close()
        raise
    return client
