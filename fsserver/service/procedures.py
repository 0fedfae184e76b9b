"""The requests that take more than one transaction, or none, and the coroutine for each."""

from collections.abc import Awaitable, Callable
from typing import Any

from fsserver.operations import access, cwd
from fsserver.service import administration, logins, views
from fsserver.service.state import Peer
from protocol import fs
from protocol.schema import Request


async def _getcwd(peer: Peer, request: fs.Getcwd) -> bytes:
    access.require_login(peer)
    return await cwd.find_path(peer.service.volume.store, peer)


PROCEDURES: dict[type[Request], Callable[[Peer, Any], Awaitable[Any]]] = {
    fs.Hello: logins.hello,
    fs.Login: logins.login,
    fs.Logout: logins.logout,
    fs.Whoami: logins.whoami,
    fs.Passwd: logins.passwd,
    fs.Getcwd: _getcwd,
    fs.Sync: administration.sync,
    fs.DropCaches: administration.drop_caches,
    fs.Stats: administration.stats,
    fs.Format: administration.format_disk,
    fs.GetGeometry: administration.geometry,
    fs.ReadSector: administration.read_sector,
    **views.PROCEDURES,
}
