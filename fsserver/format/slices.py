"""A sliced block: 32 slices of 128 bytes, shared by small files. Slice 0 is the header.

A slice's address is its block's number times 32, plus its index. Free slices hold zeros.
"""

from typing import ClassVar, Final, Self

from fsserver.format.block import BLOCK_BYTES, HEADER, Block
from fsserver.format.layout import Layout

SLICE_BYTES: Final = 128
SLICES_PER_BLOCK: Final = BLOCK_BYTES // SLICE_BYTES
MAX_SLICED_BYTES: Final = BLOCK_BYTES - SLICE_BYTES
_ALL_SLICES: Final = (1 << SLICES_PER_BLOCK) - 1

SLICE_HEADER: Final = Layout(used="I", reserved=f"{SLICE_BYTES - HEADER.size - 4}x")
"""After the block's header. Bit i of `used` is slice i, and bit 0 is always set."""


def slices_for(size_bytes: int) -> int:
    return -(-size_bytes // SLICE_BYTES)


def slice_mask(first: int, count: int) -> int:
    return ((1 << count) - 1) << first


def unpack_used(body: bytes) -> int:
    used: int = SLICE_HEADER.unpack_from(body)[0]
    if not used & 1:
        raise ValueError("its header slice is marked free")
    return used


class SlicedBlock(Block):
    KIND: ClassVar[bytes] = b"SLIC"

    def __init__(self, used: int, data: bytearray) -> None:
        self.used = used
        self.data = data
        """Slices 1 to 31."""

    @classmethod
    def empty(cls) -> Self:
        return cls(1, bytearray(MAX_SLICED_BYTES))

    @classmethod
    def unpack(cls, body: bytes, number: int) -> Self:
        return cls(unpack_used(body), bytearray(body[SLICE_HEADER.size :]))

    def pack(self) -> bytes:
        return SLICE_HEADER.pack(self.used) + self.data

    def copy(self) -> "SlicedBlock":
        return SlicedBlock(self.used, self.data.copy())

    def find_room(self, count: int) -> int:
        """The first of `count` free slices in a row, or -1."""
        starts = ~self.used & _ALL_SLICES
        for _ in range(count - 1):
            starts &= starts >> 1
        return (starts & -starts).bit_length() - 1

    def longest_room(self) -> int:
        starts, longest = ~self.used & _ALL_SLICES, 0
        while starts:  # Each round shortens every row of free slices by one.
            starts &= starts >> 1
            longest += 1
        return longest

    def read(self, first: int, size_bytes: int) -> bytes:
        start = (first - 1) * SLICE_BYTES
        return bytes(self.data[start : start + size_bytes])

    def write(self, first: int, data: bytes) -> None:
        start = (first - 1) * SLICE_BYTES
        self.data[start : start + len(data)] = data
