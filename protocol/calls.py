"""The calling end of a connection, with no I/O: requests become bytes, and bytes become replies.

The asyncio link and the blocking link each put a socket under this.
"""

import errno
from collections.abc import Callable, Generator
from typing import Any, Protocol

from protocol.errors import ProtocolError, error_from_wire
from protocol.framing import MAX_FRAME_BYTES, FrameReader, Part, frame_parts
from protocol.schema import WIRE_NAMES, Request


class Reply(Protocol):
    """A result to come. An asyncio future is one."""

    def __await__(self) -> Generator[Any, None, Any]: ...
    def done(self) -> bool: ...
    def result(self) -> Any: ...
    def exception(self) -> BaseException | None: ...
    def cancel(self) -> bool: ...
    def set_result(self, result: Any, /) -> None: ...
    def set_exception(self, error: BaseException, /) -> None: ...
    def add_done_callback(self, callback: Callable[[Any], object], /) -> None: ...


class Sender(Protocol):
    """Either kind of link. Requests leave in the order in which they are sent."""

    def send(self, request: Request) -> Reply: ...


class Calls:
    """The requests in flight. Once the connection has failed, so does every request."""

    def __init__(self, peer: str) -> None:
        """`peer` names the other end in errors, as in "the disk server"."""
        self.peer = peer
        self.waiting: dict[int, Reply] = {}
        self.failure: str | None = None
        self.on_notice: Callable[[Any], None] | None = None
        """Called with [name, fields] when the other end says something unasked."""
        self.reader = FrameReader(requests=False)
        self._last_id = 0

    def begin(
        self, request: Request, reply: Reply, halt_on: bool | tuple[str, ...] = False
    ) -> list[Part]:
        """The bytes to send. There are none if `reply` has failed already."""
        try:
            parts = self._frame(request, halt_on)
        except OSError as error:
            reply.set_exception(error)
            return []
        self.waiting[self._last_id] = reply
        return parts

    def receive(self, data: Part) -> None:
        """Settle the replies that these bytes complete. The caller then looks at `failure`."""
        self.reader.feed(data)
        try:
            while (message := self.reader.take()) is not None:
                self._deliver(*message[:3])
        except ProtocolError as error:
            self.fail(f"{self.peer} does not speak this protocol: {error.strerror}")

    def fail(self, cause: str) -> None:
        self.failure = self.failure or cause
        waiting, self.waiting = self.waiting, {}
        for reply in waiting.values():
            if not reply.done():
                reply.set_exception(OSError(errno.ECONNRESET, self.failure))
                reply.exception()  # A caller that stops at the first failure owes no more.

    def _frame(self, request: Request, halt_on: bool | tuple[str, ...]) -> list[Part]:
        if self.failure is not None:
            raise OSError(errno.ECONNRESET, self.failure)
        self._last_id += 1
        message = (self._last_id, WIRE_NAMES[type(request)], request)
        try:
            parts = frame_parts((*message, halt_on) if halt_on else message, request)
        except OverflowError:
            raise OSError(errno.EINVAL, "a number does not fit in 64 bits") from None
        if sum(map(len, parts)) > MAX_FRAME_BYTES:
            raise OSError(errno.E2BIG, f"a request is over {MAX_FRAME_BYTES} bytes")
        return parts

    def _deliver(self, request_id: int, error: object, value: object) -> None:
        if request_id == 0 and error is None:
            if self.on_notice:
                self.on_notice(value)
            return
        if request_id == 0:  # The server's last word before it hangs up.
            self.fail(f"{self.peer} hung up: {value}")
            return
        reply = self.waiting.pop(request_id, None)
        if reply is None or reply.done():
            return
        if error is None:
            reply.set_result(value)
            return
        advice = f": {self.peer} is older than this program" if error == "ENOSYS" else ""
        reply.set_exception(error_from_wire(str(error), f"{value}{advice}"))
