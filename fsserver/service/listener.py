"""The Unix socket: one server to a path, and the operating-system user behind each connection."""

import asyncio
import contextlib
import errno
import fcntl
import os
import socket
import stat
import weakref
from collections.abc import AsyncIterator, Iterator
from pathlib import Path

from fsserver.service.connection import Connection
from fsserver.service.peer import Peer
from fsserver.service.state import Service
from platterfs_shared import host

MAX_CONNECTIONS = 512
MAX_CONNECTIONS_PER_STRANGER = 32
"""For each operating-system user other than root and the server's own."""


@contextlib.contextmanager
def claim_socket(path: Path, mode: int) -> Iterator[socket.socket]:
    """Bind the path, in place of a stale socket but never of a live one, or of another file."""
    if len(bytes(path)) > host.MAX_SOCKET_PATH_BYTES:
        cause = f"a socket's path may have at most {host.MAX_SOCKET_PATH_BYTES} bytes"
        raise OSError(errno.ENAMETOOLONG, cause, str(path))
    with _lock(path), socket.socket(socket.AF_UNIX) as bound:
        with contextlib.suppress(FileNotFoundError):
            if not stat.S_ISSOCK(path.lstat().st_mode):
                raise OSError(errno.EEXIST, "it exists and is not a socket", str(path))
            with socket.socket(socket.AF_UNIX) as probe:
                probe.setblocking(False)
                if probe.connect_ex(str(path)) in (0, errno.EAGAIN):
                    raise _in_use(path)
            path.unlink()
        bound.bind(str(path))
        try:
            path.chmod(mode)  # Nobody can connect before `listen`.
            yield bound
        finally:
            path.unlink(missing_ok=True)


@contextlib.contextmanager
def _lock(path: Path) -> Iterator[None]:
    lock_path = Path(f"{path}.lock")
    while True:
        try:
            fd = os.open(lock_path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600)
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(path)) from None
        with open(fd) as lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise _in_use(path) from None
            if os.fstat(fd).st_nlink:  # Otherwise its last holder removed it as we opened it.
                try:
                    yield
                finally:
                    lock_path.unlink(missing_ok=True)
                return


def _in_use(path: Path) -> OSError:
    return OSError(errno.EADDRINUSE, "another server is using this socket", str(path))


@contextlib.asynccontextmanager
async def serving(service: Service, bound: socket.socket) -> AsyncIterator[None]:
    """Accept clients until the block ends. Then stop with everything on the disk."""
    connections: weakref.WeakSet[Connection] = weakref.WeakSet()

    def admit(connection: Connection) -> Peer:
        os_uid = host.peer_uid(connection.transport.get_extra_info("socket"))
        trusted = os_uid in (0, os.geteuid())
        theirs = sum(peer.os_uid == os_uid for peer in service.peers)
        if len(service.peers) >= MAX_CONNECTIONS:
            raise OSError(errno.EMFILE, f"the server already has {MAX_CONNECTIONS} connections")
        if not trusted and theirs >= MAX_CONNECTIONS_PER_STRANGER:
            raise OSError(errno.EMFILE, f"system user {os_uid} already has {theirs} connections")
        connections.add(connection)
        return Peer(service.open_files, os_uid, trusted=trusted)

    server = await asyncio.get_running_loop().create_unix_server(
        lambda: Connection(service, admit), sock=bound.dup(), backlog=MAX_CONNECTIONS
    )
    try:
        yield
    finally:
        server.close()
        try:
            await service.close()
        finally:
            for connection in list(connections):
                connection.transport.abort()
