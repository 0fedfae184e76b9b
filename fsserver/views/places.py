"""Where a block lies on the disk, and what its place or its type says that it is."""

import errno

from fsserver.format.block import SECTORS_PER_BLOCK, Block
from fsserver.format.directory import DirectoryNode
from fsserver.format.filemap import MapNode
from fsserver.format.groups import (
    TAG_COPY,
    TAG_KEPT,
    TAG_QUOTA,
    TAG_SNAPSHOT_NODE,
    TAG_SNAPSHOT_ROOT,
    Bitmap,
    GroupTable,
)
from fsserver.format.inode import InodeBlock
from fsserver.format.quotas import QuotaNode
from fsserver.format.slices import SlicedBlock
from fsserver.format.snapshots import SnapshotNode, SnapshotRoot
from fsserver.format.superblock import GUARD_BLOCK, Superblock
from protocol.units import SECTOR_BYTES, Geometry
from protocol.views.place import Place

BLOCK_TYPES: dict[str, type[Block]] = {
    "table": GroupTable,
    "bitmap": Bitmap,
    "inodes": InodeBlock,
    "directory": DirectoryNode,
    "map": MapNode,
    "slices": SlicedBlock,
    "snapshot_root": SnapshotRoot,
    "snapshot_index": SnapshotNode,
    "quota": QuotaNode,
}
KIND_OF_TYPE: dict[type, str] = {block_type: kind for kind, block_type in BLOCK_TYPES.items()}
KIND_OF_TAG = {
    TAG_KEPT: "kept",
    TAG_COPY: "copy",
    TAG_SNAPSHOT_ROOT: "snapshot_root",
    TAG_SNAPSHOT_NODE: "snapshot_index",
    TAG_QUOTA: "quota",
}
"""The blocks that are in use, but are no part of the live tree."""


def place(geometry: Geometry, block: int, offset: int = 0) -> Place:
    """The cylinder and sector that hold a byte of a block."""
    sector = block * SECTORS_PER_BLOCK + offset // SECTOR_BYTES
    cylinder, sector = divmod(sector, geometry.sectors)
    return {"block": block, "cylinder": cylinder, "sector": sector}


def sector_number(geometry: Geometry, cylinder: int, sector: int) -> int:
    if cylinder >= geometry.cylinders or sector >= geometry.sectors:
        have = f"cylinders 0 to {geometry.cylinders - 1} and sectors 0 to {geometry.sectors - 1}"
        raise OSError(errno.EINVAL, f"no such sector: the disk has {have}")
    return cylinder * geometry.sectors + sector


def fixed_blocks(superblock: Superblock, group: int) -> list[tuple[str, int, int]]:
    """The kind, first block and count of all in a group that has a fixed place."""
    zone, _ = superblock.entry_of(group)
    blocks, table = superblock.blocks_of(group), superblock.table_block(zone)
    if blocks.start > table:
        return [("bitmap", blocks.start, 1)]
    found = [] if zone else [("superblock", 0, 1), ("guard", GUARD_BLOCK, 1)]
    if superblock.is_added(zone):
        found.append(("superblock", superblock.first_block(zone), 1))
    found += [
        ("marker", superblock.marker_block(zone), 1),
        ("log", superblock.log_start(zone), superblock.log_size(zone)),
        ("table", table, 1),
        ("bitmap", table + 1, 1),
    ]
    # An added zone's log may reach into the next groups.
    spans = [(kind, max(n, blocks.start), min(n + size, blocks.stop)) for kind, n, size in found]
    return [(kind, start, stop - start) for kind, start, stop in spans if start < stop]


def fixed_kind(superblock: Superblock, block: int) -> str | None:
    """None for a block that can be allocated."""
    if block >= superblock.blocks:
        return "superblock" if block == superblock.blocks else "free"
    fixed = fixed_blocks(superblock, block // superblock.group_blocks)
    return next((kind for kind, first, count in fixed if first <= block < first + count), None)
