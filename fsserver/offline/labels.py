"""Finding the superblock for the offline tools, which can afford to search the disk for it.

A server looks only at the disk's first block and its last, and else works the layout out from the
disk's size. That is wrong for a volume that has grown, or that is smaller than its disk. But then
another superblock lies somewhere between: a backup at the start of an added zone, or the copy.
"""

import dataclasses
import errno
from collections.abc import AsyncIterator
from contextlib import suppress
from zlib import crc32

from fsserver.format.block import SECTORS_PER_BLOCK
from fsserver.format.errors import CutShort, Damaged
from fsserver.format.groups import GroupTable
from fsserver.format.growth import grown
from fsserver.format.log import MARKER_KIND, Marker
from fsserver.format.superblock import MIN_DISK_BYTES, State, Superblock, copy_block
from fsserver.offline.reader import SkipHoles
from fsserver.storage.disk import Disk
from fsserver.storage.label import Label, read_label, zones_marked_by
from fsserver.storage.traces import NoSuperblock
from platterfs_shared.image import LABEL_MAGIC

_BLOCKS_AT_ONCE = 256


async def find_label(disk: Disk, skip_holes: SkipHoles | None = None) -> Label:
    guess: Label | None = None
    failure = OSError(errno.EINVAL, "it does not hold a PlatterFS volume")
    try:
        guess = await read_label(disk)
    except NoSuperblock as error:
        failure = error
    if guess and (not _is_from_the_size(guess) or await _fits(disk, guess.superblock)):
        return guess
    if disk.device.geometry.size_bytes < MIN_DISK_BYTES:
        raise failure

    is_contradicted = False
    async for number, raw in _landmarks(disk, skip_holes):
        if raw.startswith(LABEL_MAGIC):
            if label := await _label_from(disk, number, raw, guess):
                return label
        elif guess and _is_out_of_place(guess.superblock, number, raw):
            is_contradicted = True
    if is_contradicted:
        cause = "every superblock is lost, and the volume was not made on a disk of this size"
        raise OSError(errno.EIO, f"{cause}: if the image was enlarged, cut a copy back to its size")
    if guess is None:
        raise failure
    return guess


def _is_from_the_size(label: Label) -> bool:
    """Whether no superblock was found, and the layout was worked out from the disk's size."""
    return len(label.damaged) == 2 and not (label.is_certain or label.superblock.first_zones)


async def _fits(disk: Disk, superblock: Superblock) -> bool:
    """Whether most markers are where this layout has them. That of zone 0 proves nothing."""
    return len(set(await zones_marked_by(disk, superblock)) - {0}) > superblock.zones // 2


async def _landmarks(disk: Disk, skip_holes: SkipHoles | None) -> AsyncIterator[tuple[int, bytes]]:
    """Each block that starts as a superblock, a marker or a group table does."""
    whole = range((copy_block(disk.device.geometry) + 1) * SECTORS_PER_BLOCK)
    for sectors in skip_holes(whole) if skip_holes else [whole]:
        part = range(sectors.start // SECTORS_PER_BLOCK, -(-sectors.stop // SECTORS_PER_BLOCK))
        for at in range(0, len(part), _BLOCKS_AT_ONCE):
            blocks, _ = await disk.read_what_can_be(part[at : at + _BLOCKS_AT_ONCE])
            for number, raw in sorted(blocks.items()):
                if raw.startswith((LABEL_MAGIC, MARKER_KIND, GroupTable.KIND)):
                    yield number, raw


def _is_out_of_place(superblock: Superblock, number: int, raw: bytes) -> bool:
    """Whether this is one of the volume's markers or tables, and the layout has none there."""
    zone = superblock.zone_of(number)
    if raw.startswith(MARKER_KIND):
        is_ours = Marker.decode(raw, superblock.volume_id, number) is not None
        return is_ours and number != superblock.marker_block(zone)
    return _table_in(raw, superblock, number) is not None and number != superblock.table_block(zone)


async def _label_from(disk: Disk, number: int, raw: bytes, guess: Label | None) -> Label | None:
    """None unless it is the current volume's. It may be an older one's, or part of a file."""
    try:
        found = Superblock.decode(raw, number)
    except Damaged:
        return None
    backups = map(found.first_block, filter(found.is_added, range(found.zones)))
    if number != found.blocks and number not in backups:
        return None
    if not await _is_current(disk, found, guess):
        return None
    found = await _latest_backup(disk, found)
    if found.blocks > copy_block(disk.device.geometry):
        raise CutShort(found.geometry, disk.device.geometry)
    superblock = await _latest_size(disk, dataclasses.replace(found, state=State.READY, growing=0))
    number = superblock.blocks
    with suppress(Damaged):
        copy = Superblock.decode((await disk.read_what_can_be([number]))[0][number], number)
        if (copy.volume_id, copy.blocks) == (found.volume_id, number):
            return Label(copy, [0], is_certain=False)
    return Label(superblock, [0, number], is_certain=False)


async def _is_current(disk: Disk, found: Superblock, guess: Label | None) -> bool:
    """A later format would have rewritten zone 0's marker, and left other traces of its own."""
    place = found.marker_block(0)
    raw = (await disk.read_what_can_be([place]))[0][place]
    if Marker.decode(raw, found.volume_id, place):
        return True
    # A guess's id may be any that has the right CRC.
    return guess is None or crc32(guess.superblock.volume_id) == crc32(found.volume_id)


async def _latest_backup(disk: Disk, found: Superblock) -> Superblock:
    largest = grown(found, disk.device.geometry)
    starts = map(largest.first_block, filter(largest.is_added, range(largest.zones)))
    places = [number for number in starts if number <= copy_block(disk.device.geometry)]
    for number, raw in (await disk.read_what_can_be(places))[0].items():
        with suppress(Damaged):
            backup = Superblock.decode(raw, number)
            if backup.volume_id == found.volume_id and backup.blocks > found.blocks:
                found = backup
    return found


async def _latest_size(disk: Disk, found: Superblock) -> Superblock:
    """The volume may have grown again since this superblock was written.

    If it has ever grown it is taken to fill the disk, since to guess too small would lose files.
    """
    largest = grown(found, disk.device.geometry)
    if found.first_zones or largest is found:
        return largest
    if max(await zones_marked_by(disk, largest), default=0) >= found.zones:
        return largest
    places = [largest.table_block(zone) for zone in range(found.zones, largest.zones)]
    raw, _ = await disk.read_what_can_be(places)
    return largest if any(_table_in(raw[at], found, at) for at in places) else found


def _table_in(raw: bytes, superblock: Superblock, number: int) -> GroupTable | None:
    with suppress(Damaged):
        return GroupTable.decode(raw, superblock.volume_id, number)
    return None
