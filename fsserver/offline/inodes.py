"""The inodes that the checker knows of, and how far it believes each block of them.

A block is *unproved* if it is damaged, or shown to be an older version of itself: what can still be
read in it is kept, but not trusted. A block is a *stray* if only a scan has found it, with no sound
bitmap and no directory to speak for it: it may have been freed long ago.

A few numbers are kept for each inode. The inodes themselves are read again when they are needed.
"""

import secrets
import struct
from array import array
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

from fsserver.format.block import HEADER
from fsserver.format.inode import INTERNAL, Inode, InodeBlock
from fsserver.format.slices import SLICE_BYTES, SLICES_PER_BLOCK
from fsserver.offline.reader import Reader
from fsserver.structures.inodes import tag_of

_GENERATIONS = 1 << 32


@dataclass(slots=True)
class Summary:
    """Of one block. The arrays have an item for each slot."""

    kinds: "array[int]"
    """The inode's type and its INTERNAL flag, or 0 for a free slot."""
    generations: "array[int]"
    links: "array[int]"
    names: "array[int]"
    """How many of those links have been found."""
    counts: dict[str, int]
    """What the block adds to its zone's table."""
    tag: int
    latest_ns: int


def kind_of(inode: Inode) -> int:
    return inode.type | inode.flags & INTERNAL


def salvage(raw: bytes, number: int) -> InodeBlock:
    """What still looks like an inode in a damaged block. No inode crosses a sector's end."""
    block = InodeBlock()
    for slot in range(1, SLICES_PER_BLOCK):
        with suppress(ValueError, struct.error):
            offset, address = slot * SLICE_BYTES - HEADER.size, number * SLICES_PER_BLOCK + slot
            inode = Inode.unpack(raw[HEADER.size :], offset, address)
            if inode.flags < 1 << 8 and 0 < inode.links < 1 << 24:  # Noise does not pass this.
                block.add(inode)
    return block


def is_later(generation: int, than: int) -> bool:
    """The count wraps, so "later" means less than half way round."""
    return 0 < (generation - than) % _GENERATIONS < _GENERATIONS // 2


class InodeTable:
    def __init__(self, reader: Reader) -> None:
        self._reader = reader
        self.summaries: dict[int, Summary] = {}
        self.unproved: dict[int, str] = {}
        """Each with the reason."""
        self.strays: set[int] = set()
        self.edited: dict[int, InodeBlock] = {}
        """The blocks that a repair has to write."""
        self.xattrs: dict[int, int] = {}
        """For each inode that has extended attributes, their holder."""

    @property
    def latest_ns(self) -> int:
        """The last change to any inode in a whole block, as it was read."""
        whole = self.summaries.keys() - self.unproved.keys()
        return max((self.summaries[number].latest_ns for number in whole), default=0)

    def include(self, number: int, block: InodeBlock) -> None:
        self.summaries[number] = _summarise(block, array("I", [0]) * SLICES_PER_BLOCK)
        inodes = block.inodes()
        self.xattrs.update({inode.number: inode.xattrs for inode in inodes if inode.xattrs})

    def exclude(self, number: int) -> None:
        for inode in self.block(number).inodes():
            self.xattrs.pop(inode.number, None)
        del self.summaries[number]
        self.strays.discard(number)
        self.unproved.pop(number, None)
        self.edited.pop(number, None)

    def block(self, number: int) -> InodeBlock:
        return self.edited.get(number) or self._reader.decode(number, InodeBlock)

    def __getitem__(self, number: int) -> Inode:
        inode = self.block(number // SLICES_PER_BLOCK).slots[number % SLICES_PER_BLOCK]
        assert inode
        return inode

    def kind(self, number: int) -> int:
        summary = self.summaries.get(number // SLICES_PER_BLOCK)
        return summary.kinds[number % SLICES_PER_BLOCK] if summary else 0

    def names(self, number: int) -> int:
        return self.summaries[number // SLICES_PER_BLOCK].names[number % SLICES_PER_BLOCK]

    def set_names(self, number: int, names: int) -> None:
        self.summaries[number // SLICES_PER_BLOCK].names[number % SLICES_PER_BLOCK] = names

    def lacks_a_name(self, number: int) -> bool:
        block, slot = divmod(number, SLICES_PER_BLOCK)
        return self.summaries[block].names[slot] < self.summaries[block].links[slot]

    def is_proved(self, number: int) -> bool:
        return number // SLICES_PER_BLOCK not in self.unproved

    def is_stray(self, number: int) -> bool:
        return number // SLICES_PER_BLOCK in self.strays

    def is_copy(self, number: int) -> bool:
        """Whether a whole block has this inode or a later version of it, in the same slot."""
        block, slot = divmod(number, SLICES_PER_BLOCK)
        inode = self[number]
        for other, summary in self.summaries.items():
            is_alike = summary.generations[slot] == inode.generation
            if is_alike and other != block and other not in self.unproved:
                original = self.block(other).slots[slot]
                if original and original.birthtime_ns == inode.birthtime_ns:
                    return original.ctime_ns >= inode.ctime_ns
        return False

    def miscounted(self) -> Iterator[int]:
        """The inodes that have more or fewer names than they say."""
        for block, summary in list(self.summaries.items()):
            if summary.names != summary.links:
                for slot, kind in enumerate(summary.kinds):
                    if kind and summary.names[slot] != summary.links[slot]:
                        yield block * SLICES_PER_BLOCK + slot

    def edit(self, number: int) -> Inode:
        return self._edit_block(number // SLICES_PER_BLOCK).edit(number % SLICES_PER_BLOCK)

    def add(self, inode: Inode) -> None:
        self._edit_block(inode.block).add(inode)
        self.xattrs.pop(inode.number, None)
        self._set_slot(inode.number, kind_of(inode), 1)

    def remove(self, number: int) -> None:
        self._edit_block(number // SLICES_PER_BLOCK).remove(number % SLICES_PER_BLOCK)
        self.xattrs.pop(number, None)
        self._set_slot(number, 0, 0)

    def summarise_edits(self) -> None:
        for number, block in self.edited.items():
            old = self.summaries[number]
            self.summaries[number] = replace(_summarise(block, old.names), latest_ns=old.latest_ns)

    def counts_by_zone(self) -> dict[int, Counter[str]]:
        """Of the blocks as they were read, strays apart."""
        superblock = self._reader.superblock
        counts = {zone: Counter[str]() for zone in range(superblock.zones)}
        for number, summary in self.summaries.items():
            if number not in self.strays:
                counts[superblock.zone_of(number)].update(summary.counts)
        return counts

    def last_generations(self) -> dict[int, int]:
        """By zone, the generation of its youngest inode."""
        found: dict[int, int] = {}
        for number in self.summaries.keys() - self.unproved.keys():
            zone = self._reader.superblock.zone_of(number)
            for inode in self.block(number).inodes():
                if inode.generation and (
                    zone not in found or is_later(inode.generation, found[zone])
                ):
                    found[zone] = inode.generation
        return found

    def _edit_block(self, number: int) -> InodeBlock:
        if number not in self.edited:
            self.edited[number] = self.block(number).copy()
        return self.edited[number]

    def _set_slot(self, number: int, kind: int, links: int) -> None:
        summary, slot = self.summaries[number // SLICES_PER_BLOCK], number % SLICES_PER_BLOCK
        summary.kinds[slot], summary.links[slot], summary.names[slot] = kind, links, 0


def generation_after(*known: int | None) -> int:
    """Far enough beyond the latest of these to clear any inode that has been deleted since."""
    found = [generation for generation in known if generation is not None]
    latest = found[0] if found else secrets.randbits(32)
    for generation in found:
        latest = generation if is_later(generation, latest) else latest
    return (latest + (1 << 20)) % _GENERATIONS


def _summarise(block: InodeBlock, names: "array[int]") -> Summary:
    kinds = array("H", [kind_of(inode) if inode else 0 for inode in block.slots])
    generations = array("I", [inode.generation if inode else 0 for inode in block.slots])
    # A directory has one name, whatever its links.
    links = [(min(i.links, 1) if i.is_directory else i.links) if i else 0 for i in block.slots]
    inodes = block.inodes()
    files = [inode for inode in inodes if inode.is_user_file]
    counts = {
        "inodes": len(inodes),
        "files": len(files),
        "file_bytes": sum([inode.size for inode in files]),
        "file_blocks": sum([inode.map.data_blocks for inode in files if inode.map]),
        "small_files": sum([1 for inode in files if inode.start]),
    }
    latest_ns = max([inode.ctime_ns for inode in inodes], default=0)
    return Summary(kinds, generations, array("I", links), names, counts, tag_of(block), latest_ns)
