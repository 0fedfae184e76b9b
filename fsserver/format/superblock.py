"""The superblock, and the places that follow from it.

A volume is cut into zones, and a zone into cylinder groups. Each zone opens with its own log and
group table, so that neither a commit nor an allocation needs a far part of the disk:

    zone 0:  superblock | guard | marker | log ... | table | bitmap | data ... | bitmap | data ...
    zone 1:                       marker | log ... | table | bitmap | data ... | bitmap | data ...
    ...      and a copy of the superblock in the block after the last zone.
"""

import errno
import os
import time
from dataclasses import astuple, dataclass, replace
from enum import IntEnum
from functools import cached_property
from typing import Self
from zlib import crc32

from fsserver.format.block import BLOCK_BYTES, SECTORS_PER_BLOCK
from fsserver.format.errors import Damaged, NewerFormat
from fsserver.format.groups import MAX_GROUP_BLOCKS, MAX_ZONE_GROUPS, Bitmap
from fsserver.format.layout import Layout
from fsserver.format.slices import SLICES_PER_BLOCK
from platterfs_shared.image import LABEL_MAGIC, nominal_geometry
from protocol.errors import printable
from protocol.units import MAX_DISK_BYTES, SECTOR_BYTES, Geometry

FORMAT_VERSION = 1
MIN_DISK_BYTES = 256 << 10
GUARD_BLOCK = 1
SNAPSHOTS_FEATURE = b"snapshots"
KNOWN_FEATURES: tuple[bytes, ...] = (SNAPSHOTS_FEATURE,)
"""The names in `incompatible` that this release understands."""
_MAX_FEATURES_BYTES = 128

_USUAL_ZONES = 16
_MIN_ZONE_BLOCKS = 1280
_MIN_LOG_BLOCKS = 16
_MAX_LOG_BLOCKS = 1024

SUPERBLOCK = Layout(
    magic="8s",
    version="I",
    cylinders="I",
    sectors="I",
    state="I",
    volume_id="16s",
    created_ns="q",
    blocks="I",
    group_blocks="I",
    zone_groups="I",
    log_blocks="I",
    compatible="128s",
    incompatible="128s",
    reserved="188s",
    checksum="I",
)


class State(IntEnum):
    READY = 1
    FORMATTING = 2
    REPAIRING = 3


@dataclass(frozen=True)
class Superblock:
    cylinders: int
    sectors: int
    state: int
    volume_id: bytes
    created_ns: int
    blocks: int
    """Blocks in all the zones, which is also the block number of the superblock's copy."""
    group_blocks: int
    zone_groups: int
    log_blocks: int
    compatible: bytes = b""
    """Names of features, with commas between. One that a release does not know is ignored."""
    incompatible: bytes = b""
    """Likewise, but a release refuses a volume that has one it does not know."""
    reserved: bytes = b""

    @classmethod
    def plan(cls, geometry: Geometry) -> Self:
        """The superblock of a new volume that fills the disk."""
        if not MIN_DISK_BYTES <= geometry.size_bytes <= MAX_DISK_BYTES:
            size = f"{geometry} is {geometry.size_bytes} bytes"
            raise OSError(errno.EINVAL, f"a file system needs from 256 KiB to 16 TiB, and {size}")
        blocks = copy_block(geometry)
        zones = max(
            min(_USUAL_ZONES, blocks // _MIN_ZONE_BLOCKS),
            -(-blocks // (MAX_GROUP_BLOCKS * MAX_ZONE_GROUPS)),
        )
        zone_blocks = -(-blocks // zones)
        zone_groups = -(-zone_blocks // MAX_GROUP_BLOCKS)
        # The largest operation changes a few dozen tree nodes, and perhaps every bitmap and table.
        largest = min(48 + zones * (zone_groups + 1), _MIN_LOG_BLOCKS + zone_blocks // 16)
        return cls(
            *_recordable(geometry),
            state=State.READY,
            volume_id=os.urandom(16),
            created_ns=time.time_ns(),
            blocks=blocks,
            group_blocks=-(-zone_blocks // zone_groups),
            zone_groups=zone_groups,
            log_blocks=min(max(zone_blocks // 32, largest), _MAX_LOG_BLOCKS),
        )

    @classmethod
    def decode(cls, raw: bytes, number: int) -> Self:
        magic, version, *fields, checksum = SUPERBLOCK.unpack_from(raw)
        if magic != LABEL_MAGIC:
            raise Damaged(number, "it is not a superblock")
        if checksum != crc32(raw[: SECTOR_BYTES - 4]):
            raise Damaged(number, "wrong checksum")
        if version > FORMAT_VERSION:
            raise NewerFormat(f"format version {version}, and this release has {FORMAT_VERSION}")
        fields[-3:] = [text.rstrip(b"\0") for text in fields[-3:]]
        found = cls(*fields)
        if unknown := [name for name in found.features if name not in KNOWN_FEATURES]:
            raise NewerFormat(f"the feature {printable(b','.join(unknown))}")
        if version < 1 or not found._is_possible():
            raise Damaged(number, "it describes an impossible volume")
        return found

    @property
    def features(self) -> list[bytes]:
        return self.incompatible.split(b",") if self.incompatible else []

    def with_feature(self, name: bytes) -> "Superblock":
        if name in self.features:
            return self
        names = b",".join([*self.features, name])
        if name not in KNOWN_FEATURES or len(names) > _MAX_FEATURES_BYTES:
            raise ValueError(f"the feature {name!r} is unknown, or its name does not fit")
        return replace(self, incompatible=names)

    def _is_possible(self) -> bool:
        return (
            self.state in list(State)
            and _MIN_LOG_BLOCKS <= self.log_blocks <= _MAX_LOG_BLOCKS
            and self.log_blocks + 8 <= self.group_blocks <= min(MAX_GROUP_BLOCKS, self.blocks)
            and 1 <= self.zone_groups <= MAX_ZONE_GROUPS
            and self.table_block(self.zones - 1) + 2 < self.blocks
        )

    def encode(self) -> bytes:
        """A whole block, of which only the first sector is used."""
        fields = SUPERBLOCK.pack(LABEL_MAGIC, FORMAT_VERSION, *astuple(self), 0)[:-4]
        return (fields + crc32(fields).to_bytes(4, "little")).ljust(BLOCK_BYTES, b"\0")

    @cached_property
    def zone_blocks(self) -> int:
        return self.zone_groups * self.group_blocks

    @cached_property
    def zones(self) -> int:
        return -(-self.blocks // self.zone_blocks)

    @cached_property
    def groups(self) -> int:
        return -(-self.blocks // self.group_blocks)

    @cached_property
    def root_inode(self) -> int:
        return (self.bitmap_block(0) + 1) * SLICES_PER_BLOCK + 1

    @property
    def passwords_inode(self) -> int:
        """A directory outside the visible tree, with a file for each uid that has a password."""
        return self.root_inode + 1

    def zone_of(self, block: int) -> int:
        return self.entry_of(block // self.group_blocks)[0]

    def entry_of(self, group: int) -> tuple[int, int]:
        """The group's zone, and its index in that zone's table."""
        return divmod(group, self.zone_groups)

    def marker_block(self, zone: int) -> int:
        return zone * self.zone_blocks or GUARD_BLOCK + 1

    def log_start(self, zone: int) -> int:
        return self.marker_block(zone) + 1

    def table_block(self, zone: int) -> int:
        return self.log_start(zone) + self.log_blocks

    def groups_of(self, zone: int) -> range:
        return range(zone * self.zone_groups, min((zone + 1) * self.zone_groups, self.groups))

    def blocks_of(self, group: int) -> range:
        return range(group * self.group_blocks, min((group + 1) * self.group_blocks, self.blocks))

    def bitmap_block(self, group: int) -> int:
        """The last of the group's fixed blocks. All after it can be allocated."""
        zone, index = self.entry_of(group)
        return group * self.group_blocks if index else self.table_block(zone) + 1

    def empty_bitmap(self, group: int) -> Bitmap:
        blocks = len(self.blocks_of(group))
        return Bitmap.empty(blocks, blocks - len(self.allocatable(group)))

    def allocatable(self, group: int) -> range:
        return range(self.bitmap_block(group) + 1, self.blocks_of(group).stop)


def _recordable(geometry: Geometry) -> Geometry:
    """The disk's own geometry if that fits the superblock's fields, else that of its whole blocks.

    A large disk whose size is a prime number of sectors has too many cylinders.
    """
    if max(geometry) < 1 << 32:
        return geometry
    return nominal_geometry(geometry.total_sectors // SECTORS_PER_BLOCK * SECTORS_PER_BLOCK)


def copy_block(geometry: Geometry) -> int:
    """The superblock's copy lies in the disk's last whole block, where it can be found unaided."""
    return geometry.size_bytes // BLOCK_BYTES - 1
