"""One client's socket, whatever it speaks: fair turns, back-pressure and a bounded memory.

A connection is read only while its session could act on what arrives. So a client that sends too
far ahead, or never reads its answers, stalls itself and nobody else.
"""

import asyncio
import logging
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from enum import IntEnum, auto
from typing import Any, cast

from diskserver.drive.request import CHANGES, DiskRequest, Range, Verb
from diskserver.service.host import LOGIN_TIMEOUT_S, MAX_CONNECTIONS, Host
from protocol.disk import MAX_IN_FLIGHT, MAX_IN_FLIGHT_BYTES
from protocol.errors import ProtocolError, error_message
from protocol.framing import Part
from protocol.link import write_parts
from protocol.liveness import keep_alive
from protocol.receiving import Receiver
from protocol.units import format_address

REQUESTS_PER_TURN = 128
MAX_LOGGED_REFUSALS = 100
_SEND_BYTES = 256 << 10
"""Answers are gathered into one system call until they reach this size."""

_log = logging.getLogger(__name__)


class State(IntEnum):
    """A connection only ever moves down this list, and may skip some."""

    OPEN = auto()
    HALF_CLOSED = auto()
    """The client has sent its last request. Its dialect decides what is still served."""
    LEAVING = auto()
    """No more requests are started. Those in flight are still answered."""
    CLOSED = auto()


class Session(ABC):
    """What one wire protocol makes of a connection."""

    dialect: str
    max_in_flight = MAX_IN_FLIGHT
    feed: Callable[[Any], None]
    """Keeps bytes that have arrived."""

    def room(self) -> memoryview | None:
        """As `FrameReader.room`, in a dialect that has frames."""
        return None

    @abstractmethod
    def step(self) -> bool:
        """Start the next request if all of it is here, and return whether another may be.

        A ProtocolError ends the connection.
        """

    @abstractmethod
    def answer(self, tag: Any, outcome: Sequence[bytes] | OSError) -> None:
        """Send the outcome of a request that went to the drive."""

    @abstractmethod
    def finish(self) -> None:
        """The client will send no more, but may still be reading."""

    @abstractmethod
    def farewell(self, error: OSError) -> None:
        """Say why we are hanging up, if the protocol has a way."""


class Connection(Receiver):
    def __init__(
        self,
        host: Host,
        open_session: Callable[["Connection", bytes], Session],
        *,
        greets: bool = False,
    ) -> None:
        """`open_session` is given the client's first byte, or none if the server `greets` first."""
        self._greets = greets
        self.host = host
        self.name = ""
        self.in_flight = 0
        self._in_flight_bytes = 0
        self._open_session = open_session
        self._session: Session | None = None
        self._loop = asyncio.get_running_loop()
        self._outbox: list[Part] = []
        self._outbox_bytes = 0
        self._refusals = 0
        self._login_timer: asyncio.TimerHandle | None = None
        self._state = State.OPEN
        self._reading = self._writable = True
        """Back-pressure, in each direction."""
        self._pumping = False

    # What sessions use

    def submit(
        self,
        tag: Any,
        operation: Verb,
        ranges: Sequence[Range] = (),
        data: Sequence[bytes] = (),
        size_bytes: int = 0,
    ) -> None:
        """Queue a request, whose outcome goes to the session's `answer` along with `tag`."""
        if operation in CHANGES:
            self.host.admit_write(self.name)
        self.in_flight += 1
        self._in_flight_bytes += size_bytes
        request = DiskRequest(operation, ranges, data, self.name, self._done, tag, size_bytes)
        self.host.drive.submit(request)

    def send(self, data: Part) -> None:
        self._outbox.append(data)
        self._outbox_bytes += len(data)
        if self._outbox_bytes >= _SEND_BYTES:
            self._write_outbox()

    def refused(self, error: OSError) -> None:
        """Log a refusal. One client cannot flood the log."""
        self._refusals += 1
        if self._refusals <= MAX_LOGGED_REFUSALS:
            _log.warning("%s refused: %s", self.name, error_message(error))

    def logged_in(self) -> None:
        if self._login_timer:
            self._login_timer.cancel()

    def leave(self) -> None:
        """Take no more requests, and close once those in flight are answered."""
        self._state = max(self._state, State.LEAVING)

    def close(self) -> None:
        """Close once the socket has sent what it holds. Requests not yet served never will be."""
        self._release()
        self.transport.close()

    def hang_up(self, error: OSError) -> None:
        """Say why, and close without waiting for the client to read."""
        if self._session and self._state is not State.CLOSED:
            _log.warning("%s dropped: %s", self.name, error_message(error))
            self._session.farewell(error)
            self._write_outbox()
        self._release()
        self.transport.abort()

    def pump(self) -> None:
        """Start the requests that have arrived, as far as the limits allow, and send answers."""
        session = self._session
        if self._pumping or self._state is State.CLOSED or session is None:
            return
        self._pumping, more, turns = True, True, REQUESTS_PER_TURN
        try:
            while (
                more
                and turns
                and self._writable
                and self._state < State.LEAVING
                and self.in_flight < session.max_in_flight
                and self._in_flight_bytes < MAX_IN_FLIGHT_BYTES
            ):
                more = session.step()
                turns -= 1
        except ProtocolError as error:
            self.hang_up(error)
            return
        except Exception as error:  # A bug. Left open, the connection could keep the disk.
            self.hang_up(ProtocolError(f"internal error: {error!r}"))
            return
        self._write_outbox()
        self._pumping = False
        if more or self._state is not State.OPEN or not self._reading:
            self._steer(more, used_its_turn=not turns)

    def _steer(self, more: bool, *, used_its_turn: bool) -> None:
        """Close when all is done, and read only when there is nothing else to act on."""
        if self._state >= State.LEAVING or (self._state is State.HALF_CLOSED and not more):
            if self._writable and not self.in_flight:
                self.close()
            return
        if used_its_turn:
            self._loop.call_soon(self.pump)
        if self._reading == more and self._state is State.OPEN:
            self._reading = not more
            (self.transport.pause_reading if more else self.transport.resume_reading)()

    def _done(self, request: DiskRequest, outcome: Sequence[bytes] | OSError) -> None:
        self.in_flight -= 1
        self._in_flight_bytes -= request.size_bytes
        if self._session and self._state is not State.CLOSED:
            self._session.answer(request.tag, outcome)
            if not self._pumping:
                self.pump()

    def _write_outbox(self) -> None:
        outbox, self._outbox, self._outbox_bytes = self._outbox, [], 0
        if self.transport.is_closing():
            self.leave()
        elif outbox:
            write_parts(self.transport, outbox)

    def _release(self) -> None:
        if self._state is not State.CLOSED:
            self._state = State.CLOSED
            self.logged_in()
            self.host.release(self.name)

    # What the event loop calls

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        if not (peer := transport.get_extra_info("peername")):
            self._state = State.CLOSED
            self.transport.abort()
            return
        self.name = self.host.enter(format_address(*peer[:2]), self.hang_up)
        keep_alive(transport)
        self._login_timer = self._loop.call_later(LOGIN_TIMEOUT_S, self._login_expired)
        if self._greets:
            self._start(b"")
            self.pump()

    def _login_expired(self) -> None:
        # Someone at `nc` may think for long before the first line, where nobody has to log in.
        if self._session or self.host.secret or self.host.is_full():
            self.hang_up(ProtocolError(f"it did not log in within {LOGIN_TIMEOUT_S} s"))

    def _start(self, first_byte: bytes) -> None:
        """Open the session. Until then nothing is logged, so that a health check is silent."""
        try:
            self._session = self._open_session(self, first_byte)
        except ProtocolError as error:
            self.refused(error)
            self.hang_up(error)
            return
        if self.host.is_full():
            self.hang_up(ProtocolError(f"the limit of {MAX_CONNECTIONS} connections is reached"))
        else:
            _log.info("%s connected (%s)", self.name, self._session.dialect)

    def room(self) -> memoryview | None:
        return self._session.room() if self._session and self._state < State.LEAVING else None

    def data_received(self, data: Part) -> None:
        if self._session is None:
            self._start(bytes(data[:1]))
        if self._session and self._state < State.LEAVING:
            self._session.feed(data)
            self.pump()
            self.host.poller.extend(len(data))

    def eof_received(self) -> bool:
        if self._session is None or self.transport.get_extra_info("sslcontext"):
            return False
        self._state = max(self._state, State.HALF_CLOSED)
        self._session.finish()
        self.pump()
        return True

    def pause_writing(self) -> None:
        self._writable = False

    def resume_writing(self) -> None:
        self._writable = True
        self._loop.call_soon(self.pump)

    def connection_lost(self, exc: Exception | None) -> None:
        self._release()
        if self._session:
            unlogged = self._refusals - MAX_LOGGED_REFUSALS
            more = f", after {unlogged} more refusals" if unlogged > 0 else ""
            _log.info("%s left%s", self.name, more)
        self._session = None
