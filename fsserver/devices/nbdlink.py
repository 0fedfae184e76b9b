"""The calling end of an NBD connection: the handshake, then many commands in flight.

What the server sends is parsed by one generator, which yields how many bytes it needs next. When
the connection ends, every unanswered command fails with a ConnectionError.
"""

import asyncio
import errno
import os
import struct
from collections.abc import Generator
from dataclasses import dataclass, field
from typing import TypeVar, cast

from protocol import nbd
from protocol.errors import ProtocolError, printable
from protocol.inbox import Inbox
from protocol.liveness import Watchdog, keep_alive
from protocol.nbd import Option, Reply

_T = TypeVar("_T")
_Parser = Generator[int, bytes, _T]
_CHUNK_OVERHEAD_BYTES = 64


@dataclass
class Export:
    """What the handshake told us."""

    size_bytes: int = 0
    flags: int = 0
    min_block_bytes: int = 1
    max_payload_bytes: int = nbd.MAX_PAYLOAD_BYTES
    has_block_status: bool = False


@dataclass
class _Pending:
    command: int
    offset: int
    length: int
    future: asyncio.Future[bytes]
    pieces: list[tuple[int, bytes]] = field(default_factory=list)
    error: OSError | None = None


class NbdLink(asyncio.Protocol):
    def __init__(self, peer: str, name: bytes, silence_s: float) -> None:
        self._loop = asyncio.get_running_loop()
        self.export: asyncio.Future[Export] = self._loop.create_future()
        self.closed = asyncio.Event()
        self._peer, self._name, self._silence_s = peer, name, silence_s
        self._inbox = Inbox()
        self._parser = self._parse()
        self._wanted = next(self._parser)
        self._pending: dict[int, _Pending] = {}
        self._last_cookie = 0
        self._failure: OSError | None = None

    def send(
        self, command: int, offset: int = 0, length: int = 0, data: bytes | memoryview = b""
    ) -> asyncio.Future[bytes]:
        """The future of a read's data, of a block status's descriptors, or of nothing."""
        future: asyncio.Future[bytes] = self._loop.create_future()
        if self._transport.is_closing():
            cause = self._failure.strerror if self._failure else f"lost {self._peer}"
            future.set_exception(OSError(errno.ECONNRESET, cause))
            return future
        self._last_cookie += 1
        self._pending[self._last_cookie] = _Pending(command, offset, length, future)
        header = nbd.REQUEST.pack(nbd.REQUEST_MAGIC, 0, command, self._last_cookie, offset, length)
        self._transport.writelines((header, data))
        return future

    def close(self) -> None:
        """Hang up. Commands that are still unanswered may or may not have run."""
        if self.export.done() and not self._pending and not self._transport.is_closing():
            self._transport.write(nbd.REQUEST.pack(nbd.REQUEST_MAGIC, 0, nbd.DISC, 0, 0, 0))
            self._transport.close()
        self._lose(f"the connection to {self._peer} is closed")

    def _lose(self, cause: str) -> None:
        self._fail(OSError(errno.ECONNRESET, cause))

    def _fail(self, error: OSError) -> None:
        self._failure = failure = self._failure or error
        if not self._transport.is_closing():
            self._transport.abort()
        if not self.export.done():
            self.export.set_exception(failure)
        pending, self._pending = self._pending, {}
        for waiting in pending.values():
            if not waiting.future.done():
                waiting.future.set_exception(OSError(errno.ECONNRESET, failure.strerror))

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._watchdog = Watchdog(
            self._silence_s,
            owed=lambda: self._pending or not self.export.done(),
            give_up=lambda: self._lose(f"{self._peer} was silent for {self._silence_s:g} s"),
        )
        keep_alive(transport)

    def connection_lost(self, exc: Exception | None) -> None:
        self._watchdog.stop()
        self._lose(f"lost the connection to {self._peer}")
        self.closed.set()

    def data_received(self, data: bytes) -> None:
        self._watchdog.quiet_ticks = 0
        self._inbox.feed(data)
        try:
            while not self._failure and (taken := self._inbox.take(self._wanted)) is not None:
                self._wanted = self._parser.send(taken)
        except struct.error:
            self._fail(self._broken("a reply has the wrong length"))
        except OSError as error:
            self._fail(error)

    def _broken(self, cause: str) -> ProtocolError:
        return ProtocolError(f"{self._peer} does not keep to NBD: {cause}")

    def _parse(self) -> _Parser[None]:
        export = yield from self._handshake()
        if not self.export.done():
            self.export.set_result(export)
        while True:
            header = yield nbd.SIMPLE_REPLY.size
            magic, error, cookie = nbd.SIMPLE_REPLY.unpack(header)
            pending = self._pending.get(cookie)
            if pending is None or magic not in (nbd.SIMPLE_REPLY_MAGIC, nbd.CHUNK_MAGIC):
                raise self._broken("it answered something that was not asked")
            if magic == nbd.CHUNK_MAGIC:
                header += yield nbd.CHUNK.size - len(header)
                _, flags, kind, _, length = nbd.CHUNK.unpack(header)
                yield from self._chunk(pending, kind, length)
                if not flags & nbd.CHUNK_DONE:
                    continue
            elif error:
                pending.error = self._error(error, b"")
            elif pending.command == nbd.READ:
                pending.pieces.append((pending.offset, (yield pending.length)))
            self._deliver(pending)
            del self._pending[cookie]

    def _handshake(self) -> _Parser[Export]:
        server, style, flags = nbd.GREETING.unpack((yield nbd.GREETING.size))
        if (server, style) != (nbd.SERVER_MAGIC, nbd.OPTION_MAGIC) or ~flags & nbd.FIXED_NEWSTYLE:
            raise self._broken("it did not open a fixed newstyle handshake")
        self._transport.write(nbd.U32.pack(nbd.FIXED_NEWSTYLE))
        export, name = Export(), nbd.string(self._name)
        if (yield from self._option(Option.STRUCTURED_REPLY, b""))[-1][0] == Reply.ACK:
            query = name + nbd.U32.pack(1) + nbd.string(nbd.ALLOCATION)
            replies = yield from self._option(Option.SET_META_CONTEXT, query)
            export.has_block_status = [r[0] for r in replies] == [Reply.META_CONTEXT, Reply.ACK]
        wanted = nbd.U16.pack(1) + nbd.U16.pack(nbd.INFO_BLOCK_SIZE)
        *facts, (verdict, message) = yield from self._option(Option.GO, name + wanted)
        if verdict != Reply.ACK:
            raise self._refusal(verdict, message)
        for _, body in facts:
            (kind,), rest = nbd.U16.unpack_from(body), body[nbd.U16.size :]
            if kind == nbd.INFO_EXPORT:
                export.size_bytes, export.flags = nbd.EXPORT.unpack(rest)
            elif kind == nbd.INFO_BLOCK_SIZE:
                export.min_block_bytes, _, export.max_payload_bytes = nbd.BLOCK_SIZES.unpack(rest)
        return export

    def _option(self, option: Option, data: bytes) -> _Parser[list[tuple[int, bytes]]]:
        """Send an option and return its replies. The last is the verdict."""
        self._transport.write(nbd.OPTION.pack(nbd.OPTION_MAGIC, option, len(data)) + data)
        replies: list[tuple[int, bytes]] = []
        room = nbd.MAX_OPTION_BYTES
        while not replies or replies[-1][0] in (Reply.INFO, Reply.META_CONTEXT):
            magic, echo, kind, length = nbd.OPTION_REPLY.unpack((yield nbd.OPTION_REPLY.size))
            room -= nbd.OPTION_REPLY.size + length
            if (magic, echo) != (nbd.OPTION_REPLY_MAGIC, option) or room < 0:
                raise self._broken(f"its answer to the option {option.name} is malformed")
            replies.append((kind, (yield length)))
        return replies

    def _refusal(self, verdict: int, message: bytes) -> OSError:
        reasons: dict[int, tuple[int, str]] = {
            Reply.ERR_UNKNOWN: (errno.ENOENT, f"has no export named '{printable(self._name)}'"),
            Reply.ERR_TLS_REQD: (errno.EACCES, "requires TLS, which we do not speak over NBD"),
            Reply.ERR_UNSUP: (errno.ENOTSUP, "is too old: it lacks the option GO"),
            Reply.ERR_SHUTDOWN: (errno.ESHUTDOWN, "is shutting down"),
        }
        number, cause = reasons.get(verdict, (errno.EACCES, "refused us"))
        said = f" ({printable(message[:200])})" if message else ""
        return OSError(number, f"{self._peer} {cause}{said}")

    def _chunk(self, pending: _Pending, kind: int, length: int) -> _Parser[None]:
        if length > nbd.MAX_PAYLOAD_BYTES + _CHUNK_OVERHEAD_BYTES:
            raise self._broken(f"it sent a chunk of {length} bytes")
        if kind == nbd.CHUNK_DATA and pending.command == nbd.READ and length > nbd.U64.size:
            (offset,) = nbd.U64.unpack((yield nbd.U64.size))
            pending.pieces.append((offset, (yield length - nbd.U64.size)))
            return
        body = yield length
        if kind & nbd.CHUNK_ERROR_BIT:
            value, message_bytes = nbd.ERROR.unpack_from(body)
            pending.error = self._error(value, body[nbd.ERROR.size :][:message_bytes])
        elif kind == nbd.CHUNK_HOLE and pending.command == nbd.READ:
            offset, hole_bytes = nbd.HOLE.unpack(body)
            pending.pieces.append((offset, bytes(min(hole_bytes, pending.length + 1))))
        elif kind == nbd.CHUNK_STATUS and pending.command == nbd.BLOCK_STATUS:
            pending.pieces = [(pending.offset, body[nbd.U32.size :])]
        elif kind != nbd.CHUNK_NONE:
            raise self._broken(f"it sent an unexpected chunk of type {kind}")

    def _error(self, value: int, message: bytes) -> OSError:
        number = nbd.ERRNOS.get(value, errno.EINVAL)
        if number == errno.ESHUTDOWN:
            raise OSError(errno.ECONNRESET, f"{self._peer} is shutting down")
        return OSError(number, f"{self._peer}: {printable(message[:200]) or os.strerror(number)}")

    def _deliver(self, pending: _Pending) -> None:
        if pending.future.done():
            return
        if pending.error:
            pending.future.set_exception(pending.error)
            return
        pending.pieces.sort(key=lambda piece: piece[0])
        position = pending.offset
        for offset, data in pending.pieces:
            position = position + len(data) if offset == position else -1
        if pending.command == nbd.READ and position != pending.offset + pending.length:
            raise self._broken("its chunks do not cover the read exactly")
        pending.future.set_result(b"".join(data for _, data in pending.pieces))
