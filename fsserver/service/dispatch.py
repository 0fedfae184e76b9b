"""From one client's messages to their replies. No I/O happens here.

Requests run in order. One whose blocks are cached is answered on the spot. One that has to wait
becomes a task, and no later request starts until it is answered. A Sync, and a Lock that waits,
hold nothing up. Nor does a mount's request on a file, unless it was sent behind.
"""

import asyncio
import errno
import logging
import os
import time
from collections.abc import Awaitable, Callable
from enum import Enum, auto
from functools import partial
from typing import Any, Final

from fsserver.operations.table import OPERATIONS
from fsserver.service import views
from fsserver.service.backlog import Backlog, Queued
from fsserver.service.locks import Deferred
from fsserver.service.older_views import with_older_kinds
from fsserver.service.peer import Peer
from fsserver.service.procedures import IMMEDIATE, PROCEDURES
from fsserver.service.state import Service
from fsserver.volume import Pending
from protocol import fs, mounts
from protocol.errors import ProtocolError, error_name
from protocol.framing import FrameReader, Part, error_frame, frame, frame_parts, notice_frame
from protocol.schema import Request

MAX_PENDING_SYNCS: Final = 256
MAX_RUNNING: Final = 32
"""The requests of one mount that may wait for the disk at once."""
_TURN_S: Final = 0.002
_TURN_REPLY_BYTES: Final = 256 << 10
"""After this much, the other connections get a turn."""

log = logging.getLogger(__name__)


class Stop(Enum):
    """Why a connection has stopped starting requests."""

    DRAINED = auto()
    """No whole request is left."""
    BLOCKED = auto()
    """The next has to wait for an earlier one."""
    TURN_IS_OVER = auto()


class Dispatcher:
    def __init__(self, service: Service, peer: Peer, on_late_reply: Callable[[], None]) -> None:
        """`on_late_reply` is called when something is added to `replies` outside `start`."""
        self.replies: list[Part] = []
        self.reply_bytes = 0
        self.backlog: Backlog | None = None
        """Only a mount has one."""
        self.is_at_gate = False
        """Whether a request is waiting for another client to give the delegation back."""
        self.is_running_behind = False
        """Whether a request that was sent behind is waiting for the disk."""
        self.pending_syncs = 0
        self._service, self._peer, self._on_late_reply = service, peer, on_late_reply
        self._halted = False
        self._blocking = 0

    @property
    def is_waiting(self) -> bool:
        """Whether the next request in order has to wait for an earlier one."""
        return self._blocking > 0 or self.is_at_gate

    @property
    def has_room(self) -> bool:
        return self.pending_syncs < MAX_PENDING_SYNCS and self._peer.running < MAX_RUNNING

    @property
    def can_start(self) -> bool:
        return not self.is_waiting and self.has_room

    @property
    def is_busy(self) -> bool:
        """Whether a request that needs the session has started, and is not yet answered."""
        return self._peer.running > 0

    def take_replies(self) -> list[Part]:
        replies, self.replies, self.reply_bytes = self.replies, [], 0
        return replies

    def run_turn(self, reader: FrameReader) -> Stop:
        """Start what has arrived. Raises a ProtocolError if the connection has to end."""
        turn_ends = time.monotonic() + _TURN_S
        while self.can_start or self._may_overtake():
            had_enough = self.reply_bytes > _TURN_REPLY_BYTES or time.monotonic() > turn_ends
            if had_enough or self._service.paused:
                return Stop.TURN_IS_OVER
            if (backlog := self.backlog) is not None:
                backlog.fill(reader)
                queued = backlog.take(in_order=self.can_start, only_urgent=False)
                if queued is None:
                    return Stop.BLOCKED if backlog else Stop.DRAINED
                self.start(queued.whole(), queued)
            elif (message := reader.take()) is None:
                return Stop.DRAINED
            else:
                self.start(message)
        return Stop.BLOCKED

    def _may_overtake(self) -> bool:
        return self.backlog is not None and self.has_room and not self.is_at_gate

    def start(self, message: tuple[Any, ...], queued: Queued | None = None) -> None:
        """`queued` comes with a mount's. Raises a ProtocolError if the connection has to end."""
        request_id: int = message[0]
        halt_on = message[3] if len(message) > 3 else None
        if not request_id:
            raise ProtocolError("the id 0 is the server's own")
        delegation = self._service.delegation
        if delegation.mounts and not delegation.admits(self._peer, message[1]):
            self._wait_at_gate(message, queued)
            return
        ids = [request_id] if queued is None else [*queued.joined_ids, request_id]
        behind_ns = 0 if queued is None else queued.behind_ns
        try:
            if len(message) > 3:
                _check_halt_on(message)
            if behind_ns and message[1] not in mounts.MAY_GO_BEHIND:
                raise OSError(errno.EINVAL, "that kind of request cannot be sent behind")
            request = fs.CATALOG.parse(message[1], message[2])
            outcome = self._run(request, behind_ns)
            if isinstance(outcome, Deferred):
                outcome.on_end = partial(self._end_deferred, request_id, halt_on)
                return
            if not isinstance(outcome, Pending):
                for each in ids:
                    self._succeed(each, outcome)
                return
        except Exception as error:
            for each in ids:
                self._refuse(each, error, halt_on)
            return
        is_sync = message[1] == "sync"
        overlaps = is_sync or (queued is not None and not behind_ns and type(request) in OPERATIONS)
        if is_sync:
            self.pending_syncs += 1
        else:
            self._peer.running += 1
        if not overlaps:
            self._blocking += 1
        work = outcome.work
        if behind_ns:
            self.is_running_behind, work = True, self._as_behind(work)
        self._service.spawn(self._answer_later(ids, work, halt_on, is_sync, overlaps))

    def notify(self, notice: Request) -> None:
        """Another client's request may call this, so ours must not start before that has ended."""
        self._add(notice_frame(notice))
        asyncio.get_running_loop().call_soon(self._on_late_reply)

    def _run(self, request: Request, behind_ns: int) -> object:
        """The result, a Pending or a Deferred."""
        kind, service = type(request), self._service
        if not self._peer.greeted and kind is not fs.Hello:
            raise OSError(errno.EPROTO, "a connection starts with hello")
        if kind is fs.Resume:
            self._halted = False
            return None
        if self._halted and kind is not fs.Sync:
            raise OSError(errno.ECANCELED, "not run, because an earlier request failed")
        if kind in OPERATIONS:
            delegation = service.delegation
            is_holder = behind_ns > 0 and delegation.holder is self._peer
            if is_holder and delegation.began_ns <= behind_ns <= time.time_ns():
                return service.volume.start_at(behind_ns, self._peer, request)
            return service.volume.start(self._peer, request)
        if kind in IMMEDIATE:
            return IMMEDIATE[kind](service, self._peer, request)
        work = PROCEDURES[kind](self._service, self._peer, request)
        if kind in views.PROCEDURES and not self._peer.knows_new_kinds:
            work = with_older_kinds(work)
        return Pending(work)

    def _wait_at_gate(self, message: tuple[Any, ...], queued: Queued | None) -> None:
        service, began_s = self._service, time.monotonic()
        holder = service.delegation.holder
        holder_uid = None if holder is None else holder.uid

        def go_on() -> None:
            self.is_at_gate = False
            self._peer.running -= 1
            self._peer.recalls.append((message[1], holder_uid, time.monotonic() - began_s))
            self.start(message, queued)
            self._on_late_reply()

        self.is_at_gate = True
        self._peer.running += 1  # So nobody gets the delegation before this has had its turn.
        service.delegation.recall(partial(service.when_unpaused, go_on))

    def _end_deferred(self, request_id: int, halt_on: object, error: OSError | None) -> None:
        if error is None:
            self._succeed(request_id, None)
        else:
            self._refuse(request_id, error, halt_on)
        asyncio.get_running_loop().call_soon(self._on_late_reply)

    async def _as_behind(self, work: Awaitable[Any]) -> Any:
        try:
            return await work
        finally:
            self.is_running_behind = False

    async def _answer_later(
        self, ids: list[int], work: Awaitable[Any], halt_on: object, is_sync: bool, overlaps: bool
    ) -> None:
        try:
            result = await work
            for request_id in ids:
                self._succeed(request_id, result)
        except Exception as error:
            for request_id in ids:
                self._refuse(request_id, error, halt_on)
        if is_sync:
            self.pending_syncs -= 1
        else:
            self._peer.running -= 1
        if not overlaps:
            self._blocking -= 1
        self._on_late_reply()

    def _succeed(self, request_id: int, result: object) -> None:
        if type(result) is not bytes:
            self._add(frame((request_id, None, result)))
            return
        for part in frame_parts((request_id, None, result), result):
            self._add(part)

    def _refuse(self, request_id: int, error: Exception, halt_on: object) -> None:
        if not isinstance(error, OSError):
            # A bug. The transaction that met it was dropped, so the volume is as it was.
            log.error("internal error: %r", error, exc_info=bool(os.environ.get("PLATTERFS_DEBUG")))
            error = OSError(errno.EIO, f"internal error: {error!r}")
        if halt_on is True or (type(halt_on) is tuple and error_name(error) in halt_on):
            self._halted = True
        self._add(error_frame(request_id, error))

    def _add(self, part: Part) -> None:
        self.replies.append(part)
        self.reply_bytes += len(part)


def _check_halt_on(message: tuple[Any, ...]) -> None:
    name, halt_on = message[1], message[3]
    names = type(halt_on) is tuple and all(type(item) is str for item in halt_on)
    if len(message) > 4 or not (names or halt_on is None or type(halt_on) is bool):
        raise OSError(
            errno.EINVAL, "a request may end in halt_on: true, or an array of errno names"
        )
    if halt_on and name in ("sync", "resume"):
        raise OSError(errno.EINVAL, f"{name} cannot halt a connection")
