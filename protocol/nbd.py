"""The layouts and numbers of the Network Block Device protocol, for our export and our client.

The names follow the NBD project's protocol document, without their prefixes.
"""

import errno
from enum import IntEnum
from struct import Struct

MAX_PAYLOAD_BYTES = 32 << 20
MAX_OPTION_BYTES = 64 << 10
ALLOCATION = b"base:allocation"

U16, U32, U64 = Struct(">H"), Struct(">I"), Struct(">Q")

# The handshake

GREETING = Struct(">8s8sH")
"""SERVER_MAGIC, OPTION_MAGIC, handshake flags. The client answers with 32 bits of those flags."""
OPTION = Struct(">8sII")
"""OPTION_MAGIC, option, length."""
OPTION_REPLY = Struct(">QIII")
"""OPTION_REPLY_MAGIC, option, reply type, length."""
EXPORT = Struct(">QH")
"""Size in bytes, transmission flags."""
BLOCK_SIZES = Struct(">III")
"""Minimum, preferred, maximum payload."""

SERVER_MAGIC = b"NBDMAGIC"
OPTION_MAGIC = b"IHAVEOPT"
OPTION_REPLY_MAGIC = 0x3E889045565A9
FIXED_NEWSTYLE, NO_ZEROES = 1, 2
INFO_EXPORT, INFO_BLOCK_SIZE = 0, 3

HAS_FLAGS = 1 << 0
READ_ONLY = 1 << 1
SEND_FLUSH = 1 << 2
SEND_FUA = 1 << 3
ROTATIONAL = 1 << 4
SEND_TRIM = 1 << 5
SEND_WRITE_ZEROES = 1 << 6
CAN_MULTI_CONN = 1 << 8


class Option(IntEnum):
    EXPORT_NAME = 1
    ABORT = 2
    LIST = 3
    INFO = 6
    GO = 7
    STRUCTURED_REPLY = 8
    LIST_META_CONTEXT = 9
    SET_META_CONTEXT = 10


class Reply(IntEnum):
    ACK = 1
    SERVER = 2
    INFO = 3
    META_CONTEXT = 4
    ERR_UNSUP = (1 << 31) + 1
    ERR_INVALID = (1 << 31) + 3
    ERR_TLS_REQD = (1 << 31) + 5
    ERR_UNKNOWN = (1 << 31) + 6
    ERR_SHUTDOWN = (1 << 31) + 7


# Transmission

REQUEST = Struct(">IHHQQI")
"""REQUEST_MAGIC, flags, command, cookie, offset, length."""
SIMPLE_REPLY = Struct(">IIQ")
"""SIMPLE_REPLY_MAGIC, error, cookie."""
CHUNK = Struct(">IHHQI")
"""CHUNK_MAGIC, flags, type, cookie, length."""
HOLE = Struct(">QI")
"""Offset, length."""
STATUS = Struct(">II")
"""Length, state."""
ERROR = Struct(">IH")
"""Error, length of the message."""

REQUEST_MAGIC = 0x25609513
SIMPLE_REPLY_MAGIC = 0x67446698
CHUNK_MAGIC = 0x668E33EF

READ, WRITE, DISC, FLUSH, TRIM, WRITE_ZEROES, BLOCK_STATUS = 0, 1, 2, 3, 4, 6, 7
FLAG_FUA, FLAG_NO_HOLE, FLAG_REQ_ONE = 1, 2, 8
CHUNK_DONE = 1
CHUNK_NONE, CHUNK_DATA, CHUNK_HOLE, CHUNK_STATUS = 0, 1, 2, 5
CHUNK_ERROR_BIT = 1 << 15
CHUNK_ERROR = CHUNK_ERROR_BIT + 1
STATE_HOLE, STATE_ZERO = 1, 2

ERRNOS = {
    1: errno.EPERM,
    5: errno.EIO,
    12: errno.ENOMEM,
    22: errno.EINVAL,
    28: errno.ENOSPC,
    75: errno.EOVERFLOW,
    95: errno.ENOTSUP,
    108: errno.ESHUTDOWN,
}
"""This system's errno for each error value on the wire."""


def string(text: bytes) -> bytes:
    return U32.pack(len(text)) + text
