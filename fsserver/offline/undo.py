"""The undo file: what a repair has overwritten, so that it can be put back.

    header | record | record | ...

A record has the old contents of a block, or the checksums of the sectors about to be written over
it. Both are durable before the write. An image may be restored only while each of those sectors is
as it was, or as the repair wrote it. The superblocks and markers are always among them, and every
start of a server changes a marker.
"""

import dataclasses
import errno
import os
import struct
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO
from zlib import crc32

from fsserver.devices.device import Device, Extent, Layered
from fsserver.format.block import BLOCK_BYTES, SECTORS_PER_BLOCK
from fsserver.format.errors import Damaged
from fsserver.format.layout import Layout
from fsserver.format.superblock import State, Superblock
from fsserver.storage.disk import Disk
from platterfs_shared import host
from protocol.errors import printable
from protocol.units import SECTOR_BYTES

_MAGIC = b"PlatterFS undo 1"
_HEADER = Layout(magic="16s", image_bytes="Q")
_RECORD = Layout(kind="4s", number="Q")
"""Followed by a body, whose size the kind sets, and by the CRC-32 of both."""
_OLD, _NEW = b"OLDB", b"NEWS"
"""A block and its bytes; a sector and its checksum."""
_CHECKSUM = struct.Struct("<I")
_BODY_BYTES = {_OLD: BLOCK_BYTES, _NEW: _CHECKSUM.size}


@contextmanager
def create_undo_file(path: Path) -> Iterator[BinaryIO]:
    """It holds what the image holds, so it is private."""
    try:
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    except FileExistsError:
        raise OSError(
            errno.EEXIST, "it exists, and an undo file replaces nothing", str(path)
        ) from None
    with open(descriptor, "wb", buffering=0) as file:
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            host.sync_file(folder)
        finally:
            os.close(folder)
        yield file


class Recorded(Layered):
    """A device that notes each write in an undo file before it makes it."""

    def __init__(self, inner: Device, file: BinaryIO) -> None:
        super().__init__(inner)
        self._file = file
        self._saved: set[int] = set()

    async def begin(self, superblock: Superblock) -> None:
        """Before the first write."""
        markers = map(superblock.marker_block, range(superblock.zones))
        tables = map(superblock.table_block, range(superblock.zones))
        old = await self._old_contents([0, superblock.blocks, *markers, *tables])
        self._append([_HEADER.pack(_MAGIC, self.geometry.size_bytes), *old])

    async def write(self, extents: Sequence[Extent]) -> None:
        sectors = {
            sector: checksum
            for first, data in extents
            for sector, checksum in enumerate(_checksums(data), first)
        }
        records = await self._old_contents(sector // SECTORS_PER_BLOCK for sector in sectors)
        records += [_record(_NEW, n, _CHECKSUM.pack(checksum)) for n, checksum in sectors.items()]
        self._append(records)
        await self.inner.write(extents)

    async def _old_contents(self, numbers: Iterable[int]) -> list[bytes]:
        blocks, _ = await Disk(self.inner).read_what_can_be(sorted(set(numbers) - self._saved))
        self._saved.update(blocks)
        return [_record(_OLD, number, data) for number, data in sorted(blocks.items())]

    def _append(self, records: list[bytes]) -> None:
        data = memoryview(b"".join(records))
        try:
            while data:
                data = data[self._file.write(data) :]
            host.sync_file(self._file.fileno())
        except OSError as error:
            cause = f"cannot write the undo file: {error.strerror}"
            advice = "The repair has stopped: run it again, with a new undo file on another disk"
            # Not EIO or ENOSPC, which the journal would take for news of the image.
            raise OSError(errno.ECANCELED, f"{cause}. {advice}") from None


async def undo(disk: Disk, path: Path) -> int:
    """Returns how many blocks it has restored. It can be cut short, and run again."""
    with path.open("rb") as file:
        old, written = _load(file, disk.device.geometry.size_bytes, printable(str(path)))
    now, _ = await disk.read_what_can_be(old)
    for number, data in now.items():
        pairs = zip(_checksums(data), _checksums(old[number]), strict=True)
        for sector, (has, had) in enumerate(pairs, number * SECTORS_PER_BLOCK):
            if has != had and has not in written[sector]:
                cause = "belongs to another image, or this one has been used since the repair"
                raise OSError(errno.EINVAL, f"the undo file {printable(str(path))} {cause}")

    changed = {number: data for number, data in old.items() if data != now[number]}
    restored, labels = len(changed), {}
    with suppress(Damaged):  # As in a repair, the superblock keeps servers away until the end.
        superblock = Superblock.decode(now[0], 0)
        labels = {number: old[number] for number in (superblock.blocks, 0) if number in old}
        repairing = dataclasses.replace(superblock, state=State.REPAIRING).encode()
        if changed and _checksums(repairing)[0] in written[0]:
            await disk.write({0: repairing})
            await disk.flush()
    for blocks in ({n: data for n, data in changed.items() if n not in labels}, labels):
        if blocks and changed:
            await disk.write(blocks)
            await disk.flush()
    return restored


def _load(
    file: BinaryIO, image_bytes: int, name: str
) -> tuple[dict[int, bytes], defaultdict[int, set[int]]]:
    """The old blocks, and for each sector the checksums of what has been written to it."""
    header = file.read(_HEADER.size)
    if len(header) < _HEADER.size or not header.startswith(_MAGIC):
        raise OSError(errno.EINVAL, f"{name} is not an undo file, or its repair never began")
    if _HEADER.unpack(header)[1] != image_bytes:
        raise OSError(errno.EINVAL, f"the undo file {name} belongs to another image")
    old: dict[int, bytes] = {}
    written = defaultdict[int, set[int]](set)
    # A crash may leave the last record short, or as zeros. Its write had then not been made.
    while len(head := file.read(_RECORD.size)) == _RECORD.size:
        kind, number = _RECORD.unpack(head)
        size = _BODY_BYTES.get(kind, 0) + _CHECKSUM.size
        rest = file.read(size)
        if kind in _BODY_BYTES and len(rest) < size:
            break
        if not any(head + rest) and not file.read().strip(b"\0"):
            break
        body = rest[: -_CHECKSUM.size]
        if kind not in _BODY_BYTES or _record(kind, number, body) != head + rest:
            raise OSError(errno.EIO, f"the undo file {name} is damaged")
        if kind == _OLD:
            old[number] = body
        else:
            written[number].update(_CHECKSUM.unpack(body))
    if 0 not in old:
        raise OSError(errno.EIO, f"the undo file {name} is cut short")
    return old, written


def _record(kind: bytes, number: int, body: bytes) -> bytes:
    record = _RECORD.pack(kind, number) + body
    return record + _CHECKSUM.pack(crc32(record))


def _checksums(data: bytes) -> list[int]:
    return [crc32(data[at : at + SECTOR_BYTES]) for at in range(0, len(data), SECTOR_BYTES)]
