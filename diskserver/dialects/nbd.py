"""The serving side of NBD: the fixed newstyle handshake, then requests and their replies.

There is one export, the default one, whose name is empty.
"""

import errno
import struct
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from protocol import nbd
from protocol.errors import ProtocolError, error_message
from protocol.inbox import Inbox
from protocol.nbd import Option, Reply

GREETING = nbd.GREETING.pack(nbd.SERVER_MAGIC, nbd.OPTION_MAGIC, nbd.FIXED_NEWSTYLE | nbd.NO_ZEROES)

_FEATURES = (
    nbd.HAS_FLAGS
    | nbd.SEND_FLUSH
    | nbd.SEND_FUA
    | nbd.ROTATIONAL
    | nbd.SEND_TRIM
    | nbd.SEND_WRITE_ZEROES
    | nbd.CAN_MULTI_CONN
)
_BLOCK_SIZES = nbd.BLOCK_SIZES.pack(1, 4096, nbd.MAX_PAYLOAD_BYTES)
_CONTEXT_ID = 1
_ALLOWED_FLAGS = {
    nbd.READ: nbd.FLAG_FUA,
    nbd.WRITE: nbd.FLAG_FUA,
    nbd.DISC: 0xFFFF,
    nbd.FLUSH: nbd.FLAG_FUA,
    nbd.TRIM: nbd.FLAG_FUA,
    nbd.WRITE_ZEROES: nbd.FLAG_FUA | nbd.FLAG_NO_HOLE,
    nbd.BLOCK_STATUS: nbd.FLAG_FUA | nbd.FLAG_REQ_ONE,
}
_WIRE_ERRORS = {number: value for value, number in nbd.ERRNOS.items()}
_SAME_AS = {errno.EBUSY: errno.EPERM, errno.EDQUOT: errno.ENOSPC, errno.EFBIG: errno.ENOSPC}

_Replies = Iterator[tuple[Reply, bytes]]


class Handshake:
    """Takes the client's options from the inbox and gives back what to answer."""

    def __init__(self, inbox: Inbox, size_bytes: int) -> None:
        self.done = self.aborted = False
        self.structured = self.allocation = False
        """What the client has negotiated: structured replies, and block status."""
        self._inbox = inbox
        self._export = nbd.EXPORT.pack(size_bytes, _FEATURES)
        self._client_flags: int | None = None
        self._header: tuple[int, int] | None = None

    def step(self) -> bytes | None:
        """The answer to the next thing that the client sent, or None until that is whole."""
        if self._client_flags is None:
            if (data := self._inbox.take(nbd.U32.size)) is None:
                return None
            self._client_flags = int.from_bytes(data)
            if self._client_flags & ~(nbd.FIXED_NEWSTYLE | nbd.NO_ZEROES):
                raise ProtocolError("it is not an NBD client, or sent flags that we do not know")
        if self._header is None:
            if (data := self._inbox.take(nbd.OPTION.size)) is None:
                return None
            magic, option, length = nbd.OPTION.unpack(data)
            if magic != nbd.OPTION_MAGIC or length > nbd.MAX_OPTION_BYTES:
                raise ProtocolError(f"it sent no NBD option of up to {nbd.MAX_OPTION_BYTES} bytes")
            self._header = option, length
        option, length = self._header
        if (data := self._inbox.take(length)) is None:
            return None
        self._header = None
        if option == Option.EXPORT_NAME:
            if data:
                raise ProtocolError("it asked for a named export, and ours has no name")
            self.done = True
            return self._export + (b"" if self._client_flags & nbd.NO_ZEROES else bytes(124))
        try:
            replies = list(self._replies(option, data))
        except struct.error:
            replies = [(Reply.ERR_INVALID, b"the option's lengths do not add up")]
        return b"".join(
            nbd.OPTION_REPLY.pack(nbd.OPTION_REPLY_MAGIC, option, kind, len(body)) + body
            for kind, body in replies
        )

    def _replies(self, option: int, data: bytes) -> _Replies:
        match option:
            case Option.ABORT:
                self.aborted = True
            case Option.LIST | Option.STRUCTURED_REPLY if data:
                raise struct.error
            case Option.LIST:
                yield Reply.SERVER, nbd.string(b"")
            case Option.STRUCTURED_REPLY:
                self.structured = True
            case Option.INFO | Option.GO | Option.LIST_META_CONTEXT | Option.SET_META_CONTEXT:
                yield from self._about_export(option, data)
                return
            case _:
                yield Reply.ERR_UNSUP, b"unknown option"
                return
        yield Reply.ACK, b""

    def _about_export(self, option: int, data: bytes) -> _Replies:
        if option == Option.SET_META_CONTEXT:
            self.allocation = False
        name, rest = _split_string(data)
        if name:
            yield Reply.ERR_UNKNOWN, b"the only export has no name: leave the name out"
            return
        if option in (Option.INFO, Option.GO):
            struct.unpack(f">H{nbd.U16.unpack_from(rest)[0]}H", rest)  # We tell all, asked or not.
            self.done = option == Option.GO
            yield Reply.INFO, nbd.U16.pack(nbd.INFO_EXPORT) + self._export
            yield Reply.INFO, nbd.U16.pack(nbd.INFO_BLOCK_SIZE) + _BLOCK_SIZES
        elif not self.structured:
            yield Reply.ERR_INVALID, b"negotiate structured replies first"
            return
        elif option == Option.SET_META_CONTEXT:
            self.allocation = nbd.ALLOCATION in _queries(rest)
            if self.allocation:
                yield Reply.META_CONTEXT, nbd.U32.pack(_CONTEXT_ID) + nbd.ALLOCATION
        elif not (queries := _queries(rest)) or queries & {b"base:", nbd.ALLOCATION}:
            yield Reply.META_CONTEXT, nbd.U32.pack(0) + nbd.ALLOCATION
        yield Reply.ACK, b""


def _split_string(data: bytes) -> tuple[bytes, bytes]:
    (length,) = nbd.U32.unpack_from(data)
    (text,) = struct.unpack_from(f"{length}s", data, nbd.U32.size)
    return text, data[nbd.U32.size + length :]


def _queries(data: bytes) -> set[bytes]:
    (count,), rest = nbd.U32.unpack_from(data), data[nbd.U32.size :]
    queries = set()
    for _ in range(count):
        query, rest = _split_string(rest)
        queries.add(query)
    if rest:
        raise struct.error
    return queries


class Request(NamedTuple):
    magic: int
    flags: int
    command: int
    cookie: int
    offset: int
    length: int


class Transmission:
    """Takes requests from the inbox, and lays out replies as the handshake agreed."""

    def __init__(self, inbox: Inbox, size_bytes: int, agreed: Handshake) -> None:
        self._inbox = inbox
        self._size_bytes = size_bytes
        self._structured, self._allocation = agreed.structured, agreed.allocation
        self._write: Request | None = None
        """A write whose payload is still arriving."""

    def take(self) -> tuple[Request, bytes] | None:
        """The next request and its payload, or None until they are whole."""
        request = self._write
        if request is None:
            if (header := self._inbox.take(nbd.REQUEST.size)) is None:
                return None
            request = Request._make(nbd.REQUEST.unpack(header))
            if request.magic != nbd.REQUEST_MAGIC:
                raise ProtocolError("it sent something that is not an NBD request")
            if request.command != nbd.WRITE:
                return request, b""
            if request.length > nbd.MAX_PAYLOAD_BYTES:
                raise ProtocolError(f"a write is at most {nbd.MAX_PAYLOAD_BYTES} bytes")
        payload = self._inbox.take(request.length)
        self._write = request if payload is None else None
        return None if payload is None else (request, payload)

    def check(self, request: Request) -> None:
        """Raise the error that the protocol prescribes for a request that we cannot serve."""
        _, flags, command, _, offset, length = request
        allowed = _ALLOWED_FLAGS.get(command)
        if allowed is None or flags & ~allowed:
            raise OSError(errno.EINVAL, f"unknown NBD command {command} or flags {flags:#x}")
        if command in (nbd.FLUSH, nbd.DISC):
            return
        if offset + length > self._size_bytes:
            number = errno.ENOSPC if command in (nbd.WRITE, nbd.WRITE_ZEROES) else errno.EINVAL
            raise OSError(number, f"{length} bytes at {offset} run past the end of the disk")
        if not length or (length > nbd.MAX_PAYLOAD_BYTES and command == nbd.READ):
            raise OSError(errno.EINVAL, f"{length} bytes is not a length that we serve")
        if command == nbd.BLOCK_STATUS and not self._allocation:
            raise OSError(errno.EINVAL, "block status was not negotiated")

    def success(self, request: Request) -> bytes:
        """The reply. For a read, the data must follow it."""
        if self._structured and request.command == nbd.READ:
            header = _chunk(request, nbd.CHUNK_DATA, nbd.U64.size + request.length)
            return header + nbd.U64.pack(request.offset)
        return nbd.SIMPLE_REPLY.pack(nbd.SIMPLE_REPLY_MAGIC, 0, request.cookie)

    def failure(self, request: Request, error: OSError) -> bytes:
        number = error.errno or errno.EIO
        value = _WIRE_ERRORS.get(_SAME_AS.get(number, number), _WIRE_ERRORS[errno.EIO])
        if not self._structured:
            return nbd.SIMPLE_REPLY.pack(nbd.SIMPLE_REPLY_MAGIC, value, request.cookie)
        message = error_message(error).encode()
        body = nbd.ERROR.pack(value, len(message)) + message
        return _chunk(request, nbd.CHUNK_ERROR, len(body)) + body

    def status(self, request: Request, runs: Iterable[tuple[int, bool]]) -> bytes:
        """The reply to a block status, from each run's length and whether it is a hole."""
        body = nbd.U32.pack(_CONTEXT_ID) + b"".join(
            nbd.STATUS.pack(length, nbd.STATE_HOLE | nbd.STATE_ZERO if hole else 0)
            for length, hole in runs
        )
        return _chunk(request, nbd.CHUNK_STATUS, len(body)) + body


def _chunk(request: Request, kind: int, length: int) -> bytes:
    return nbd.CHUNK.pack(nbd.CHUNK_MAGIC, nbd.CHUNK_DONE, kind, request.cookie, length)
