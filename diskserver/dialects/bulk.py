"""The frame that answers a disk read, laid out by hand so that its data need not be copied."""

from collections.abc import Sequence
from struct import Struct

from protocol.framing import LENGTH, frame

MIN_BULK_BYTES = 16 << 10

_OPENING = Struct(">BBqBBI")
_BYTES_HEADER = Struct(">BI")
_FIXARRAY_3, _INT_64, _NIL, _ARRAY_32, _BIN_32 = 0x93, 0xD3, 0xC0, 0xDD, 0xC6


def read_reply(request_id: int, datas: Sequence[bytes]) -> list[bytes]:
    """Parts that together decode as `frame((request_id, None, datas))` does."""
    if sum(map(len, datas)) < MIN_BULK_BYTES * len(datas) or request_id >> 63:
        return [frame((request_id, None, datas))]
    parts = [_OPENING.pack(_FIXARRAY_3, _INT_64, request_id, _NIL, _ARRAY_32, len(datas))]
    for data in datas:
        parts += (_BYTES_HEADER.pack(_BIN_32, len(data)), data)
    return [LENGTH.pack(sum(map(len, parts))), *parts]
