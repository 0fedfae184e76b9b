"""The superblock, and the places that follow from it.

A volume is cut into zones, and a zone into cylinder groups. Each zone opens with its own log and
group table, so that neither a commit nor an allocation needs a far part of the disk:

    zone 0:  superblock | guard | marker | log ... | table | bitmap | data ... | bitmap | data ...
    zone 1:                       marker | log ... | table | bitmap | data ... | bitmap | data ...
    ...      and a copy of the superblock in the block after the last zone.

The groups of a volume are all one size, and so are the zones that it was formatted with. The zones
that growth adds are larger, so that there are never very many. Each starts with a backup:

    added:   backup | marker | log ... | table | bitmap | data ... | bitmap | data ...
"""

import errno
import os
import time
from bisect import bisect_right
from dataclasses import astuple, dataclass, replace
from enum import IntEnum
from functools import lru_cache
from typing import Final, Self
from zlib import crc32

from fsserver.format.block import BLOCK_BYTES, SECTORS_PER_BLOCK
from fsserver.format.errors import Damaged, NewerFormat
from fsserver.format.groups import MAX_GROUP_BLOCKS, MAX_ZONE_GROUPS, Bitmap
from fsserver.format.layout import Layout
from fsserver.format.slices import SLICES_PER_BLOCK
from platterfs_shared.image import LABEL_MAGIC, nominal_geometry
from protocol.errors import printable
from protocol.units import MAX_DISK_BYTES, SECTOR_BYTES, Geometry

FORMAT_VERSION: Final = 1
MIN_DISK_BYTES: Final = 256 << 10
GUARD_BLOCK: Final = 1
GROWN_FEATURE: Final = b"grown"
SNAPSHOTS_FEATURE: Final = b"snapshots"
QUOTAS_FEATURE: Final = b"quotas"
KNOWN_FEATURES: tuple[bytes, ...] = (SNAPSHOTS_FEATURE, QUOTAS_FEATURE, GROWN_FEATURE)
"""The names in `incompatible` that this release understands."""
_MAX_FEATURES_BYTES: Final = 128

MAX_ZONES: Final = 2048
"""Growth stops here, since a start after a crash reads the log of every zone."""
_USUAL_ZONES: Final = 16
_MIN_ZONE_BLOCKS: Final = 1280
_MIN_LOG_BLOCKS: Final = 16
_MAX_LOG_BLOCKS: Final = 1024

SUPERBLOCK: Final = Layout(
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
    reserved="180s",
    first_zones="I",
    growing="I",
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
    """This and `zone_groups` are of the zones that it was formatted with."""
    compatible: bytes = b""
    """Names of features, with commas between. One that a release does not know is ignored."""
    incompatible: bytes = b""
    """Likewise, but a release refuses a volume that has one it does not know."""
    reserved: bytes = b""
    first_zones: int = 0
    """How many zones it was formatted with, if it has grown. Otherwise 0."""
    growing: int = 0
    """1 from before the disk is enlarged until the volume covers it."""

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
        largest = min(
            _largest_change(zones, zones * zone_groups), _MIN_LOG_BLOCKS + zone_blocks // 16
        )
        return cls(
            *recordable(geometry),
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
        fields[-5:-2] = [text.rstrip(b"\0") for text in fields[-5:-2]]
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
            and (not (self.first_zones or self.growing) or GROWN_FEATURE in self.features)
            and (not self.first_zones or self.first_zones < self.zones <= MAX_ZONES)
            and self.has_whole_last_zone
        )

    @property
    def has_whole_last_zone(self) -> bool:
        """Whether it has room for its log, its table, a bitmap and one block more."""
        return self.table_block(self.zones - 1) + 2 < self.blocks

    @property
    def geometry(self) -> Geometry:
        """Of the disk, when the volume was formatted or last grew."""
        return Geometry(self.cylinders, self.sectors)

    def encode(self) -> bytes:
        """A whole block, of which only the first sector is used."""
        fields = SUPERBLOCK.pack(LABEL_MAGIC, FORMAT_VERSION, *astuple(self), 0)[:-4]
        return (fields + crc32(fields).to_bytes(4, "little")).ljust(BLOCK_BYTES, b"\0")

    @property
    def zone_blocks(self) -> int:
        return self.zone_groups * self.group_blocks

    @property
    def zones(self) -> int:
        if self.first_zones:
            return self.first_zones + len(self._added_starts) - 1
        return -(-self.blocks // self.zone_blocks)

    @property
    def _added_starts(self) -> list[int]:
        return _added_starts(self.first_zones, self.zone_groups, self.groups)

    def _added_log_size(self, zone: int) -> int:
        """A change can touch more bitmaps as the volume grows, so the logs grow with it."""
        end = self.first_group(zone + 1)
        size = (end - self.first_group(zone)) * self.group_blocks
        largest = min(_largest_change(zone + 1, end), size // 4)
        return min(max(self.log_blocks, size // 32, largest), _MAX_LOG_BLOCKS)

    @property
    def groups(self) -> int:
        return -(-self.blocks // self.group_blocks)

    @property
    def root_inode(self) -> int:
        return (self.bitmap_block(0) + 1) * SLICES_PER_BLOCK + 1

    @property
    def passwords_inode(self) -> int:
        """A directory outside the visible tree, with a file for each uid that has a password."""
        return self.root_inode + 1

    def zone_of(self, block: int) -> int:
        if self.first_zones:
            return self.entry_of(block // self.group_blocks)[0]
        return block // self.zone_blocks

    def entry_of(self, group: int) -> tuple[int, int]:
        """The group's zone, and its index in that zone's table."""
        if self.first_zones and (added := bisect_right(self._added_starts, group) - 1) >= 0:
            return self.first_zones + added, group - self._added_starts[added]
        return divmod(group, self.zone_groups)

    def is_added(self, zone: int) -> bool:
        return 0 < self.first_zones <= zone

    def first_group(self, zone: int) -> int:
        if self.is_added(zone):
            return self._added_starts[zone - self.first_zones]
        return zone * self.zone_groups

    def first_block(self, zone: int) -> int:
        return self.first_group(zone) * self.group_blocks

    def marker_block(self, zone: int) -> int:
        if self.is_added(zone):
            return self.first_block(zone) + 1
        return zone * self.zone_blocks or GUARD_BLOCK + 1

    def log_size(self, zone: int) -> int:
        """In blocks. No zone's log is smaller than that of the zone before."""
        if self.is_added(zone) and zone < self.zones:  # Damage may point beyond the last.
            return self._added_log_size(zone)
        return self.log_blocks

    def log_start(self, zone: int) -> int:
        return self.marker_block(zone) + 1

    def table_block(self, zone: int) -> int:
        return self.log_start(zone) + self.log_size(zone)

    def groups_of(self, zone: int) -> range:
        return range(self.first_group(zone), min(self.first_group(zone + 1), self.groups))

    def blocks_of(self, group: int) -> range:
        return range(group * self.group_blocks, min((group + 1) * self.group_blocks, self.blocks))

    def bitmap_block(self, group: int) -> int:
        """The last of the group's fixed blocks. All after it can be allocated.

        An added zone's log may fill whole groups. Nothing is allocated there, so they never get a
        bitmap.
        """
        first = group * self.group_blocks
        if self.first_zones:
            after_table = self.table_block(self.entry_of(group)[0]) + 1
            return min(max(after_table, first), first + self.group_blocks - 1)
        if group % self.zone_groups:
            return first
        return (first or GUARD_BLOCK + 1) + self.log_blocks + 2  # After marker, log and table.

    def empty_bitmap(self, group: int) -> Bitmap:
        blocks = len(self.blocks_of(group))
        return Bitmap.empty(blocks, blocks - len(self.allocatable(group)))

    def allocatable(self, group: int) -> range:
        return range(self.bitmap_block(group) + 1, self.blocks_of(group).stop)


@lru_cache(maxsize=16)
def _added_starts(first_zones: int, zone_groups: int, groups: int) -> list[int]:
    """The first group of each added zone, and then of the one that would come next.

    Each has a quarter as many groups as all the zones before it, within limits.
    """
    starts = [first_zones * zone_groups]
    while starts[-1] < groups and len(starts) <= MAX_ZONES:
        starts.append(starts[-1] + min(max(starts[-1] // 4, zone_groups), MAX_ZONE_GROUPS))
    return starts


def _largest_change(zones: int, groups: int) -> int:
    """An operation changes a few dozen tree nodes, and perhaps every bitmap and table."""
    return 48 + groups + zones


def recordable(geometry: Geometry) -> Geometry:
    """The disk's own geometry if that fits the superblock's fields, else that of its whole blocks.

    A large disk whose size is a prime number of sectors has too many cylinders.
    """
    if max(geometry) < 1 << 32:
        return geometry
    return nominal_geometry(geometry.total_sectors // SECTORS_PER_BLOCK * SECTORS_PER_BLOCK)


def copy_block(geometry: Geometry) -> int:
    """The superblock's copy lies in the disk's last whole block, where it can be found unaided."""
    return geometry.size_bytes // BLOCK_BYTES - 1
