"""One client's connection: its requests run in order, and it costs a bounded amount of memory.

A request whose blocks are cached is answered on the spot. One that has to wait becomes a task, and
holds up only this connection. An answer means that the change is made, not that it is durable: for
that the client sends Sync. Unread requests stay in the socket, which slows their sender.
"""

import asyncio
import errno
import logging
import os
import time
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any, cast

from fsserver.operations.table import OPERATIONS, naming, perform
from fsserver.service.procedures import PROCEDURES
from fsserver.service.state import Peer, Service
from fsserver.storage.transaction import Stall
from protocol import fs
from protocol.errors import ProtocolError, error_name
from protocol.framing import FrameReader, error_frame, frame_parts
from protocol.link import widen_unix_socket, write_parts
from protocol.schema import Request

MAX_QUEUED_BYTES = 1 << 20
"""Past this, a connection that cannot run its requests is not read."""
MAX_PENDING_SYNCS = 256
_TURN_S = 0.002
_TURN_REPLY_BYTES = 256 << 10
"""After this much, the other connections get a turn."""

log = logging.getLogger(__name__)


class Connection(asyncio.Protocol):
    def __init__(self, service: Service, admit: Callable[["Connection"], Peer]) -> None:
        """`admit` finds out who is calling, or raises an OSError to turn them away."""
        self.transport: asyncio.Transport
        self._service = service
        self._admit = admit
        self._peer: Peer
        self._reader = FrameReader(requests=True)
        self._replies: list[bytes] = []
        self._reply_bytes = 0
        self._pending_syncs = 0
        self._busy = self._halted = self._congested = self._scheduled = False
        self._admitted = self._at_eof = self._lost = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        try:
            self._peer = self._admit(self)
        except OSError as error:
            self._hang_up(error)
        else:
            self._admitted = True
            widen_unix_socket(transport)
            self._service.peers.add(self._peer)

    def data_received(self, data: bytes) -> None:
        self._reader.feed(data)
        self._take_turn()
        self._service.vigil.extend(len(data))

    def eof_received(self) -> bool:
        self._at_eof = True
        self._take_turn()
        return True  # What it has sent is still answered.

    def pause_writing(self) -> None:
        self._congested = True

    def resume_writing(self) -> None:
        self._congested = False
        self._schedule()

    def connection_lost(self, exc: Exception | None) -> None:
        self._lost = True
        if self._admitted and not self._busy:
            self._service.when_unpaused(self._leave)

    def _leave(self) -> None:
        self._service.peers.discard(self._peer)
        if left := self._peer.become(None, None):
            self._service.volume.free_orphans(left)

    def _schedule(self) -> None:
        if not self._scheduled:
            self._scheduled = True
            asyncio.get_running_loop().call_soon(self._service.when_unpaused, self._resume)

    def _resume(self) -> None:
        self._scheduled = False
        self._take_turn()

    def _take_turn(self) -> None:
        if self.transport.is_closing():
            return
        try:
            drained = not self._scheduled and self._run_queued()
        except ProtocolError as error:
            log.warning("dropping a client: %s", error.strerror)
            self._hang_up(error)
            return
        self._send_replies()
        if self._at_eof:
            if drained and not self._pending_syncs:
                self.transport.close()
        elif drained or len(self._reader) < MAX_QUEUED_BYTES:
            self.transport.resume_reading()
        else:
            self.transport.pause_reading()

    def _run_queued(self) -> bool:
        """Returns whether it ran out of whole requests."""
        turn_ends = time.monotonic() + _TURN_S
        while time.monotonic() < turn_ends:
            if self._busy or self._congested or self._pending_syncs >= MAX_PENDING_SYNCS:
                return False
            if self._service.paused or self._reply_bytes > _TURN_REPLY_BYTES:
                break
            message = self._reader.take()
            if message is None:
                return True
            self._start(message)
        self._schedule()
        return False

    def _start(self, message: tuple[Any, ...]) -> None:
        request_id, name, fields, *rest = message
        halt_on = rest[0] if rest else None
        if not request_id:
            raise ProtocolError("the id 0 is the server's own")
        try:
            if rest:
                _check_halt_on(name, rest)
            request = fs.CATALOG.parse(name, fields)
            kind = type(request)
            if not self._peer.greeted and kind is not fs.Hello:
                raise OSError(errno.EPROTO, "a connection starts with hello")
            if kind is fs.Sync:
                self._pending_syncs += 1
                self._service.spawn(self._sync(request_id, request))
            elif kind is fs.Resume:
                self._halted = False
                self._succeed(request_id, None)
            elif self._halted:
                raise OSError(errno.ECANCELED, "not run, because an earlier request failed")
            elif kind in OPERATIONS:
                self._attempt(request_id, request, halt_on)
            else:
                self._wait_for(request_id, PROCEDURES[kind](self._peer, request), halt_on)
        except Exception as error:
            self._refuse(request_id, error, halt_on)

    def _attempt(self, request_id: int, request: Request, halt_on: object) -> None:
        """`Volume.execute`, with its first try made here to spare most requests a task."""
        volume = self._service.volume
        try:
            result, txn = volume.store.attempt(partial(perform, self._peer, request))
        except Stall as stall:
            later = volume.execute(self._peer, request, stall.with_traceback(None))
            self._wait_for(request_id, later, halt_on)
            return
        except OSError as error:
            raise naming(request, error) from None
        if volume.is_unsettled(txn):
            self._wait_for(request_id, _then(volume.settle(txn.orphans), result), halt_on)
        else:
            self._succeed(request_id, result)

    def _wait_for(self, request_id: int, work: Awaitable[Any], halt_on: object) -> None:
        async def finish() -> None:
            await self._answer(request_id, work, halt_on)
            self._busy = False
            if self._lost:
                self._service.when_unpaused(self._leave)
            else:
                self._take_turn()

        self._busy = True
        self._service.spawn(finish())

    async def _sync(self, request_id: int, request: Request) -> None:
        await self._answer(request_id, PROCEDURES[fs.Sync](self._peer, request), None)
        self._pending_syncs -= 1
        self._take_turn()

    async def _answer(self, request_id: int, work: Awaitable[Any], halt_on: object) -> None:
        try:
            self._succeed(request_id, await work)
        except Exception as error:
            self._refuse(request_id, error, halt_on)

    def _refuse(self, request_id: int, error: Exception, halt_on: object) -> None:
        if not isinstance(error, OSError):
            # A bug. The transaction that met it was dropped, so the volume is as it was.
            log.error("internal error: %r", error, exc_info=bool(os.environ.get("PLATTERFS_DEBUG")))
            error = OSError(errno.EIO, f"internal error: {error!r}")
        if halt_on is True or (type(halt_on) is tuple and error_name(error) in halt_on):
            self._halted = True
        self._reply(error_frame(request_id, error))

    def _succeed(self, request_id: int, result: object) -> None:
        data = result if type(result) is bytes else None
        for part in frame_parts((request_id, None, result), data):
            self._reply(part)

    def _reply(self, data: bytes) -> None:
        self._replies.append(data)
        self._reply_bytes += len(data)

    def _send_replies(self) -> None:
        if self._replies:
            replies, self._replies, self._reply_bytes = self._replies, [], 0
            write_parts(self.transport, replies)

    def _hang_up(self, error: OSError) -> None:
        self._reply(error_frame(0, error))
        self._send_replies()
        self.transport.close()


def _check_halt_on(name: object, rest: list[object]) -> None:
    halt_on = rest[0]
    names = type(halt_on) is tuple and all(type(item) is str for item in halt_on)
    if len(rest) > 1 or not (names or halt_on is None or type(halt_on) is bool):
        raise OSError(
            errno.EINVAL, "a request may end in halt_on: true, or an array of errno names"
        )
    if halt_on and name in ("sync", "resume"):
        raise OSError(errno.EINVAL, f"{name} cannot halt a connection")


async def _then(first: Awaitable[None], result: object) -> object:
    await first
    return result
