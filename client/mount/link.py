"""The mount's connection to the server. Unlike other links, it tells when a request has left.

That matters for a request that is sent behind. Once it is in the socket the server will run it,
even if the mount is stopped or killed the next moment.
"""

import contextlib
import errno
import socket
from collections import deque
from collections.abc import Callable
from typing import Any, Final

from client.connection import SERVER, short_path, unreachable
from client.mount.loop import Loop, Reply
from protocol.errors import ProtocolError, error_from_wire
from protocol.framing import FrameReader, Part, frame_parts
from protocol.link import UNIX_BUFFER_BYTES
from protocol.schema import WIRE_NAMES, Request

_RECEIVE_BYTES: Final = 256 << 10
_MAX_KEPT_BACK: Final = 16


class Link:
    """When the connection ends, every unanswered request fails with ENOTCONN."""

    def __init__(self, loop: Loop) -> None:
        """It starts out closed."""
        self.is_open = False
        self.heard = False
        """Set whenever bytes arrive."""
        self.last_id = 0
        self.waiting: dict[int, Reply] = {}
        self.outbox: deque[Part] = deque()
        """What the socket has had no room for yet."""
        self.on_notice: Callable[[str], None] = _ignore
        self.on_answer: Callable[[int, OSError | None], None] = _ignore
        """Called for an answer that no Reply waits for."""
        self.on_loss: Callable[[], None] = _ignore
        self._kept_back: list[Part] = []
        self._loop = loop
        self._socket: socket.socket
        self._reader = FrameReader(requests=False)
        self._emptied: Reply | None = None

    def connect(self, path: str) -> None:
        self._socket = socket.socket(socket.AF_UNIX)
        self._socket.setblocking(False)
        try:
            self._socket.connect(short_path(path))
        except OSError as error:
            self._socket.close()
            raise unreachable(path, error) from None
        with contextlib.suppress(OSError):
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, UNIX_BUFFER_BYTES)
        self._reader, self.is_open = FrameReader(requests=False), True
        self._loop.watch(self._socket.fileno(), self._transfer)

    def call(self, request: Request, order: int | None = None) -> Reply:
        reply = Reply()
        if self.is_open:
            self.waiting[self.send(request, order)] = reply
        else:
            reply.settle(None, not_connected())
        return reply

    def send(self, request: Request, order: int | None = None, with_next: bool = False) -> int:
        """Returns the request's id. `order` is its fifth element: see docs/fs-protocol.md.

        `with_next` keeps it back to share the next one's system call.
        """
        self.last_id += 1
        if not self.is_open:
            return self.last_id
        name = WIRE_NAMES[type(request)]
        if order is None:
            parts = frame_parts((self.last_id, name, request), request)
        else:
            parts = frame_parts((self.last_id, name, request, None, order), request)
        if self._kept_back:
            parts, self._kept_back = self._kept_back + parts, []
        if with_next and len(parts) < _MAX_KEPT_BACK:
            self._kept_back = parts
            return self.last_id
        was_empty = not self.outbox
        self.outbox.append(parts[0] if len(parts) == 1 else b"".join(parts))
        if was_empty:
            self._write()
            if self.outbox:
                self._loop.watch(self._socket.fileno(), self._transfer, writing=True)
        return self.last_id

    def emptied(self) -> Reply:
        """For when the outbox is not empty. It is settled once it is, or the link has ended."""
        self._emptied = self._emptied or Reply()
        return self._emptied

    def close(self) -> None:
        if not self.is_open:
            return
        self.is_open = False
        self._loop.unwatch(self._socket.fileno())
        self._socket.close()
        self.outbox.clear()
        self._kept_back = []
        waiting, self.waiting = self.waiting, {}
        self.on_loss()
        for reply in waiting.values():
            reply.settle(None, not_connected())
        self._note_emptied()

    def _write(self) -> None:
        outbox = self.outbox
        try:
            while outbox:
                sent = self._socket.send(outbox[0])
                if sent < len(outbox[0]):
                    outbox[0] = memoryview(outbox[0])[sent:]
                    return
                outbox.popleft()
        except OSError:
            pass  # It is full, or else the next read finds that the connection has ended.

    def _transfer(self) -> None:
        if self.outbox:
            self._write()
            if not self.outbox:
                self._loop.watch(self._socket.fileno(), self._transfer)
                self._note_emptied()
        reader, room = self._reader, self._reader.room()
        data: Part
        try:
            if room is None:
                data = self._socket.recv(_RECEIVE_BYTES)
            else:
                data = room[: self._socket.recv_into(room)]
        except BlockingIOError:
            return
        except OSError:
            data = b""
        self.heard = True
        reader.feed(data)
        try:
            while self.is_open and (message := reader.take()) is not None:
                self._deliver(message[0], message[1], message[2])
        except ProtocolError:
            data = b""
        if not data:
            self.close()

    def _deliver(self, request_id: int, error_name: object, value: Any) -> None:
        error = None
        if error_name is not None:
            advice = f": {SERVER} is older than this program" if error_name == "ENOSYS" else ""
            error = error_from_wire(str(error_name), f"{value}{advice}")
        if request_id:
            reply = self.waiting.pop(request_id, None)
            if reply is None:
                self.on_answer(request_id, error)
            else:
                self._loop.stay_awake()
                reply.settle(value, error)
        elif error is None:
            self.on_notice(value[0])
        else:  # The server's last word.
            for reply in list(self.waiting.values()):
                reply.settle(None, OSError(errno.ENOTCONN, f"{SERVER} hung up: {value}"))
            self.close()

    def _note_emptied(self) -> None:
        emptied, self._emptied = self._emptied, None
        if emptied:
            emptied.settle()


def not_connected() -> OSError:
    return OSError(errno.ENOTCONN, f"lost the connection to {SERVER}")


def _ignore(*_: object) -> None:
    pass
