"""The calling end of a msgpack connection, for asyncio: many requests may be in flight."""

import asyncio
import socket
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, cast

from protocol.calls import Calls
from protocol.framing import Part
from protocol.receiving import Receiver
from protocol.schema import Request

_JOIN_BYTES = 64 << 10
UNIX_BUFFER_BYTES = 2 << 20


def widen_unix_socket(transport: asyncio.BaseTransport) -> None:
    """Let whole frames wait in the socket, or the two ends of a stream take turns to idle.

    TCP finds its own size. The kernel holds this to its limit, net.core.wmem_max.
    """
    connected = transport.get_extra_info("socket")
    if connected is not None and connected.family == socket.AF_UNIX:
        with suppress(OSError):
            connected.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, UNIX_BUFFER_BYTES)


def write_parts(transport: asyncio.WriteTransport, parts: Sequence[Part]) -> None:
    """Small parts are joined, since the loop sends one buffer at once but queues several."""
    if sum(map(len, parts)) <= _JOIN_BYTES:
        transport.write(b"".join(parts))
    else:
        transport.writelines(parts)


class Link(Receiver):
    """When the connection ends, every unanswered request fails with a ConnectionError."""

    def __init__(self, peer: str) -> None:
        """`peer` names the other end in errors, as in "the disk server"."""
        self._peer = peer
        self._loop = asyncio.get_running_loop()
        self._transport: asyncio.Transport
        self._calls = Calls(peer)
        self._outbox: list[Part] = []
        self.closed = asyncio.Event()

    def send(
        self, request: Request, halt_on: bool | tuple[str, ...] = False
    ) -> asyncio.Future[Any]:
        """Send now, in order, and return the future of the result.

        The caller bounds how many it has in flight. `halt_on` is described in protocol.fs.
        """
        future: asyncio.Future[Any] = self._loop.create_future()
        parts = self._calls.begin(request, future, halt_on)
        if not parts:
            return future
        # A lone request leaves at once. Those behind it share one system call.
        first = not self._outbox
        self._outbox += parts
        if len(self._calls.waiting) == 1:
            self._write_outbox()
        elif first:
            self._loop.call_soon(self._write_outbox)
        return future

    def listen(self, on_notice: Callable[[Any], None]) -> None:
        """Have each notice, which is a message that answers no request, passed to `on_notice`."""
        self._calls.on_notice = on_notice

    def close(self) -> None:
        """Hang up. Requests that are still unanswered may or may not have run."""
        self._fail(f"the connection to {self._peer} is closed")

    def _write_outbox(self) -> None:
        outbox, self._outbox = self._outbox, []
        if not self._transport.is_closing():
            write_parts(self._transport, outbox)

    def _fail(self, cause: str) -> None:
        self._transport.abort()
        self._calls.fail(cause)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        widen_unix_socket(transport)

    def connection_lost(self, exc: Exception | None) -> None:
        self._fail(f"lost the connection to {self._peer}")
        self.closed.set()

    def room(self) -> memoryview | None:
        return self._calls.reader.room()

    def data_received(self, data: Part) -> None:
        self._calls.receive(data)
        if self._calls.failure:
            self._transport.abort()
