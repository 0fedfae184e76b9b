"""From one client's messages to their replies. No I/O happens here.

Requests run in order. One whose blocks are cached is answered on the spot. One that has to wait
becomes a task, and no later request starts until it is answered. Sync alone holds nothing up.
"""

import asyncio
import errno
import logging
import os
from collections.abc import Awaitable, Callable
from typing import Any

from fsserver.operations.table import OPERATIONS
from fsserver.service.peer import Peer
from fsserver.service.procedures import PROCEDURES
from fsserver.service.state import Service
from fsserver.volume import Pending
from protocol import fs
from protocol.errors import ProtocolError, error_name
from protocol.framing import Part, error_frame, frame_parts, notice_frame
from protocol.schema import Request

MAX_PENDING_SYNCS = 256

log = logging.getLogger(__name__)


class Dispatcher:
    def __init__(self, service: Service, peer: Peer, on_late_reply: Callable[[], None]) -> None:
        """`on_late_reply` is called when something is added to `replies` outside `start`."""
        self.replies: list[Part] = []
        self.reply_bytes = 0
        self.is_waiting = False
        """Whether a request other than Sync has started, and is not yet answered."""
        self.pending_syncs = 0
        self._service, self._peer, self._on_late_reply = service, peer, on_late_reply
        self._halted = False

    @property
    def can_start(self) -> bool:
        return not self.is_waiting and self.pending_syncs < MAX_PENDING_SYNCS

    def take_replies(self) -> list[Part]:
        replies, self.replies, self.reply_bytes = self.replies, [], 0
        return replies

    def start(self, message: tuple[Any, ...]) -> None:
        """Raises a ProtocolError if the connection has to end."""
        request_id: int = message[0]
        halt_on = message[3] if len(message) > 3 else None
        if not request_id:
            raise ProtocolError("the id 0 is the server's own")
        try:
            if len(message) > 3:
                _check_halt_on(message)
            outcome = self._run(fs.CATALOG.parse(message[1], message[2]))
            if not isinstance(outcome, Pending):
                self._succeed(request_id, outcome)
                return
        except Exception as error:
            self._refuse(request_id, error, halt_on)
            return
        is_sync = message[1] == "sync"
        if is_sync:
            self.pending_syncs += 1
        else:
            self.is_waiting = True
        self._service.spawn(self._answer_later(request_id, outcome.work, halt_on, is_sync))

    def notify(self, notice: Request) -> None:
        """Another client's request may call this, so ours must not start before that has ended."""
        self._add(notice_frame(notice))
        asyncio.get_running_loop().call_soon(self._on_late_reply)

    def _run(self, request: Request) -> object:
        """The result, or a Pending."""
        kind = type(request)
        if not self._peer.greeted and kind is not fs.Hello:
            raise OSError(errno.EPROTO, "a connection starts with hello")
        if kind is fs.Resume:
            self._halted = False
            return None
        if self._halted and kind is not fs.Sync:
            raise OSError(errno.ECANCELED, "not run, because an earlier request failed")
        if kind in OPERATIONS:
            return self._service.volume.start(self._peer, request)
        return Pending(PROCEDURES[kind](self._service, self._peer, request))

    async def _answer_later(
        self, request_id: int, work: Awaitable[Any], halt_on: object, is_sync: bool
    ) -> None:
        try:
            self._succeed(request_id, await work)
        except Exception as error:
            self._refuse(request_id, error, halt_on)
        if is_sync:
            self.pending_syncs -= 1
        else:
            self.is_waiting = False
        self._on_late_reply()

    def _succeed(self, request_id: int, result: object) -> None:
        data = result if type(result) is bytes else None
        for part in frame_parts((request_id, None, result), data):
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
