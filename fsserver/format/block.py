"""Blocks, and the header that every metadata block starts with.

A checksum is seeded by the volume's id and the block's own number, so a block of another volume,
or one that landed in the wrong place, fails like a damaged one.
"""

import struct
from typing import ClassVar, Final, Self
from zlib import crc32

from fsserver.format.errors import Damaged
from fsserver.format.layout import Layout
from protocol.units import SECTOR_BYTES

BLOCK_BYTES: Final = 4096
SECTORS_PER_BLOCK: Final = BLOCK_BYTES // SECTOR_BYTES


HEADER: Final = Layout(kind="4s", checksum="I")
BODY_BYTES: Final = BLOCK_BYTES - HEADER.size


def blocks_for(size_bytes: int) -> int:
    return -(-size_bytes // BLOCK_BYTES)


def _checksum(kind: bytes, body: bytes, volume_id: bytes, number: int) -> int:
    return crc32(body, crc32(volume_id + number.to_bytes(4, "little") + kind))


def seal(kind: bytes, body: bytes, volume_id: bytes, number: int, size: int = BLOCK_BYTES) -> bytes:
    """Header and body, padded with zeros to `size` bytes."""
    assert HEADER.size + len(body) <= size
    body = body.ljust(size - HEADER.size, b"\0")
    return HEADER.pack(kind, _checksum(kind, body, volume_id, number)) + body


def unseal(kind: bytes, raw: bytes, volume_id: bytes, number: int) -> bytes:
    """The body, once the header has been checked."""
    found, checksum = HEADER.unpack_from(raw)
    body = raw[HEADER.size :]
    if found != kind:
        raise Damaged(number, f"its kind is not {kind.decode()}")
    if checksum != _checksum(kind, body, volume_id, number):
        raise Damaged(number, "wrong checksum")
    return body


class Block:
    """A decoded metadata block. Once shared it is never changed: a transaction edits a copy."""

    KIND: ClassVar[bytes] = b""

    @classmethod
    def unpack(cls, body: bytes, number: int) -> Self:
        """Decode a body. A ValueError or struct.error says which rule it breaks."""
        raise NotImplementedError

    def pack(self) -> bytes:
        raise NotImplementedError

    def copy(self) -> Self:
        raise NotImplementedError

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Block) and self.KIND == other.KIND and self.pack() == other.pack()

    def memory_bytes(self) -> int:
        """About what the decoded form costs, which is what the cache is bounded by."""
        return BLOCK_BYTES

    @classmethod
    def decode(cls, raw: bytes, volume_id: bytes, number: int) -> Self:
        body = unseal(cls.KIND, raw, volume_id, number)
        try:
            return cls.unpack(body, number)
        except ValueError as error:
            raise Damaged(number, str(error)) from None
        except struct.error:
            raise Damaged(number, "its entries run past its end") from None

    def encode(self, volume_id: bytes, number: int) -> bytes:
        return seal(self.KIND, self.pack(), volume_id, number)
