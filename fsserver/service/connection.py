"""One client's socket. It takes turns with the others, and costs a bounded amount of memory.

An answer means that the change is made, not that it is durable: for that the client sends Sync.
Requests that cannot run yet stay in the socket, which slows their sender.
"""

import asyncio
import logging
import os
from collections.abc import Callable
from contextlib import suppress
from enum import Enum, auto
from typing import cast

from fsserver.jobs.orphans import free_in_background
from fsserver.service.backlog import MAX_BYTES, Backlog
from fsserver.service.dispatch import Dispatcher, Stop
from fsserver.service.peer import Peer
from fsserver.service.state import Service
from protocol.errors import ProtocolError
from protocol.framing import FrameReader, Part, error_frame
from protocol.link import widen_unix_socket, write_parts
from protocol.receiving import Receiver
from protocol.schema import Request

MAX_QUEUED_BYTES = 1 << 20
"""Past this, a connection that cannot run its requests is not read."""
MAX_UNREAD_NOTICES = 4096
"""Notices cannot be slowed as requests are, so a client that reads none is dropped."""
_STREAM_BYTES = 64 << 10
_STREAK_REQUESTS = 48
"""While a mount only sends small requests behind, they are read in batches, with a rest between.
To be woken for each would cost the mount, and its caller, more than the request does."""

log = logging.getLogger(__name__)


class State(Enum):
    """A connection only ever moves down this list, and may skip some."""

    NEW = auto()
    """It has not been admitted. One that is turned away stays here."""
    OPEN = auto()
    HALF_CLOSED = auto()
    """The client has sent its last request, and is still owed answers."""
    LOST = auto()
    """The socket is gone, but a request may still be running."""
    ENDED = auto()
    """Its session is over."""


class Flow(Enum):
    """Whether its requests may run now."""

    FREE = auto()
    QUEUED = auto()
    """It has had its turn, and the event loop will give it the next."""
    CONGESTED = auto()
    """The client is not reading its answers."""


class Connection(Receiver):
    def __init__(self, service: Service, admit: Callable[["Connection"], Peer]) -> None:
        """`admit` finds out who is calling, or raises an OSError to turn them away."""
        self.transport: asyncio.Transport
        self._service = service
        self._admit = admit
        self._peer: Peer
        self._dispatcher: Dispatcher
        self._reader = FrameReader(requests=True)
        self._state, self._flow = State.NEW, Flow.FREE
        self._unread_notices = 0
        # Of a mount.
        self._socket_copy: int | None = None
        """The transport closes the socket at the first failed write, with requests still in it."""
        self._after_urgent: list[Callable[[], None]] = []

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        try:
            self._peer = self._admit(self)
        except OSError as error:
            self._hang_up(error)
            return
        self._dispatcher = Dispatcher(self._service, self._peer, self._on_late_reply)
        self._peer.notify, self._peer.on_mount = self._notify, self._become_mount
        self._state = State.OPEN
        widen_unix_socket(transport)
        self._service.peers.add(self._peer)

    def room(self) -> memoryview | None:
        return self._reader.room()

    def data_received(self, data: Part) -> None:
        backlog, poller = self._dispatcher.backlog, self._service.poller
        streak = 0 if backlog is None else backlog.streak
        self._reader.feed(data)
        self._take_turn()
        if backlog is None or backlog.streak < _STREAK_REQUESTS:
            poller.extend(len(data))
        elif len(data) < _STREAM_BYTES and not backlog and not self.transport.is_closing():
            self.transport.pause_reading()
            poller.rest(backlog.streak - streak, self._take_turn)

    def eof_received(self) -> bool:
        self._state = State.HALF_CLOSED
        self._take_turn()
        return True  # What it has sent is still answered.

    def pause_writing(self) -> None:
        self._flow = Flow.CONGESTED

    def resume_writing(self) -> None:
        self._queue_for_turn()

    def connection_lost(self, exc: Exception | None) -> None:
        if self._state is not State.NEW:
            self._state = State.LOST
            if self._service.delegation.holder is self._peer:
                self._service.delegation.take_from(self._peer)
            if self._socket_copy is not None:
                os.close(self._socket_copy)
                self._socket_copy = None
            self._end_session_if_idle()

    def _become_mount(self) -> None:
        self._socket_copy = os.dup(self.transport.get_extra_info("socket").fileno())
        self._dispatcher.backlog, self._peer.finish_behind = Backlog(), self._finish_behind

    def _finish_behind(self, then: Callable[[], None]) -> None:
        backlog = self._dispatcher.backlog
        assert backlog is not None
        with suppress(OSError):
            while self._socket_copy is not None and len(self._reader) < MAX_BYTES:
                if not (data := os.read(self._socket_copy, MAX_QUEUED_BYTES)):
                    break
                self._reader.feed(data)
        try:
            backlog.fill(self._reader, all_of_it=True)
        except ProtocolError:
            self.transport.abort()
        backlog.hurry()
        self._after_urgent.append(then)
        self._on_late_reply()

    def _run_urgent(self, backlog: Backlog) -> None:
        """Even if the client is gone, reads no answers, or waits for some slow request."""
        dispatcher = self._dispatcher
        while not (dispatcher.is_running_behind or dispatcher.is_at_gate):
            if queued := backlog.take(in_order=True, only_urgent=True):
                with suppress(ProtocolError):
                    dispatcher.start(queued.whole(), queued)
                continue
            finished, self._after_urgent = self._after_urgent, []
            for then in finished:
                then()
            return

    def _notify(self, notice: Request) -> None:
        self._unread_notices = self._unread_notices + 1 if self._flow is Flow.CONGESTED else 0
        if self._unread_notices > MAX_UNREAD_NOTICES:
            self.transport.abort()
        else:
            self._dispatcher.notify(notice)

    def _on_late_reply(self) -> None:
        if self._after_urgent and (backlog := self._dispatcher.backlog) is not None:
            self._run_urgent(backlog)
        if self._state is State.LOST:
            self._end_session_if_idle()
        else:
            self._take_turn()

    def _end_session_if_idle(self) -> None:
        if self._state is State.LOST and not self._dispatcher.is_busy:
            self._state = State.ENDED
            self._service.when_unpaused(self._end_session)

    def _end_session(self) -> None:
        self._service.peers.discard(self._peer)
        self._peer.end_lab()
        self._service.delegation.end(self._peer)
        self._service.delegation.mounts.discard(self._peer)
        for reset in self._peer.resets:
            reset.set()
        self._peer.notify = self._peer.job = self._peer.on_mount = self._peer.finish_behind = None
        if orphans := self._peer.become(None, None):
            free_in_background(self._service.volume.store, orphans)

    def _queue_for_turn(self) -> None:
        self._flow = Flow.QUEUED
        asyncio.get_running_loop().call_soon(self._service.when_unpaused, self._on_turn)

    def _on_turn(self) -> None:
        if self._flow is Flow.QUEUED:
            self._flow = Flow.FREE
            self._take_turn()

    def _take_turn(self) -> None:
        if self.transport.is_closing():
            return
        try:
            drained = self._flow is Flow.FREE and self._run_requests()
        except ProtocolError as error:
            log.warning("dropping a client: %s", error.strerror)
            self._send_replies()
            self._hang_up(error)
            return
        self._send_replies()
        if self._state is State.HALF_CLOSED:
            if drained and not (self._dispatcher.pending_syncs or self._dispatcher.is_busy):
                self.transport.close()
        elif drained or len(self._reader) < MAX_QUEUED_BYTES:
            self.transport.resume_reading()
        else:
            self.transport.pause_reading()

    def _run_requests(self) -> bool:
        """Returns whether it ran out of whole requests."""
        stop = self._dispatcher.run_turn(self._reader)
        if stop is Stop.TURN_IS_OVER:
            self._queue_for_turn()
        return stop is Stop.DRAINED

    def _send_replies(self) -> None:
        if replies := self._dispatcher.take_replies():
            write_parts(self.transport, replies)

    def _hang_up(self, error: OSError) -> None:
        self.transport.write(error_frame(0, error))
        self.transport.close()
