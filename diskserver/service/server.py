"""Starting and stopping: bind the ports, open the image, say `ready`, and flush on a signal.

The ports are bound before the image is touched, so a start that fails leaves no new image behind.
"""

import asyncio
import contextlib
import errno
import ipaddress
import logging
import os
import signal
import socket
import ssl
from dataclasses import dataclass
from pathlib import Path

from diskserver.dialects.text import LengthPrefixed, Lines
from diskserver.drive.drive import Drive
from diskserver.drive.head import Timing
from diskserver.drive.trace import Trace
from diskserver.service.connection import Connection, Session
from diskserver.service.host import LOGIN_TIMEOUT_S, Host
from diskserver.service.native import NativeSession
from diskserver.service.nbd import NbdSession
from diskserver.service.text import TextSession
from platterfs_shared.image import DEFAULT_GEOMETRY, geometry_path, history_path, open_image
from platterfs_shared.process.program import EXIT_FAILED
from protocol.disk import PREAMBLE
from protocol.errors import ProtocolError, error_message
from protocol.security import read_secret, server_tls
from protocol.units import Geometry, format_address

_TLS_HANDSHAKE = b"\x16"
_log = logging.getLogger(__name__)


@dataclass
class Settings:
    image: Path
    geometry: Geometry | None
    timing: Timing
    virtual_clock: bool
    host: str
    port: int
    nbd_port: int | None
    secret_file: Path | None
    insecure: bool
    tls_cert: Path | None
    tls_key: Path | None
    scheduler: str
    trace: Path | None
    faults: bool
    info_reply: str


async def serve(settings: Settings) -> int:
    """Run until SIGTERM or SIGINT, and return the exit status. An OSError means no start."""
    stop = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    with contextlib.ExitStack() as held:
        listeners = [held.enter_context(listener) for listener in _bind_all(settings)]
        _check_trace(settings)
        tls = server_tls(settings.tls_cert, settings.tls_key) if settings.tls_cert else None
        secret = read_secret(settings.secret_file, create=True) if settings.secret_file else None
        if settings.geometry or not settings.image.exists():
            settings.timing.check_fits(settings.geometry or DEFAULT_GEOMETRY)
        image = held.enter_context(open_image(settings.image, settings.geometry, create=True))
        settings.timing.check_fits(image.geometry)
        drive = Drive(
            image,
            timing=settings.timing,
            virtual_clock=settings.virtual_clock,
            policy=settings.scheduler,
            trace=Trace(settings.trace, image.geometry) if settings.trace else None,
            faults=settings.faults,
        )
        host = Host(drive, secret, b"Yes " if settings.info_reply == "yes" else b"")
        addresses = [format_address(*listener.getsockname()[:2]) for listener in listeners]
        servers = await _listen(host, tls, *listeners)
        _log.info(
            "serving %s: %s sectors, %s, %s",
            *(image.path, image.geometry, settings.timing, settings.scheduler),
        )
        print("ready", " nbd ".join(addresses), flush=True)
        await stop.wait()
        for server in servers:
            server.close()
        host.hang_up_all("the disk server is stopping")
        try:
            drive.close()
        except OSError as error:
            _log.error("stopped, but %s", error_message(error))
            return EXIT_FAILED
    _log.info("stopped with everything on disk")
    return 0


def _bind_all(settings: Settings) -> list[socket.socket]:
    """The disk's own port, then NBD's if it is asked for."""
    try:
        found = socket.getaddrinfo(settings.host, 0, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError):
        raise OSError(errno.EINVAL, f"cannot find the host {settings.host!r}") from None
    family, _, _, _, address = min(found, key=lambda entry: entry[0])  # IPv4 first.
    if not (ipaddress.ip_address(address[0]).is_loopback or settings.insecure):
        exposed = f"anyone who can reach {settings.host} could read and write the disk"
        if not settings.secret_file:
            raise OSError(errno.EACCES, f"{exposed}: give --secret-file, or --insecure")
        if settings.nbd_port is not None:
            raise OSError(errno.EACCES, f"NBD has no login, so {exposed}: give --insecure")
    listeners = []
    for port in (settings.port, settings.nbd_port):
        if port is not None:
            try:
                listeners.append(socket.create_server((address[0], port), family=family))
            except OSError as error:
                where, cause = format_address(settings.host, port), os.strerror(error.errno or 0)
                raise OSError(error.errno, f"cannot listen on {where}: {cause}") from None
    return listeners


def _check_trace(settings: Settings) -> None:
    """Before any file is made, refuse a trace that cannot be written or would destroy another."""
    if (trace := settings.trace) is None:
        return
    ours = (
        geometry_path(settings.image),
        history_path(settings.image),
        settings.secret_file,
        settings.tls_cert,
        settings.tls_key,
    )
    for path in filter(None, (settings.image, *ours)):
        exist = path.exists() and trace.exists()
        if path.samefile(trace) if exist else os.path.realpath(path) == os.path.realpath(trace):
            raise OSError(errno.EINVAL, f"the trace would overwrite {path}")
    if not trace.parent.is_dir():
        raise OSError(errno.ENOENT, os.strerror(errno.ENOENT), str(trace.parent))


async def _listen(
    host: Host, tls: ssl.SSLContext | None, ours: socket.socket, nbd: socket.socket | None = None
) -> list[asyncio.Server]:
    loop = asyncio.get_running_loop()
    timeout_s = LOGIN_TIMEOUT_S if tls else None
    servers = [
        await loop.create_server(
            lambda: disk_connection(host), sock=ours, ssl=tls, ssl_handshake_timeout=timeout_s
        )
    ]
    if nbd:
        servers.append(await loop.create_server(lambda: nbd_connection(host), sock=nbd))
    return servers


def disk_connection(host: Host) -> Connection:
    return Connection(host, _session_for)


def nbd_connection(host: Host) -> Connection:
    return Connection(host, lambda connection, _: NbdSession(connection), greets=True)


def _session_for(connection: Connection, first_byte: bytes) -> Session:
    if first_byte == PREAMBLE:
        return NativeSession(connection)
    if first_byte == _TLS_HANDSHAKE:
        raise ProtocolError("it speaks TLS, and this server was started without --tls-cert")
    return TextSession(connection, LengthPrefixed() if first_byte == b"\0" else Lines())
