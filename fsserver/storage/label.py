"""Finding a volume on a disk, and making a new one.

Formatting is atomic. Its first write turns the superblock into one that says "formatting", and
whoever finds that finishes the job.
"""

import dataclasses
import secrets
import stat
from contextlib import suppress
from typing import NamedTuple

from fsserver.format.block import BLOCK_BYTES, SECTORS_PER_BLOCK
from fsserver.format.errors import CutShort, Damaged
from fsserver.format.groups import (
    GROUP_HAS_BITMAP,
    GROUP_INODE_ROOM,
    TAG_INODES,
    GroupTable,
)
from fsserver.format.growth import grown
from fsserver.format.inode import INTERNAL, Inode, InodeBlock
from fsserver.format.log import Marker
from fsserver.format.superblock import MIN_DISK_BYTES, State, Superblock, copy_block
from fsserver.storage.disk import Disk
from fsserver.storage.recovery import read_logs, read_markers
from fsserver.storage.traces import NoSuperblock, rebuild_superblock
from platterfs_shared.image import LABEL_MAGIC
from protocol.fs import SUPERUSER


class Label(NamedTuple):
    superblock: Superblock
    damaged: list[int]
    """The blocks of the superblock and its copy that need rewriting."""
    is_certain: bool = True
    """If not, the start of the disk has been written over. That may be damage, or another file
    system that has left the rest of ours there. Only a person can say, by running a repair."""
    was_interrupted: bool = False
    """The `damaged` block is whole, and only lacks a change that the other has."""


async def read_label(disk: Disk) -> Label | None:
    """None if the disk holds no trace of PlatterFS. This writes nothing."""
    geometry = disk.device.geometry
    if geometry.size_bytes < BLOCK_BYTES:
        return None
    first, unreadable = await disk.read_what_can_be([0])
    try:
        superblock = Superblock.decode(first[0], 0)
    except Damaged as damage:
        if geometry.size_bytes < MIN_DISK_BYTES:
            return None
        return await _without_first(disk, first[0], unreadable.get(0), damage)
    if superblock.blocks > copy_block(geometry):
        raise CutShort(superblock.geometry, geometry)
    if larger := await _larger_version(disk, superblock):
        return larger
    number = superblock.blocks
    copy = (await disk.read_what_can_be([number]))[0][number]
    if copy == first[0]:
        return Label(superblock, [])
    if later := await _later_version(disk, superblock, copy):
        return Label(later, [0] if copy == later.encode() else [0, number])
    if newer := _with_more_features(superblock, copy):
        return Label(newer, [number if newer is superblock else 0], was_interrupted=True)
    return Label(superblock, [number])


async def _larger_version(disk: Disk, first: Superblock) -> Label | None:
    """On a disk that is larger than block 0 says, the volume may have grown since it was written.

    To believe block 0 would then be to lose all that lies in the new space.
    """
    largest = grown(first, disk.device.geometry)
    if largest is first:
        return None
    number = largest.blocks
    with suppress(Damaged):
        copy = Superblock.decode((await disk.read_what_can_be([number]))[0][number], number)
        if (copy.volume_id, copy.blocks) == (first.volume_id, number):
            return Label(copy, [0], was_interrupted=bool(first.growing))
    if any(marker.blocks > first.blocks for marker in (await _markers(disk, largest)).values()):
        state = State.READY if first.state == State.FORMATTING else first.state
        return Label(dataclasses.replace(largest, state=state), [0, number], is_certain=False)
    return None


def _with_more_features(first: Superblock, raw_copy: bytes) -> Superblock | None:
    """The safer of the two, if they differ only in their features or in whether it is growing."""
    with suppress(Damaged):
        copy = Superblock.decode(raw_copy, first.blocks)
        alike = dataclasses.replace(copy, incompatible=first.incompatible, growing=first.growing)
        if alike == first != copy:
            return max(first, copy, key=lambda one: (len(one.features), one.growing))
    return None


async def _later_version(disk: Disk, first: Superblock, copy: bytes) -> Superblock | None:
    """What block 0 should say, if it is whole but the disk has lost a write to it.

    To believe an old "formatting" would be to erase a volume that has been in use since.
    """
    if first.state == State.FORMATTING:
        ready = dataclasses.replace(first, state=State.READY)
        if copy == ready.encode():  # Then the empty volume had been flushed. Is it still empty?
            blocks = _first_blocks(ready).items()  # Only the tables have something random in them.
            empty = {n: raw for n, raw in blocks if not raw.startswith(GroupTable.KIND)}
            return ready if (await disk.read_what_can_be(empty))[0] != empty else None
        return ready if (await read_logs(disk, ready)).epoch else None
    with suppress(Damaged):
        other = Superblock.decode(copy, first.blocks)
        is_of_another_volume = other.volume_id != first.volume_id and other.blocks == first.blocks
        if is_of_another_volume and not await zones_marked_by(disk, first):
            return other if await zones_marked_by(disk, other) else None
    return None


async def _without_first(
    disk: Disk, first: bytes, unreadable: str | None, damage: Damaged
) -> Label | None:
    number = copy_block(disk.device.geometry)
    last = (await disk.read_what_can_be([number]))[0][number]
    with suppress(Damaged):
        if (copy := Superblock.decode(last, number)).blocks == number:
            return Label(copy, [0], bool(unreadable) or 0 in await zones_marked_by(disk, copy))
    if rebuilt := await rebuild_superblock(disk):
        return Label(rebuilt, [0, number], is_certain=False)
    if unreadable:
        raise NoSuperblock(f"block 0 cannot be read ({unreadable}), and it has no whole copy")
    if first.startswith(LABEL_MAGIC) or last.startswith(LABEL_MAGIC):
        raise NoSuperblock(f"{damage.strerror}, and so is the second superblock")
    return None


async def zones_marked_by(disk: Disk, superblock: Superblock) -> list[int]:
    """The zones whose marker is this volume's."""
    return list(await _markers(disk, superblock))


async def _markers(disk: Disk, superblock: Superblock) -> dict[int, Marker]:
    found, _ = await read_markers(disk, superblock)
    return {zone: marker for zone, marker in enumerate(found.values()) if marker}


async def write_label(disk: Disk, superblock: Superblock) -> None:
    """One at a time, so that a whole superblock is on the disk at every moment."""
    for number in (superblock.blocks, 0):
        await disk.write_span(number, superblock.encode())
        await disk.flush()


async def watch_label(disk: Disk, superblock: Superblock) -> None:
    """Tell the device which sectors any other user of the volume would change."""
    telling = [0, *map(superblock.marker_block, range(superblock.zones))]
    try:
        await disk.device.watch([block * SECTORS_PER_BLOCK for block in telling])
    except OSError:
        _, bad = await disk.read_what_can_be(telling)
        await disk.device.watch([n * SECTORS_PER_BLOCK for n in telling if n not in bad])


async def format_disk(disk: Disk) -> Superblock:
    """Make an empty volume. It writes two blocks a zone and a few more."""
    superblock = Superblock.plan(disk.device.geometry)
    await disk.write_span(0, dataclasses.replace(superblock, state=State.FORMATTING).encode())
    await disk.flush()
    await disk.write(_first_blocks(superblock))
    await disk.flush()
    await write_label(disk, superblock)
    return superblock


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


def empty_table(superblock: Superblock, zone: int) -> GroupTable:
    free = [len(superblock.allocatable(group)) for group in superblock.groups_of(zone)]
    return GroupTable.empty(free, next_generation=secrets.randbits(32))


def first_marker(superblock: Superblock, zone: int) -> bytes:
    marker = Marker(0, superblock.created_ns, clean=True)
    return marker.encode(superblock.volume_id, superblock.marker_block(zone))


def _first_blocks(superblock: Superblock) -> dict[int, bytes]:
    volume_id = superblock.volume_id
    tables = [empty_table(superblock, zone) for zone in range(superblock.zones)]
    inodes = InodeBlock()
    for inode in system_inodes(superblock):
        inodes.add(inode)
    inode_block = superblock.allocatable(0).start
    bitmap = superblock.empty_bitmap(0)
    bitmap.used[inode_block] = 1
    bitmap.tags[inode_block] = TAG_INODES | 1
    tables[0].free_blocks[0] -= 1
    tables[0].flags[0] = GROUP_HAS_BITMAP | GROUP_INODE_ROOM
    tables[0].inodes = len(inodes.inodes())

    blocks = {inode_block: inodes.encode(volume_id, inode_block)}
    blocks[superblock.bitmap_block(0)] = bitmap.encode(volume_id, superblock.bitmap_block(0))
    for zone, table in enumerate(tables):
        place = superblock.table_block(zone)
        blocks[superblock.marker_block(zone)] = first_marker(superblock, zone)
        blocks[place] = table.encode(volume_id, place)
    return blocks
