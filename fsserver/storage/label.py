"""Finding a volume on a disk, and making a new one.

Formatting is atomic. Its first write turns the superblock into one that says "formatting", and
whoever finds that finishes the job.
"""

import dataclasses
import errno
import secrets
import stat
from typing import NamedTuple

from fsserver.format.block import Damaged
from fsserver.format.groups import (
    GROUP_HAS_BITMAP,
    GROUP_INODE_ROOM,
    TAG_INODES,
    Bitmap,
    GroupTable,
)
from fsserver.format.inode import INTERNAL, Inode, InodeBlock
from fsserver.format.log import Marker
from fsserver.format.superblock import MIN_DISK_BYTES, State, Superblock, copy_block
from fsserver.storage.disk import Disk
from protocol.fs import SUPERUSER
from protocol.image import LABEL_MAGIC


class Label(NamedTuple):
    superblock: Superblock
    damaged: int | None
    """The block of the superblock or its copy, if one of them needs rewriting."""


async def read_label(disk: Disk) -> Label | None:
    """None if the disk does not hold PlatterFS. This writes nothing."""
    geometry = disk.device.geometry
    if geometry.size_bytes < MIN_DISK_BYTES:
        return None
    first = await disk.read_span(0, 1)
    try:
        superblock = Superblock.decode(first, 0)
    except Damaged as damage:
        copy = await _read_copy(disk)
        if copy is None and first.startswith(LABEL_MAGIC):
            raise OSError(
                errno.EIO, f"{damage.strerror}, and so is the second superblock"
            ) from None
        return Label(copy, 0) if copy else None
    if superblock.blocks > copy_block(geometry):
        made_on = f"{superblock.cylinders}x{superblock.sectors}"
        raise OSError(errno.EIO, f"the volume was made on a {made_on} disk, and this is {geometry}")
    intact = await disk.read_span(superblock.blocks, 1) == first
    return Label(superblock, None if intact else superblock.blocks)


async def _read_copy(disk: Disk) -> Superblock | None:
    number = copy_block(disk.device.geometry)
    try:
        copy = Superblock.decode(await disk.read_span(number, 1), number)
    except Damaged:
        return None
    # Another file system may have been made over ours, and have left the far end alone.
    place = copy.marker_block(0)
    ours = Marker.decode(await disk.read_span(place, 1), copy.volume_id, place)
    return copy if ours and copy.blocks == number else None


async def write_label(disk: Disk, superblock: Superblock) -> None:
    """One at a time, so that a whole superblock is on the disk at every moment."""
    for number in (superblock.blocks, 0):
        await disk.write_span(number, superblock.encode())
        await disk.flush()


async def format_disk(disk: Disk) -> Superblock:
    """Make an empty volume. It writes two blocks a zone and a few more."""
    superblock = Superblock.plan(disk.device.geometry)
    await disk.write_span(0, dataclasses.replace(superblock, state=State.FORMATTING).encode())
    await disk.flush()
    await disk.write(_first_blocks(superblock))
    await disk.flush()
    await write_label(disk, superblock)
    return superblock


def empty_bitmap(superblock: Superblock, group: int) -> Bitmap:
    blocks = len(superblock.blocks_of(group))
    return Bitmap.empty(blocks, blocks - len(superblock.allocatable(group)))


def system_inodes(superblock: Superblock) -> list[Inode]:
    """The root directory and the directory of passwords, both empty."""
    times = (superblock.created_ns,) * 4
    return [
        Inode(number, stat.S_IFDIR | mode, flags, 0, 2, SUPERUSER, SUPERUSER, 0, *times, number)
        for number, mode, flags in (
            (superblock.root_inode, 0o755, 0),
            (superblock.passwords_inode, 0o700, INTERNAL),
        )
    ]


def _first_blocks(superblock: Superblock) -> dict[int, bytes]:
    volume_id = superblock.volume_id
    tables = [
        GroupTable.empty(
            [len(superblock.allocatable(group)) for group in superblock.groups_of(zone)],
            next_generation=secrets.randbits(32),
        )
        for zone in range(superblock.zones)
    ]
    inodes = InodeBlock()
    for inode in system_inodes(superblock):
        inodes.add(inode)
    inode_block = superblock.allocatable(0).start
    bitmap = empty_bitmap(superblock, 0)
    bitmap.used[inode_block] = 1
    bitmap.tags[inode_block] = TAG_INODES | 1
    tables[0].free_blocks[0] -= 1
    tables[0].flags[0] = GROUP_HAS_BITMAP | GROUP_INODE_ROOM
    tables[0].inodes = len(inodes.inodes())

    blocks = {inode_block: inodes.encode(volume_id, inode_block)}
    blocks[superblock.bitmap_block(0)] = bitmap.encode(volume_id, superblock.bitmap_block(0))
    for zone, table in enumerate(tables):
        marker, place = superblock.marker_block(zone), superblock.table_block(zone)
        blocks[marker] = Marker(0, superblock.created_ns, clean=True).encode(volume_id, marker)
        blocks[place] = table.encode(volume_id, place)
    return blocks
