"""What is free: a bitmap block for each cylinder group, and a table of the groups for each zone.

Beside its bit, each block has a tag that says whether it holds slices or inodes and how much room
is left in it. The table sums the tags up, so that finding room never scans the disk.
"""

from array import array
from typing import ClassVar, Final, Self

from bitarray import bitarray

from fsserver.format.block import Block
from fsserver.format.layout import Layout

MAX_GROUP_BLOCKS = 3584
MAX_ZONE_GROUPS: Final = 1000

TAG_INODES: Final = 0x80
TAG_SLICED: Final = 0x40
TAG_ORPHAN: Final = 0x20
"""With TAG_INODES: one of the block's inodes has no links."""
TAG_ROOM: Final = 0x1F
"""The longest run of free slices in a sliced block; 1 if an inode block has a free slot."""

TAG_KEPT: Final = 1
"""The file tree has freed the block, and a snapshot still uses it."""
TAG_COPY: Final = 2
"""An older version of another block, which a snapshot uses."""
TAG_SNAPSHOT_ROOT: Final = 3
TAG_SNAPSHOT_NODE: Final = 4
SNAPSHOT_TAGS: Final = (TAG_KEPT, TAG_COPY, TAG_SNAPSHOT_ROOT, TAG_SNAPSHOT_NODE)
TAG_QUOTA: Final = 5
OUTSIDE_TAGS: Final = range(1, 16)
"""These mark the blocks that are in use, but are no part of the file tree or of its snapshots."""
_IS_OUTSIDE: Final = bytes(tag in OUTSIDE_TAGS for tag in range(256))

GROUP_HAS_BITMAP: Final = 1
"""Until this is set the group is empty, and its bitmap block has never been written."""
GROUP_INODE_ROOM: Final = 2
GROUP_ORPHANS: Final = 4
"""These two may be set when they no longer hold, but are never clear when they do."""

BITMAP: Final = Layout(blocks="I", used=f"{MAX_GROUP_BLOCKS // 8}s", tags=f"{MAX_GROUP_BLOCKS}s")
TABLE: Final = Layout(
    groups="I",
    next_generation="I",
    inodes="q",
    files="q",
    small_files="q",
    file_bytes="Q",
    file_blocks="q",
    sliced_blocks="q",
    used_slices="q",
)
TABLE_ENTRY: Final = Layout(free_blocks="H", slice_room="B", flags="B")
TABLE_ROOTS: Final = Layout(snapshot_root="I", quota_root="I")
"""After the entries. The first ROOT_ZONES tables each say where these are, or 0."""
ROOT_ZONES: Final = 2
COUNTS: Final = [field.name for field in TABLE.fields[2:]]


class Bitmap(Block):
    KIND: ClassVar[bytes] = b"BMAP"

    def __init__(self, used: bitarray, tags: bytearray, is_checked: bool = False) -> None:
        self.used = used
        self.tags = tags
        self.is_checked = is_checked
        """Whether it has agreed with the group table since it was read. It is not stored."""

    @classmethod
    def empty(cls, blocks: int, fixed_blocks: int) -> Self:
        used = bitarray(blocks, endian="little")
        used[:fixed_blocks] = 1
        return cls(used, bytearray(blocks))

    @classmethod
    def unpack(cls, body: bytes, number: int) -> Self:
        blocks, bits, tags = BITMAP.unpack_from(body)
        if blocks > MAX_GROUP_BLOCKS:
            raise ValueError("it covers too many blocks")
        return cls(bitarray(bits, endian="little")[:blocks], bytearray(tags[:blocks]))

    def pack(self) -> bytes:
        return BITMAP.pack(len(self.used), self.used.tobytes(), self.tags)

    def copy(self) -> "Bitmap":
        return Bitmap(self.used.copy(), self.tags.copy(), self.is_checked)

    def tree_blocks(self) -> bitarray:
        """The fixed blocks, and those that the file tree uses."""
        return self.used & ~self._where(_IS_OUTSIDE)

    def tagged(self, tag: int) -> bitarray:
        return self._where(bytes(tag) + b"\1" + bytes(255 - tag))

    def _where(self, is_wanted: bytes) -> bitarray:
        bits = bitarray(endian="little")
        bits.pack(self.tags.translate(is_wanted))
        return bits


class GroupTable(Block):
    """The counts cover the inodes and sliced blocks that lie in this zone."""

    KIND: ClassVar[bytes] = b"GTAB"

    def __init__(
        self, free_blocks: "array[int]", slice_room: bytearray, flags: bytearray, total_free: int,
        next_generation: int, inodes: int = 0, files: int = 0, small_files: int = 0,
        file_bytes: int = 0, file_blocks: int = 0, sliced_blocks: int = 0, used_slices: int = 0,
        snapshot_root: int = 0, quota_root: int = 0,
    ) -> None:  # fmt: skip
        self.free_blocks = free_blocks
        self.slice_room = slice_room
        """For each group, at least the longest run of free slices in it."""
        self.flags = flags
        self.total_free = total_free
        """The sum of `free_blocks`. It is not stored."""
        self._most_free = -1
        """The largest of them, once somebody has asked."""
        self.next_generation = next_generation
        self.inodes, self.files, self.small_files = inodes, files, small_files
        self.file_bytes, self.file_blocks = file_bytes, file_blocks
        self.sliced_blocks, self.used_slices = sliced_blocks, used_slices
        self.snapshot_root, self.quota_root = snapshot_root, quota_root

    @classmethod
    def empty(cls, free_blocks: list[int], next_generation: int) -> Self:
        room, flags = bytearray(len(free_blocks)), bytearray(len(free_blocks))
        return cls(array("H", free_blocks), room, flags, sum(free_blocks), next_generation)

    @classmethod
    def unpack(cls, body: bytes, number: int) -> Self:
        groups, *counts = TABLE.unpack_from(body)
        if not 1 <= groups <= MAX_ZONE_GROUPS:
            raise ValueError("impossible number of groups")
        entries = body[TABLE.size : TABLE.size + groups * TABLE_ENTRY.size]
        free, room, flags = zip(*TABLE_ENTRY.iter_unpack(entries), strict=True)
        counts += TABLE_ROOTS.unpack_from(body, TABLE.size + len(entries))
        return cls(array("H", free), bytearray(room), bytearray(flags), sum(free), *counts)

    def change_free(self, index: int, change: int) -> None:
        self.free_blocks[index] += change
        self.total_free += change
        self._most_free = -1

    def has_group_with_free(self, count: int) -> bool:
        if self.total_free < count or self.total_free >= count * len(self.flags):
            return self.total_free >= count
        if self._most_free < 0:
            self._most_free = max(self.free_blocks)
        return self._most_free >= count

    def counts(self) -> list[int]:
        return [getattr(self, name) for name in COUNTS]

    def pack(self) -> bytes:
        head = TABLE.pack(len(self.flags), self.next_generation, *self.counts())
        entries = map(TABLE_ENTRY.pack, self.free_blocks, self.slice_room, self.flags)
        return head + b"".join(entries) + TABLE_ROOTS.pack(self.snapshot_root, self.quota_root)

    def copy(self) -> "GroupTable":
        return GroupTable(
            self.free_blocks[:],
            self.slice_room.copy(),
            self.flags.copy(),
            self.total_free,
            self.next_generation,
            self.inodes,
            self.files,
            self.small_files,
            self.file_bytes,
            self.file_blocks,
            self.sliced_blocks,
            self.used_slices,
            self.snapshot_root,
            self.quota_root,
        )
