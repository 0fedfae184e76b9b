"""The journal's records: commits, and the markers that retire them.

An epoch is the time between two checkpoints. The marker with the highest epoch names the current
one, and only that epoch's commits count, in whichever zone's log they lie.
"""

import struct
from collections.abc import Mapping
from typing import NamedTuple, Self

from fsserver.format.block import BLOCK_BYTES, HEADER, SECTORS_PER_BLOCK, blocks_for, seal, unseal
from fsserver.format.errors import Damaged
from fsserver.format.layout import Layout
from protocol.units import SECTOR_BYTES

MARKER_KIND = b"MARK"
COMMIT_KIND = b"LOGR"

MARKER = Layout(epoch="Q", written_ns="q", clean="?", doubled="?", blocks="I")
COMMIT = Layout(volume_id="16s", epoch="Q", sequence="I", log_blocks="I", count="I")
"""Followed by `count` entries, and then by the bytes of each. The checksum covers them all.

Only the superuser can learn the volume's id, so no file's contents can pass for a commit.
"""
COMMIT_ENTRY = Layout(block="I", length="H")
"""A block's new contents are `length` bytes, and then zeros."""

_ZERO_SECTOR = bytes(SECTOR_BYTES)


class Marker(NamedTuple):
    epoch: int
    written_ns: int
    clean: bool
    """The volume was closed, so this epoch has no commits."""
    doubled: bool = False
    """It went to two zones, as the marker of the next start does. So if one of them is lost, the
    other still tells whether the volume has been opened since."""
    blocks: int = 0
    """The size of a volume that has grown. It shows up a superblock that is from before."""

    def encode(self, volume_id: bytes, number: int) -> bytes:
        """The same sector eight times over: a torn or damaged block still holds a whole marker."""
        sector = seal(MARKER_KIND, MARKER.pack(*self), volume_id, number, SECTOR_BYTES)
        return sector * SECTORS_PER_BLOCK

    @classmethod
    def decode(cls, raw: bytes, volume_id: bytes, number: int) -> Self | None:
        """The newest whole marker in the block."""
        found = []
        for sector in {raw[at : at + SECTOR_BYTES] for at in range(0, BLOCK_BYTES, SECTOR_BYTES)}:
            try:
                body = unseal(MARKER_KIND, sector, volume_id, number)
            except Damaged:
                continue
            found.append(cls(*MARKER.unpack_from(body)))
        return max(found, default=None)


class Commit(NamedTuple):
    epoch: int
    sequence: int
    """Counts from 0 in each epoch."""
    blocks: Mapping[int, bytes]
    """By block number, each without its tail of zeros."""

    def encode(self, volume_id: bytes, number: int) -> bytes:
        size = commit_blocks(self.blocks)
        parts = [COMMIT.pack(volume_id, self.epoch, self.sequence, size, len(self.blocks))]
        parts += [COMMIT_ENTRY.pack(block, len(data)) for block, data in self.blocks.items()]
        parts += self.blocks.values()
        return seal(COMMIT_KIND, b"".join(parts), volume_id, number, size * BLOCK_BYTES)

    @classmethod
    def decode(cls, log: bytes, offset: int, volume_id: bytes, number: int) -> Self | None:
        """The commit at `offset` in a log's bytes, which is block `number`, if it is whole."""
        found_id, epoch, sequence, size, count = COMMIT.unpack_from(log, offset + HEADER.size)
        if found_id != volume_id or not size:
            return None
        try:
            body = unseal(COMMIT_KIND, log[offset : offset + size * BLOCK_BYTES], volume_id, number)
            end = COMMIT.size + count * COMMIT_ENTRY.size
            entries = list(COMMIT_ENTRY.iter_unpack(body[COMMIT.size : end]))
        except (Damaged, struct.error):
            return None
        blocks = {}
        for block, length in entries:
            if length > BLOCK_BYTES:
                return None
            blocks[block] = body[end : end + length]
            end += length
        return cls(epoch, sequence, blocks) if end <= len(body) else None


def trim(block: bytes) -> bytes:
    """A block without its trailing zero sectors. Most metadata blocks are far from full."""
    end = BLOCK_BYTES
    while end and block.endswith(_ZERO_SECTOR, 0, end):
        end -= SECTOR_BYTES
    return block[:end]


def commit_blocks(trimmed: Mapping[int, bytes]) -> int:
    """How many log blocks a commit of these takes."""
    index = HEADER.size + COMMIT.size + len(trimmed) * COMMIT_ENTRY.size
    return blocks_for(index + sum(map(len, trimmed.values())))


def commit_capacity(log_blocks: int) -> int:
    """How many blocks one commit can hold, however full they are."""
    room = log_blocks * BLOCK_BYTES - HEADER.size - COMMIT.size
    return room // (BLOCK_BYTES + COMMIT_ENTRY.size)
