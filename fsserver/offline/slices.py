"""Checks the bytes of small files, and saves what is sound in a damaged sliced block.

A small file is whole if the checksum in its inode says so, whatever has become of the rest of its
block. A file from release 1.0.0 has no such checksum, and is only as good as the whole block.
"""

import stat
from zlib import crc32

from fsserver.format.errors import Damaged
from fsserver.format.groups import TAG_SLICED
from fsserver.format.inode import Inode
from fsserver.format.slices import (
    SLICE_BYTES,
    SLICES_PER_BLOCK,
    SlicedBlock,
    slice_mask,
    slices_for,
)
from fsserver.format.xattrs import unpack_xattrs
from fsserver.offline.model import MAY_BE_OLD, Model


class Slices:
    def __init__(self, model: Model) -> None:
        self._model = model
        self._claimed: dict[int, int] = {}
        """For each block, what its `used` should be."""
        self._damaged: dict[int, Damaged] = {}
        self._unchecked: set[int] = set()
        """The blocks in which a file with no checksum has been taken for whole."""
        self._lacking: set[int] = set()
        """Those that lack the bytes of a believed file."""

    def read(self, inode: Inode) -> bytes:
        number, first = divmod(inode.start, SLICES_PER_BLOCK)
        return self._block(number).read(first, inode.size)

    def verify(self, inode: Inode) -> None:
        """Raises unless the file is whole."""
        model = self._model
        number, first = divmod(inode.start, SLICES_PER_BLOCK)
        block, mask = self._block(number), slice_mask(first, slices_for(inode.size))
        if inode.checksum:
            cause = None if inode.vouches_for(block.read(first, inode.size)) else "wrong checksum"
        elif number in model.doubts.sliced_blocks:
            cause = MAY_BE_OLD
        else:
            cause = None if block.used & mask == mask else "slices in use are marked free"
            self._unchecked.add(number)
        if cause:
            if model.inodes.is_proved(inode.number) and not model.inodes.is_stray(inode.number):
                self._lacking.add(number)
            raise Damaged(number, self._damaged[number].cause if number in self._damaged else cause)
        if inode.number in model.holders:
            try:
                unpack_xattrs(self.read(inode))
            except ValueError as error:
                raise Damaged(number, str(error)) from None

    def may_claim(self, inode: Inode) -> bool:
        number, first = divmod(inode.start, SLICES_PER_BLOCK)
        if number in self._claimed:
            return not self._claimed[number] & slice_mask(first, slices_for(inode.size))
        return not self._model.space.is_claimed(number)

    def claim(self, inode: Inode) -> None:
        number, first = divmod(inode.start, SLICES_PER_BLOCK)
        if number not in self._claimed:
            self._model.space.claim(number)
            self._claimed[number] = 1
        mask = slice_mask(first, slices_for(inode.size))
        if self._claimed[number] & mask:
            raise Damaged(number, "two files use the same slice")
        self._claimed[number] |= mask

    def mend(self, inode: Inode) -> None:
        """Keep whatever bytes lie in its slices, or empty the file if there are none to keep."""
        try:
            data = self.read(inode)
            if all(data) if inode.type == stat.S_IFLNK else any(data):
                self.claim(inode)
                inode.checksum = crc32(data)
                return
        except Damaged:
            pass
        inode.start = inode.size = inode.checksum = 0

    def finish(self) -> None:
        """Once every file is checked, compare each sliced block with the claims on it."""
        model = self._model
        files_are_lost = bool(model.inodes.unproved or model.removed)
        for number, used in self._claimed.items():
            stored, right = self._block(number), SlicedBlock.empty()
            right.used = used
            for index in range(1, SLICES_PER_BLOCK):
                if used >> index & 1:
                    right.write(index, stored.read(index, SLICE_BYTES))
            if damage := self._damaged.get(number):
                model.problems.append((0, f"small files: {damage.strerror}"))
            elif stored != right:
                model.problems.append((0, f"sliced block {number} disagrees with its files"))
            is_stale = number in self._lacking or (stored.used != used and not files_are_lost)
            if is_stale and not damage and number in self._unchecked and not model.was_interrupted:
                model.doubts.sliced_blocks.add(number)
            if stored != right:
                model.writes[number] = right
            model.space.tag(number, TAG_SLICED | right.longest_room())
            model.space.counts_at(number).update(sliced_blocks=1, used_slices=used.bit_count() - 1)

    def _block(self, number: int) -> SlicedBlock:
        """A damaged block comes with its bytes as they are, and no slice marked as used."""
        reader = self._model.reader
        if number not in self._damaged:
            try:
                return reader.decode(number, SlicedBlock)
            except Damaged as damage:
                self._damaged[number] = damage.with_traceback(None)
        return SlicedBlock(0, bytearray(reader.read(number)[SLICE_BYTES:]))
