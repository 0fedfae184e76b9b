"""What a volume becomes on a larger disk.

Nothing that exists moves. The last group and the last zone are filled out, and zones are added:

    before:  | zone 0 | zone 1 |copy|
    after:   | zone 0 | zone 1   | zone 2 | zone 3     | zone 4 ...|copy|
"""

from dataclasses import replace

from fsserver.format.block import BLOCK_BYTES
from fsserver.format.groups import Bitmap, GroupTable
from fsserver.format.superblock import GROWN_FEATURE, MAX_ZONES, Superblock, copy_block, recordable
from protocol.units import MAX_DISK_BYTES, SECTOR_BYTES, Geometry

_MAX_BLOCKS = MAX_DISK_BYTES // BLOCK_BYTES - 1


def grown(old: Superblock, geometry: Geometry) -> Superblock:
    """The volume over as much of this disk as it can use. That is `old` if it can use no more.

    The first growth always adds a zone, so that every grown volume has a backup superblock.
    """
    if copy_block(geometry) <= old.blocks:
        return old
    new = _ending_at(old, min(copy_block(geometry), most_blocks(old)))
    if not new.has_whole_last_zone:
        new = _ending_at(old, new.first_block(new.zones - 1))
    if new.blocks <= old.blocks or new.zones == new.first_zones:
        return old
    cylinders, sectors = recordable(geometry)
    return replace(new, cylinders=cylinders, sectors=sectors)


def disk_for(old: Superblock, disk: Geometry, size_bytes: int) -> Geometry:
    """`disk` with enough cylinders for `size_bytes`, and for at least one more block."""
    return _rounded_up(old, disk, max(size_bytes, (old.blocks + 2) * BLOCK_BYTES))


def is_smaller(size_bytes: int, superblock: Superblock) -> bool:
    """Not if asking for this size is what may have led to the volume's own."""
    has, added = superblock.geometry, superblock.first_zones
    # A format rounds its groups up, by less than a block each. So it made at least this many.
    formatted_blocks = superblock.first_block(added) - superblock.first_group(added)
    if added and size_bytes > (formatted_blocks + 2) * BLOCK_BYTES:
        size_bytes = _rounded_up(superblock, has, size_bytes).size_bytes
    return size_bytes <= has.size_bytes - has.sectors * SECTOR_BYTES


def _rounded_up(old: Superblock, disk: Geometry, size_bytes: int) -> Geometry:
    """To whole cylinders, and further if the disk would end in a zone's log."""
    cylinder_bytes = disk.sectors * SECTOR_BYTES
    while True:
        geometry = Geometry(-(-size_bytes // cylinder_bytes), disk.sectors)
        if geometry.size_bytes > largest_bytes(old):
            return Geometry(largest_bytes(old) // cylinder_bytes, disk.sectors)
        new = _ending_at(old, copy_block(geometry))
        if new.zones == new.first_zones:
            size_bytes = (new.first_block(new.zones) + 2) * BLOCK_BYTES
        elif not new.has_whole_last_zone:
            last = new.zones - 1
            fixed_blocks = new.table_block(last) + 2 - new.first_block(last)
            size_bytes = geometry.size_bytes + fixed_blocks * BLOCK_BYTES
        else:
            return geometry


def most_blocks(superblock: Superblock) -> int:
    largest = _ending_at(superblock, _MAX_BLOCKS)
    return largest.first_block(MAX_ZONES) if largest.zones > MAX_ZONES else _MAX_BLOCKS


def largest_bytes(superblock: Superblock) -> int:
    """The size of the largest disk that this volume can grow over."""
    return (most_blocks(superblock) + 1) * BLOCK_BYTES


def with_size_of(superblock: Superblock, other: Superblock) -> Superblock:
    """For `other` that is a larger version of the same volume. This keeps all else as it is."""
    return replace(
        _ending_at(superblock, other.blocks), cylinders=other.cylinders, sectors=other.sectors
    )


def _ending_at(old: Superblock, blocks: int) -> Superblock:
    first_zones = old.first_zones or old.zones
    return replace(
        old.with_feature(GROWN_FEATURE), blocks=blocks, first_zones=first_zones, growing=0
    )


def longer_table(table: GroupTable, old: Superblock, new: Superblock) -> GroupTable:
    """The table of the old last zone, with the blocks and groups that the zone gains."""
    table, last = table.copy(), old.groups - 1
    table.free_blocks[-1] += len(new.blocks_of(last)) - len(old.blocks_of(last))
    for group in range(old.groups, new.groups_of(old.zones - 1).stop):
        table.free_blocks.append(len(new.allocatable(group)))
        table.slice_room.append(0)
        table.flags.append(0)
    table.total_free = sum(table.free_blocks)
    return table


def longer_bitmap(bitmap: Bitmap, blocks: int) -> Bitmap:
    """The bitmap of the old last group, with the blocks that it gains marked free."""
    gained = Bitmap.empty(blocks - len(bitmap.tags), 0)
    return Bitmap(bitmap.used + gained.used, bitmap.tags + gained.tags)
