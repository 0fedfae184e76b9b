"""The calling end of a msgpack connection: many requests in flight, replies matched by id."""

import asyncio
import errno
import socket
from contextlib import suppress
from typing import Any, cast

from protocol.errors import ProtocolError, error_from_wire
from protocol.framing import MAX_FRAME_BYTES, FrameReader, frame_parts
from protocol.schema import WIRE_NAMES, Request

_JOIN_BYTES = 64 << 10
_UNIX_BUFFER_BYTES = 2 << 20


def widen_unix_socket(transport: asyncio.BaseTransport) -> None:
    """Let whole frames wait in the socket, or the two ends of a stream take turns to idle.

    TCP finds its own size. The kernel holds this to its limit, net.core.wmem_max.
    """
    connected = transport.get_extra_info("socket")
    if connected is not None and connected.family == socket.AF_UNIX:
        with suppress(OSError):
            connected.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _UNIX_BUFFER_BYTES)


def write_parts(transport: asyncio.WriteTransport, parts: list[bytes]) -> None:
    """Small parts are joined, since the loop sends one buffer at once but queues several."""
    if sum(map(len, parts)) <= _JOIN_BYTES:
        transport.write(b"".join(parts))
    else:
        transport.writelines(parts)


class Link(asyncio.Protocol):
    """When the connection ends, every unanswered request fails with a ConnectionError."""

    def __init__(self, peer: str) -> None:
        """`peer` names the other end in errors, as in "the disk server"."""
        self._peer = peer
        self._loop = asyncio.get_running_loop()
        self._transport: asyncio.Transport
        self._reader = FrameReader(requests=False)
        self._waiting: dict[int, asyncio.Future[Any]] = {}
        self._outbox: list[bytes] = []
        self._last_id = 0
        self._failure: str | None = None
        self.closed = asyncio.Event()

    def send(
        self, request: Request, halt_on: bool | tuple[str, ...] = False
    ) -> asyncio.Future[Any]:
        """Send now, in order, and return the future of the result.

        The caller bounds how many it has in flight. `halt_on` is described in protocol.fs.
        """
        future: asyncio.Future[Any] = self._loop.create_future()
        if self._failure is not None:
            future.set_exception(OSError(errno.ECONNRESET, self._failure))
            return future
        self._last_id += 1
        message = (self._last_id, WIRE_NAMES[type(request)], request)
        try:
            parts = frame_parts((*message, halt_on) if halt_on else message, request)
        except OverflowError:
            future.set_exception(OSError(errno.EINVAL, "a number does not fit in 64 bits"))
            return future
        if sum(map(len, parts)) > MAX_FRAME_BYTES:
            future.set_exception(OSError(errno.E2BIG, f"a request is over {MAX_FRAME_BYTES} bytes"))
            return future
        # A lone request leaves at once. Those behind it share one system call.
        first = not self._outbox
        self._outbox += parts
        if not self._waiting:
            self._write_outbox()
        elif first:
            self._loop.call_soon(self._write_outbox)
        self._waiting[self._last_id] = future
        return future

    def close(self) -> None:
        """Hang up. Requests that are still unanswered may or may not have run."""
        self._fail(f"the connection to {self._peer} is closed")

    def _write_outbox(self) -> None:
        outbox, self._outbox = self._outbox, []
        if not self._transport.is_closing():
            write_parts(self._transport, outbox)

    def _fail(self, cause: str) -> None:
        self._failure = self._failure or cause
        self._transport.abort()
        waiting, self._waiting = self._waiting, {}
        for future in waiting.values():
            if not future.done():
                future.set_exception(OSError(errno.ECONNRESET, self._failure))
                future.exception()  # A caller that stops at the first failure owes no more.

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        widen_unix_socket(transport)

    def connection_lost(self, exc: Exception | None) -> None:
        self._fail(f"lost the connection to {self._peer}")
        self.closed.set()

    def data_received(self, data: bytes) -> None:
        self._reader.feed(data)
        try:
            while (reply := self._reader.take()) is not None:
                self._deliver(*reply[:3])
        except ProtocolError as error:
            self._fail(f"{self._peer} does not speak this protocol: {error.strerror}")

    def _deliver(self, request_id: int, error: object, value: object) -> None:
        if request_id == 0:  # The server's last word before it hangs up.
            self._fail(f"{self._peer} hung up: {value}")
            return
        future = self._waiting.pop(request_id, None)
        if future is None or future.done():
            return
        if error is None:
            future.set_result(value)
        else:
            future.set_exception(error_from_wire(str(error), str(value)))
