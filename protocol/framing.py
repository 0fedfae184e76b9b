"""Frames: a 4-byte big-endian length, then one msgpack value. No I/O happens here.

A request is [id, name, [fields...]]. Its reply is [id, nil, result] or [id, errno name, message].
The id 0 is the server's own: with an errno it is hanging up, and with nil it sends a notice.
"""

import operator
import struct
import threading
from typing import Any, Final, NoReturn

import msgpack

from protocol.errors import ProtocolError, error_message, error_name
from protocol.inbox import Inbox
from protocol.schema import WIRE_NAMES, Request

LENGTH: Final = struct.Struct(">I")
MAX_DATA_BYTES: Final = 4 << 20
MAX_FRAME_BYTES: Final = MAX_DATA_BYTES + (256 << 10)
MAX_REQUEST_ITEMS: Final = 4096
"""Array elements in one request, at all depths together."""

Part = bytes | memoryview

_BULK_BYTES: Final = 16 << 10
_BIN_32: Final = b"\xc6"
_ARRAYS, _BYTES = (tuple, list), (bytes, memoryview)


_per_thread = threading.local()


def _packer() -> msgpack.Packer:
    """A Packer is costly to make, and keeps state while it works, so each thread has its own."""
    packer: msgpack.Packer | None = getattr(_per_thread, "packer", None)
    if packer is None:
        packer = _per_thread.packer = msgpack.Packer(default=_plain_integer)
    return packer


def _plain_integer(value: Any) -> int:
    """For numpy's integers and the like. msgpack also asks here about an int that is too large."""
    if type(value) is int:
        raise OverflowError
    return operator.index(value)


def frame(message: object) -> bytes:
    body = _packer().pack(message)
    return LENGTH.pack(len(body)) + body


def frame_parts(message: tuple[object, ...], data: object) -> list[Part]:
    """The frame in parts, to be written together. Bulk data in it is not copied.

    `data` is the element that may hold some: bytes, or arrays that end in bytes.
    """
    while isinstance(data, _ARRAYS) and data:
        data = data[-1]
    if not isinstance(data, _BYTES) or len(data) < _BULK_BYTES:
        return [frame(message)]
    parts: list[Part] = []
    _add_parts(message, parts)
    return [LENGTH.pack(sum(map(len, parts))), *parts]


def _add_parts(value: Any, parts: list[Part]) -> None:
    if isinstance(value, _ARRAYS):
        parts.append(_packer().pack_array_header(len(value)))
        for element in value:
            _add_parts(element, parts)
    elif isinstance(value, _BYTES) and len(value) >= _BULK_BYTES:
        parts += (_BIN_32 + LENGTH.pack(len(value)), value)
    else:
        parts.append(_packer().pack(value))


def notice_frame(notice: Request) -> bytes:
    return frame((0, None, (WIRE_NAMES[type(notice)], notice)))


def error_frame(request_id: int, error: OSError) -> bytes:
    message = error_message(error).encode(errors="backslashreplace").decode()
    return frame((request_id, error_name(error), message))


class FrameReader:
    """Takes bytes as they arrive and gives back whole messages, arrays as tuples.

    A server reads with `requests=True`, which bounds what a frame can cost once decoded.
    """

    def __init__(self, *, requests: bool) -> None:
        self._inbox = Inbox()
        self._requests = requests
        self._length: int | None = None
        """Of the frame whose body is still arriving."""
        self._large: memoryview | None = None
        """That body, if it is being received in place."""
        self._large_bytes = 0
        self._items_left = 0

    def room(self) -> memoryview | None:
        """Where the rest of a large frame can be received, which spares it two copies.

        The caller then feeds the part of this view that it has filled.
        """
        length, arrived = self._length or 0, self._inbox.size_bytes
        is_worth_it = _BULK_BYTES <= arrived < length - _BULK_BYTES and length <= MAX_FRAME_BYTES
        if is_worth_it and self._large is None:
            self._large, self._large_bytes = memoryview(bytearray(length)), arrived
            self._large[:arrived] = self._inbox.take(arrived) or b""
        if self._large is None or self._large_bytes == len(self._large):
            return None
        return self._large[self._large_bytes :]

    def feed(self, data: Part) -> None:
        if isinstance(data, memoryview):
            self._large_bytes += len(data)
            return
        if self._large is not None:
            start = self._large_bytes
            self._large_bytes = min(start + len(data), len(self._large))
            self._large[start : self._large_bytes] = data[: self._large_bytes - start]
            data = data[self._large_bytes - start :]
        self._inbox.feed(data)

    def __len__(self) -> int:
        return self._inbox.size_bytes + self._large_bytes

    def take(self) -> tuple[Any, ...] | None:
        """The next message, or None until all of it has arrived."""
        length = self._length
        if length is None:
            if (header := self._inbox.take(LENGTH.size)) is None:
                return None
            length = self._length = int.from_bytes(header)
        if length > MAX_FRAME_BYTES:
            raise ProtocolError(f"a frame of {length} bytes is over the limit of {MAX_FRAME_BYTES}")
        if (body := self._take_body(length)) is None:
            return None
        self._length = None
        message = self._decode(body)
        if type(message) is not tuple or len(message) < 3 or type(message[0]) is not int:
            raise ProtocolError("a message is an array of an id, a name and a value")
        return message

    def _take_body(self, length: int) -> Part | None:
        if self._large is None:
            return self._inbox.take(length)
        if self._large_bytes < length:
            return None
        body, self._large, self._large_bytes = self._large, None, 0
        return body

    def _decode(self, body: Part) -> object:
        try:
            if not self._requests:
                return msgpack.unpackb(body, use_list=False)
            self._items_left = MAX_REQUEST_ITEMS
            is_short = len(body) <= MAX_REQUEST_ITEMS  # Each item takes at least a byte.
            return msgpack.unpackb(
                body,
                use_list=False,
                max_array_len=MAX_REQUEST_ITEMS,
                max_map_len=0,
                max_ext_len=0,
                list_hook=None if is_short else self._count_items,
                object_hook=_refuse_map,
            )
        except (ValueError, TypeError, msgpack.UnpackException) as error:
            cause = str(error) or type(error).__name__
            raise ProtocolError(f"the frame is not a valid message: {cause}") from None

    def _count_items(self, array: Any) -> Any:
        self._items_left -= len(array)
        if self._items_left < 0:
            raise ValueError(f"it has more than {MAX_REQUEST_ITEMS} items")
        return array


def _refuse_map(_: object) -> NoReturn:
    raise ValueError("requests hold no maps")
