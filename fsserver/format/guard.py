"""The guard sector, by which servers on a device with no single-writer rule notice each other."""

from typing import NamedTuple, Self

from fsserver.format.block import seal, unseal
from fsserver.format.errors import Damaged
from fsserver.format.layout import Layout
from fsserver.format.superblock import GUARD_BLOCK
from protocol.units import SECTOR_BYTES

GUARD_KIND = b"GARD"
GUARD = Layout(holder="16s", beat="Q", host="64s")
NOBODY = bytes(16)

_NO_VOLUME = bytes(16)  # A disk is claimed before it is formatted, so no id seeds the checksum.


class Guard(NamedTuple):
    holder: bytes = NOBODY
    """Random for each server."""
    beat: int = 0
    """Counts up for as long as the holder lives."""
    host: bytes = b""

    def encode(self) -> bytes:
        return seal(GUARD_KIND, GUARD.pack(*self), _NO_VOLUME, GUARD_BLOCK, SECTOR_BYTES)

    @classmethod
    def decode(cls, raw: bytes) -> Self | None:
        try:
            body = unseal(GUARD_KIND, raw[:SECTOR_BYTES], _NO_VOLUME, GUARD_BLOCK)
        except Damaged:
            return None
        holder, beat, host = GUARD.unpack_from(body)
        return cls(holder, beat, host.rstrip(b"\0"))
