"""Reads a volume's blocks for the checker, as they would be after recovery.

A bad sector reads as zeros, and is remembered. Decoded blocks are shared, so nobody changes them.
"""

from collections import OrderedDict
from collections.abc import Callable, Iterable, Mapping
from typing import TypeVar

from fsserver.devices.device import is_bad_sector
from fsserver.format.block import BLOCK_BYTES, SECTORS_PER_BLOCK, Block
from fsserver.format.directory import DirectoryNode
from fsserver.format.errors import Damaged
from fsserver.format.filemap import MapNode
from fsserver.format.inode import InodeBlock
from fsserver.format.quotas import QuotaNode
from fsserver.format.slices import SLICE_BYTES, SlicedBlock
from fsserver.format.snapshots import COPIED_KINDS
from fsserver.format.superblock import Superblock
from protocol.errors import error_message
from protocol.units import SECTOR_BYTES

B = TypeVar("B", bound=Block)
ReadSectors = Callable[[int, int], bytes]
SkipHoles = Callable[[range], Iterable[range]]
"""Gives the parts of a range of sectors that may hold anything but zeros."""

_CACHED_BLOCKS = 1024
_SCAN_BLOCKS = 256
_ZEROS = bytes(BLOCK_BYTES)


class Reader:
    def __init__(
        self,
        superblock: Superblock,
        read_sectors: ReadSectors,
        replaced: Mapping[int, bytes],
        skip_holes: SkipHoles | None = None,
    ) -> None:
        """`replaced` holds the blocks that count in place of the disk's, such as the log's."""
        self.superblock = superblock
        self.unreadable: dict[int, str] = {}
        """The blocks in which it has met a bad sector, each with the error."""
        self._read_sectors = read_sectors
        self.replaced: dict[int, bytes] = {}
        self._logged_in: dict[int, list[int]] = {}
        self._skip_holes: SkipHoles = skip_holes or (lambda sectors: [sectors])
        self._decoded: OrderedDict[int, Block] = OrderedDict()
        self._scanned: dict[int, dict[bytes, list[int]]] = {}
        self.replace(replaced)

    def replace(self, blocks: Mapping[int, bytes]) -> None:
        self.replaced |= blocks
        for number in blocks:
            self._logged_in.setdefault(number // self.superblock.group_blocks, []).append(number)
        self._decoded.clear()
        self._scanned.clear()

    def read(self, number: int) -> bytes:
        return self.replaced.get(number) or self.read_many(number, 1)[0]

    def read_many(self, first: int, count: int) -> list[bytes]:
        if not 0 < first <= self.superblock.blocks - count:
            raise Damaged(first, "something points at it, outside the volume")
        data = self._read_around(first * SECTORS_PER_BLOCK, count * SECTORS_PER_BLOCK)
        return [
            self.replaced.get(first + index) or data[at : at + BLOCK_BYTES]
            for index, at in enumerate(range(0, len(data), BLOCK_BYTES))
        ]

    def decode(self, number: int, kind: type[B]) -> B:
        cached = self._decoded.get(number)
        if isinstance(cached, kind):
            self._decoded.move_to_end(number)
            return cached
        raw = self.read(number)
        try:
            block = self._decoded[number] = kind.decode(raw, self.superblock.volume_id, number)
        except Damaged as damage:
            raise Damaged(number, self.unreadable.get(number, damage.cause)) from None
        if len(self._decoded) > _CACHED_BLOCKS:
            self._decoded.popitem(last=False)
        return block

    def scan(self, group: int, kind: type[InodeBlock | DirectoryNode | QuotaNode]) -> list[int]:
        """The group's blocks that seem to be of this kind. They may be damaged, or long freed."""
        if group not in self._scanned:
            blocks = self.superblock.allocatable(group)
            kinds = {n: self.replaced[n][:4] for n in self._logged_in.get(group, [])}
            size = SECTORS_PER_BLOCK
            for sectors in self._skip_holes(range(blocks.start * size, blocks.stop * size)):
                part = range(sectors.start // size, -(-sectors.stop // size))
                for first in range(part.start, part.stop, _SCAN_BLOCKS):
                    raws = self.read_many(first, min(_SCAN_BLOCKS, part.stop - first))
                    kinds.update((n, _kind_of(raw)) for n, raw in enumerate(raws, first))
            self._scanned[group] = {
                wanted: sorted(n for n, found in kinds.items() if found == wanted)
                for wanted in (InodeBlock.KIND, DirectoryNode.KIND, QuotaNode.KIND)
            }
        return self._scanned[group][kind.KIND]

    def _read_around(self, sector: int, count: int) -> bytes:
        try:
            return self._read_sectors(sector, count)
        except OSError as error:
            if not is_bad_sector(error):
                raise
            cause = error_message(error)
        if count > 1:
            half = count // 2
            return self._read_around(sector, half) + self._read_around(sector + half, count - half)
        if (number := sector // SECTORS_PER_BLOCK) not in self.replaced:
            self.unreadable[number] = cause
        return bytes(SECTOR_BYTES)


def _kind_of(raw: bytes) -> bytes:
    """An inode block that has lost its header still has slices that begin as an inode does."""
    if raw[:4] in (
        InodeBlock.KIND,
        DirectoryNode.KIND,
        SlicedBlock.KIND,
        MapNode.KIND,
        QuotaNode.KIND,
    ):
        return raw[:4]
    if raw == _ZEROS or raw[:4] in COPIED_KINDS or b"\0\0\0" not in raw:
        return b""
    types, links = raw[SLICE_BYTES + 1 :: SLICE_BYTES], raw[SLICE_BYTES + 12 :: SLICE_BYTES]
    for slot, (its_type, its_links) in enumerate(zip(types, links, strict=True), 1):
        if its_type and its_links and raw.startswith(bytes(3), slot * SLICE_BYTES + 5):  # Flags.
            return InodeBlock.KIND
    return b""
