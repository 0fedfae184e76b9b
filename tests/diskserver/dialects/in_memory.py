"""The whole disk server behind a transport that is only a buffer, for properties and fuzzing."""

import asyncio
import os
import socket
import tempfile
from pathlib import Path

from diskserver.drive.drive import Drive
from diskserver.drive.head import Timing
from diskserver.service.connection import Connection
from diskserver.service.host import Host
from diskserver.service.server import disk_connection, nbd_connection
from platterfs_shared.image import Image
from protocol.units import Geometry

GEOMETRY = Geometry(12, 5)


class _Buffer(asyncio.Transport):
    def __init__(self, connection: Connection, unused_socket):
        super().__init__({"peername": ("127.0.0.1", 1), "socket": unused_socket})
        self.sent, self.paused, self.closed = bytearray(), False, False
        self._connection = connection

    def write(self, data):
        self.sent += data

    def is_closing(self):
        return self.closed

    def pause_reading(self):
        self.paused = True

    def resume_reading(self):
        self.paused = False

    def close(self):
        if not self.closed:
            self.closed = True
            asyncio.get_running_loop().call_soon(self._connection.connection_lost, None)

    abort = close


def converse(chunks, *, nbd=False, secret=None, delay_us=0):
    """Send the chunks to a blank disk, then half-close. Returns the answers and the image."""
    return asyncio.run(_converse(chunks, nbd, secret, delay_us))


async def _converse(chunks, nbd, secret, delay_us):
    bugs = []
    asyncio.get_running_loop().set_exception_handler(lambda _, context: bugs.append(context))
    with (
        tempfile.TemporaryDirectory() as notes,  # A disk that grows writes down its geometry.
        Image(Path(notes, "memory"), os.memfd_create("disk"), GEOMETRY) as image,
        socket.socket() as unused,
    ):
        os.ftruncate(image.fd, GEOMETRY.size_bytes)
        drive = Drive(image, timing=Timing(delay_us), faults=bool(delay_us))
        connection = (nbd_connection if nbd else disk_connection)(Host(drive, secret, b""))
        transport = _Buffer(connection, unused)
        connection.connection_made(transport)
        async with asyncio.timeout(10):
            for chunk in [*filter(None, chunks), None]:
                while transport.paused and not (transport.closed or bugs):
                    await asyncio.sleep(0)
                if transport.closed:
                    break
                if chunk:
                    connection.data_received(chunk)
                elif not connection.eof_received():
                    transport.close()
            while not (transport.closed or bugs):
                await asyncio.sleep(0)
        drive.close()
        assert not bugs, bugs
        return bytes(transport.sent), os.pread(image.fd, GEOMETRY.size_bytes + 1, 0)
