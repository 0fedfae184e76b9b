"""Rebuilding a superblock from what else is on the disk, when both copies are lost.

The layout follows from the disk's size. What is missing is the volume's id, which seeds every
checksum. For a volume that has grown this gives the wrong layout, and offline/labels.py goes on.
"""

import dataclasses
import errno
import os
from collections.abc import Mapping

from fsserver.format.block import BLOCK_BYTES, HEADER, seal
from fsserver.format.directory import DirectoryNode
from fsserver.format.filemap import MapNode
from fsserver.format.groups import Bitmap, GroupTable
from fsserver.format.inode import InodeBlock
from fsserver.format.log import COMMIT, COMMIT_KIND, MARKER_KIND
from fsserver.format.slices import SlicedBlock
from fsserver.format.superblock import Superblock
from fsserver.storage.disk import Disk
from protocol.units import SECTOR_BYTES

_FIXED_KINDS = (MARKER_KIND, GroupTable.KIND)
"""These count only in their places. Elsewhere they are left from a volume of another size."""
_KINDS = tuple(kind.KIND for kind in (Bitmap, InodeBlock, SlicedBlock, DirectoryNode, MapNode))
_SEARCHED_BLOCKS = 256
"""After zone 0's table. A volume's first directories and files lie there."""


class NoSuperblock(OSError):
    """The disk has held a volume, but has no whole superblock at either end."""

    def __init__(self, cause: str) -> None:
        super().__init__(errno.EIO, cause)


async def rebuild_superblock(disk: Disk) -> Superblock | None:
    """None if there is no trace of a volume."""
    planned = Superblock.plan(disk.device.geometry)
    zones, start = range(planned.zones), planned.table_block(0)
    fixed = [place(zone) for zone in zones for place in (planned.marker_block, planned.table_block)]
    searched = range(start + 1, min(start + _SEARCHED_BLOCKS, planned.blocks))
    raw, _ = await disk.read_what_can_be([*fixed, *searched])
    traces = {n: raw[n] for n in fixed if raw[n].startswith(_FIXED_KINDS)}
    traces |= {n: raw[n] for n in searched if raw[n].startswith(_KINDS)}
    if not traces:
        return None
    named = await _ids_in_logs(disk, planned)
    if volume_id := _likeliest_id(traces, named):
        return dataclasses.replace(planned, volume_id=volume_id)
    raise NoSuperblock(
        "block 0 is damaged, and so is the second superblock; unless the volume has grown,"
        " too little else is left for platterfs-fsck to rebuild them",
    )


async def _ids_in_logs(disk: Disk, planned: Superblock) -> list[bytes]:
    """Every commit spells out its volume's id. An older volume's commits may lie there too."""
    found = set()
    for zone in range(planned.zones):
        numbers = range(planned.log_start(zone), planned.table_block(zone))
        log, _ = await disk.read_what_can_be(numbers)
        heads = (raw for raw in log.values() if raw.startswith(COMMIT_KIND))
        found |= {COMMIT.unpack_from(raw, HEADER.size)[0] for raw in heads}
    return sorted(found)


def _likeliest_id(traces: Mapping[int, bytes], named: list[bytes]) -> bytes | None:
    """Each block vouches for one id. It takes two that agree, or one and a commit.

    An older volume may have left more blocks than this one has. But a format rewrites every marker
    and table, so those count first.
    """
    kinds: dict[bytes, list[bytes]] = {}
    for number, raw in traces.items():
        known = (its for its in (*named, *kinds) if not _mismatch(its, raw, number))
        kinds.setdefault(next(known, None) or _solve_for_id(raw, number), []).append(raw[:4])

    def weight(its: bytes) -> tuple[bool, bool, int]:
        found = kinds[its]
        return MARKER_KIND in found, its in named and GroupTable.KIND in found, len(found)

    return max((its for its in kinds if its in named or kinds[its][1:]), key=weight, default=None)


def _mismatch(volume_id: bytes, raw: bytes, number: int) -> int:
    """The bits in which the block's checksum differs from the one that this id would give it."""
    kind, stored = HEADER.unpack_from(raw)
    size = SECTOR_BYTES if kind == MARKER_KIND else BLOCK_BYTES
    _, due = HEADER.unpack_from(seal(kind, raw[HEADER.size : size], volume_id, number, size))
    return int(stored ^ due)


def _solve_for_id(raw: bytes, number: int) -> bytes:
    """An id under which this block is whole.

    Only the id's own CRC enters a checksum, so one that fits one block fits them all. And a CRC is
    linear: flipping a bit of the id always flips the same bits of the checksum. That gives 32
    equations for the id's last 32 bits, which Gaussian elimination solves.
    """
    start = os.urandom(12)

    def mismatch(end: int) -> int:
        return _mismatch(start + end.to_bytes(4), raw, number)

    wrong, end = mismatch(0), 0
    rows = [(mismatch(1 << bit) ^ wrong, 1 << bit) for bit in range(32)]
    while rows:
        effect, flips = rows.pop()
        pivot = effect & -effect
        rows = [(e ^ effect, f ^ flips) if e & pivot else (e, f) for e, f in rows]
        if wrong & pivot:
            wrong, end = wrong ^ effect, end ^ flips
    return start + end.to_bytes(4)
