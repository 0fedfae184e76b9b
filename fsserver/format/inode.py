"""Inodes: one slice each, in blocks of their own. An inode's number is its slice's address."""

import stat
from dataclasses import dataclass
from typing import ClassVar, Final, Self
from zlib import crc32

from fsserver.format.block import Block
from fsserver.format.filemap import MapNode
from fsserver.format.layout import Layout
from fsserver.format.slices import (
    MAX_SLICED_BYTES,
    SLICE_BYTES,
    SLICE_HEADER,
    SLICES_PER_BLOCK,
    slices_for,
    unpack_used,
)
from protocol.fs import MAX_FILE_BYTES, MAX_PATH_BYTES

ROOT_ROOM: Final = 48
INTERNAL: Final = 1
"""A flag: the inode serves the file system itself, and is not in the visible tree."""

FILE_TYPES: Final = {
    stat.S_IFREG,
    stat.S_IFDIR,
    stat.S_IFLNK,
    stat.S_IFIFO,
    stat.S_IFSOCK,
    stat.S_IFCHR,
    stat.S_IFBLK,
}

INODE: Final = Layout(
    mode="H",
    map_levels="B",
    map_entries="B",
    flags="I",
    generation="I",
    links="I",
    uid="I",
    gid="I",
    size="Q",
    atime_ns="q",
    mtime_ns="q",
    ctime_ns="q",
    birthtime_ns="q",
    parent_or_device="Q",
    xattrs="Q",
    root=f"{ROOT_ROOM}s",
)
PLAIN_ROOT: Final = Layout(start="Q", goal="I", checksum="I")
"""What `root` holds when `map_levels` is 0. Otherwise it holds the entries of the map's root."""

_FREE_SLOT: Final = bytes(SLICE_BYTES)


@dataclass(slots=True, init=False)
class Inode:
    number: int
    mode: int
    flags: int
    generation: int
    links: int
    """Names that lead here. With none, the inode is an orphan."""
    uid: int
    gid: int
    size: int
    """Bytes, or a directory's entries."""
    atime_ns: int
    mtime_ns: int
    ctime_ns: int
    birthtime_ns: int
    parent_or_device: int
    xattrs: int
    """The internal inode that holds the extended attributes, or 0."""
    start: int
    """A small file's first slice, or the block of a directory's root node, or 0."""
    goal: int
    """The block near which a directory's next file should go. Only a hint."""
    map: MapNode | None
    checksum: int
    """The CRC-32 of a small file's bytes. 0 if there is none, as from release 1.0.0."""

    def __init__(
        self, number: int, mode: int, flags: int, generation: int, links: int, uid: int, gid: int,
        size: int, atime_ns: int, mtime_ns: int, ctime_ns: int, birthtime_ns: int,
        parent_or_device: int = 0, xattrs: int = 0, start: int = 0, goal: int = 0,
        map: MapNode | None = None, checksum: int = 0,
    ) -> None:  # fmt: skip
        """Written out, since the one that `dataclass` makes cannot be compiled."""
        self.number, self.mode, self.flags, self.generation = number, mode, flags, generation
        self.links, self.uid, self.gid, self.size = links, uid, gid, size
        self.atime_ns, self.mtime_ns = atime_ns, mtime_ns
        self.ctime_ns, self.birthtime_ns = ctime_ns, birthtime_ns
        self.parent_or_device, self.xattrs = parent_or_device, xattrs
        self.start, self.goal, self.map, self.checksum = start, goal, map, checksum

    @property
    def block(self) -> int:
        return self.number // SLICES_PER_BLOCK

    @property
    def type(self) -> int:
        return self.mode & 0o170000

    @property
    def is_directory(self) -> bool:
        return self.mode & 0o170000 == stat.S_IFDIR

    @property
    def is_user_file(self) -> bool:
        """Whether the volume's file statistics count it."""
        return self.mode & 0o170000 == stat.S_IFREG and not self.flags & INTERNAL

    def vouches_for(self, data: bytes) -> bool:
        """Whether these can be a small file's bytes, as far as its inode can tell."""
        return not self.checksum or self.checksum == crc32(data)

    @classmethod
    def unpack(cls, body: bytes, offset: int, number: int) -> Self:
        mode, levels, count, *fields, root = INODE.unpack_from(body, offset)
        inode = cls(number, mode, *fields)
        if levels:
            inode.map = MapNode.unpack_entries(levels - 1, count, root)
        else:
            inode.start, inode.goal, inode.checksum = PLAIN_ROOT.unpack_from(root)
        if not inode._is_possible():
            raise ValueError(f"inode {number} has an impossible type, size or place")
        return inode

    def _is_possible(self) -> bool:
        kind = self.type
        if kind == stat.S_IFDIR:
            return self.map is None
        if kind == stat.S_IFLNK and not 0 < self.size < MAX_PATH_BYTES:
            return False
        if kind not in (stat.S_IFREG, stat.S_IFLNK):
            return kind in FILE_TYPES and not (self.size or self.start or self.map)
        if self.map:
            return self.size == self.map.length <= MAX_FILE_BYTES
        if not self.size:
            return not self.start
        first = self.start % SLICES_PER_BLOCK
        fits = 0 < first <= SLICES_PER_BLOCK - slices_for(self.size)
        return fits and self.size <= MAX_SLICED_BYTES

    def pack(self) -> bytes:
        if self.map:
            levels, count = self.map.height + 1, len(self.map.entries)
            root = self.map.pack_entries()
        else:
            levels, count, root = 0, 0, PLAIN_ROOT.pack(self.start, self.goal, self.checksum)
        return INODE.pack(
            self.mode, levels, count, self.flags, self.generation, self.links, self.uid, self.gid,
            self.size, self.atime_ns, self.mtime_ns, self.ctime_ns, self.birthtime_ns,
            self.parent_or_device, self.xattrs, root,
        )  # fmt: skip

    def copy(self) -> "Inode":
        return Inode(
            self.number, self.mode, self.flags, self.generation, self.links, self.uid, self.gid,
            self.size, self.atime_ns, self.mtime_ns, self.ctime_ns, self.birthtime_ns,
            self.parent_or_device, self.xattrs, self.start, self.goal, self.map, self.checksum,
        )  # fmt: skip


class InodeBlock(Block):
    """Laid out like a sliced block: a header slice, then 31 slots."""

    KIND: ClassVar[bytes] = b"INOD"

    def __init__(self, used: int = 1, slots: list[Inode | None] | None = None) -> None:
        self.used = used
        self.slots = slots or [None] * SLICES_PER_BLOCK
        self._private = 0  # A bit for each inode that no other copy of this block shares.

    @classmethod
    def unpack(cls, body: bytes, number: int) -> Self:
        block = cls(unpack_used(body))
        for slot in range(1, SLICES_PER_BLOCK):
            if block.used >> slot & 1:
                offset = SLICE_HEADER.size + (slot - 1) * SLICE_BYTES
                block.slots[slot] = Inode.unpack(body, offset, number * SLICES_PER_BLOCK + slot)
        return block

    def pack(self) -> bytes:
        slots = [inode.pack() if inode else _FREE_SLOT for inode in self.slots[1:]]
        return SLICE_HEADER.pack(self.used) + b"".join(slots)

    def copy(self) -> "InodeBlock":
        return InodeBlock(self.used, self.slots.copy())

    def memory_bytes(self) -> int:
        return 15_000

    def inodes(self) -> list[Inode]:
        return [inode for inode in self.slots if inode]

    def free_slot(self) -> int:
        """The first free slot, or SLICES_PER_BLOCK if there is none."""
        return (~self.used & (self.used + 1)).bit_length() - 1

    def add(self, inode: Inode) -> None:
        slot = inode.number % SLICES_PER_BLOCK
        self.slots[slot] = inode
        self.used |= 1 << slot
        self._private |= 1 << slot

    def remove(self, slot: int) -> None:
        self.slots[slot] = None
        self.used &= ~(1 << slot)

    def edit(self, slot: int) -> Inode:
        """The inode in `slot`, to change in place without touching other copies of the block."""
        inode = self.slots[slot]
        assert inode is not None
        if not self._private >> slot & 1:
            self._private |= 1 << slot
            inode = self.slots[slot] = inode.copy()
        return inode
