"""The requests that take more than one transaction, or none, and the coroutine for each."""

from collections.abc import Awaitable, Callable
from typing import Any

from fsserver.jobs.cwd_path import find_path
from fsserver.operations import access
from fsserver.service import (
    administration,
    crash,
    locks,
    logins,
    mounts,
    quotas,
    snapshots,
    views,
    watching,
)
from fsserver.service.peer import Peer
from fsserver.service.state import Service
from protocol import fs
from protocol.schema import Request


async def _getcwd(service: Service, peer: Peer, request: fs.Getcwd) -> bytes:
    access.require_login(peer)
    return await find_path(service.volume.store, peer)


PROCEDURES: dict[type[Request], Callable[[Service, Peer, Any], Awaitable[Any]]] = {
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
    fs.Grow: administration.grow,
    fs.GetGeometry: administration.geometry,
    fs.ReadSector: administration.read_sector,
    **quotas.PROCEDURES,
    **snapshots.PROCEDURES,
    **views.PROCEDURES,
    **mounts.PROCEDURES,
    **crash.PROCEDURES,
    **watching.PROCEDURES,
}
IMMEDIATE: dict[type[Request], Callable[[Service, Peer, Any], Any]] = {
    **locks.IMMEDIATE,
    **mounts.IMMEDIATE,
}
"""These need no block, and so are plain functions."""
