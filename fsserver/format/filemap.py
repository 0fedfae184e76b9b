"""The nodes of a file map: a tree whose entries count the bytes below them.

No entry holds an offset, so bytes can enter or leave the middle of a file without touching what
follows. The root lies in the inode.
"""

from collections.abc import Sequence
from typing import Any, ClassVar, Final, NamedTuple, Self

from fsserver.format.block import BLOCK_BYTES, BODY_BYTES, Block, blocks_for
from fsserver.format.layout import Layout

MAX_RUN_BLOCKS = 128
MAX_HEIGHT: Final = 8
CHECKSUM_BYTES: Final = 4

MAP_NODE: Final = Layout(height="H", count="H")
RUN: Final = Layout(length="Q", block="I")
"""Followed, unless it is a hole, by the CRC-32 of each of its blocks."""
CHILD: Final = Layout(length="Q", block="I", data_blocks="I")
NODE_ROOM = BODY_BYTES - MAP_NODE.size


class Run(NamedTuple):
    """`length` bytes in consecutive blocks, the last padded with zeros. Block 0 means a hole."""

    length: int
    block: int = 0
    checksums: bytes = b""

    @property
    def data_blocks(self) -> int:
        return len(self.checksums) // CHECKSUM_BYTES

    @property
    def packed_bytes(self) -> int:
        return RUN.size + len(self.checksums)

    def pack(self) -> bytes:
        return RUN.pack(self.length, self.block) + self.checksums

    def part(self, start: int, end: int) -> "Run":
        """Bytes `start` to `end`. Outside a hole, a run can be cut only between blocks."""
        if not self.block:
            return Run(end - start)
        first = start // BLOCK_BYTES
        checksums = self.checksums[first * CHECKSUM_BYTES : blocks_for(end) * CHECKSUM_BYTES]
        return Run(end - start, self.block + first, checksums)


class Child(NamedTuple):
    """A node one level down, with `length` bytes in `data_blocks` blocks below it."""

    length: int
    block: int
    data_blocks: int

    @property
    def packed_bytes(self) -> int:
        return CHILD.size

    def pack(self) -> bytes:
        return CHILD.pack(*self)


def packed_bytes(entries: Sequence[Run | Child]) -> int:
    """They are all runs, or all children."""
    if entries and isinstance(entries[0], Child):
        return len(entries) * CHILD.size
    runs: Sequence[Any] = entries
    return len(runs) * RUN.size + sum([len(run.checksums) for run in runs])


class MapNode(Block):
    KIND: ClassVar[bytes] = b"FMAP"

    def __init__(self, height: int, entries: list[Any]) -> None:
        self.height = height
        self.entries = entries
        """Runs at height 0, and Children above. The list is replaced, never changed."""

    @property
    def length(self) -> int:
        return sum([entry.length for entry in self.entries])

    @property
    def data_blocks(self) -> int:
        return sum([entry.data_blocks for entry in self.entries])

    @classmethod
    def unpack(cls, body: bytes, number: int) -> Self:
        height, count = MAP_NODE.unpack_from(body)
        return cls.unpack_entries(height, count, body[MAP_NODE.size :])

    @classmethod
    def unpack_entries(cls, height: int, count: int, packed: bytes) -> Self:
        if height > MAX_HEIGHT or not count:
            raise ValueError("a file map node is empty or too high")
        entries: list[Any]
        if height:
            entries = [Child(*CHILD.unpack_from(packed, i * CHILD.size)) for i in range(count)]
        else:
            entries = _unpack_runs(count, packed)
        if not all(entry.length for entry in entries):
            raise ValueError("a file map entry has no bytes")
        return cls(height, entries)

    def pack(self) -> bytes:
        return MAP_NODE.pack(self.height, len(self.entries)) + self.pack_entries()

    def pack_entries(self) -> bytes:
        return b"".join([entry.pack() for entry in self.entries])

    def copy(self) -> Self:
        return type(self)(self.height, self.entries)

    def memory_bytes(self) -> int:
        return BLOCK_BYTES + 170 * len(self.entries)


def _unpack_runs(count: int, packed: bytes) -> list[Run]:
    runs = []
    end = 0
    for _ in range(count):
        length, block = RUN.unpack_from(packed, end)
        blocks = blocks_for(length) if block else 0
        start = end + RUN.size
        end = start + blocks * CHECKSUM_BYTES
        if blocks > MAX_RUN_BLOCKS or end > len(packed):
            raise ValueError("a run is too long")
        runs.append(Run(length, block, packed[start:end]))
    return runs
