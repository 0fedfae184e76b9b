"""Frames: a 4-byte big-endian length, then one msgpack value. No I/O happens here.

A request is [id, name, [fields...]]. Its reply is [id, nil, result] or [id, errno name, message].
"""

import struct
from typing import Any, NoReturn

import msgpack

from protocol.errors import ProtocolError, error_message, error_name

LENGTH = struct.Struct(">I")
MAX_DATA_BYTES = 4 << 20
MAX_FRAME_BYTES = MAX_DATA_BYTES + (256 << 10)
MAX_REQUEST_ITEMS = 4096
"""Array elements in one request, at all depths together."""

_pack = msgpack.Packer().pack


def frame(message: object) -> bytes:
    body = _pack(message)
    return LENGTH.pack(len(body)) + body


def error_frame(request_id: int, error: OSError) -> bytes:
    message = error_message(error).encode(errors="backslashreplace").decode()
    return frame((request_id, error_name(error), message))


class FrameReader:
    """Takes bytes as they arrive and gives back whole messages, arrays as tuples.

    A server reads with `requests=True`, which bounds what a frame can cost once decoded.
    """

    def __init__(self, *, requests: bool) -> None:
        self._buffer = bytearray()
        self._requests = requests
        self._items_left = 0

    def __len__(self) -> int:
        return len(self._buffer)

    def feed(self, data: bytes) -> None:
        self._buffer += data

    def take(self) -> tuple[Any, ...] | None:
        """The next message, or None until all of it has arrived."""
        buffer = self._buffer
        if len(buffer) < LENGTH.size:
            return None
        (length,) = LENGTH.unpack_from(buffer)
        if length > MAX_FRAME_BYTES:
            raise ProtocolError(f"a frame of {length} bytes is over the limit of {MAX_FRAME_BYTES}")
        end = LENGTH.size + length
        if len(buffer) < end:
            return None
        with memoryview(buffer)[LENGTH.size : end] as body:
            message = self._decode(body)
        del buffer[:end]
        if type(message) is not tuple or len(message) < 3 or type(message[0]) is not int:
            raise ProtocolError("a message is an array of an id, a name and a value")
        return message

    def _decode(self, body: memoryview) -> object:
        try:
            if not self._requests:
                return msgpack.unpackb(body, use_list=False)
            self._items_left = MAX_REQUEST_ITEMS
            return msgpack.unpackb(
                body,
                use_list=False,
                max_array_len=MAX_REQUEST_ITEMS,
                max_map_len=0,
                max_ext_len=0,
                list_hook=self._count_items,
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
