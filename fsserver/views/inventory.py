"""What kind each block is, learnt from the blocks that pass through memory anyway.

The tables say how full each cylinder group is. A group's bitmap says which of its blocks are in
use, and its tags give the kinds of some. Any other block's kind is known once it has been seen. So
a map can be drawn with no reading, at the price of some blocks that are "unknown".
"""

import re
from collections.abc import Iterator, Mapping

from bitarray import bitarray

from fsserver.format.groups import TAG_INODES, TAG_SLICED, Bitmap
from fsserver.format.snapshots import COPIED_KINDS
from fsserver.jobs.sweep import table_of, written_groups
from fsserver.storage.cache import Value
from fsserver.storage.store import Store
from fsserver.views.peek import in_memory
from fsserver.views.places import BLOCK_TYPES, KIND_OF_TAG, KIND_OF_TYPE, fixed_blocks, fixed_kind
from protocol.views import KINDS

MAX_GROUPS = 1024
"""That is 14 GiB of the disk in 12 MB of memory. Past it, the earliest group is forgotten."""
_MAX_CACHED_AT_START = 1 << 15

NAMES = ["unknown", *(kind for kind in KINDS if kind != "unknown")]
"""Here a block's kind is one byte, its index in this list."""
CODES = {kind: code for code, kind in enumerate(NAMES)}
UNKNOWN, FREE, DATA = CODES["unknown"], CODES["free"], CODES["data"]
_CODE_OF_TYPE = {block_type: CODES[kind] for block_type, kind in KIND_OF_TYPE.items()}
_MAGICS = (*(block_type.KIND for block_type in BLOCK_TYPES.values()), *COPIED_KINDS)


def _kind_of_tag(tag: int) -> str:
    if tag & (TAG_INODES | TAG_SLICED):
        return "inodes" if tag & TAG_INODES else "slices"
    return KIND_OF_TAG.get(tag, "unknown")


_CODE_OF_TAG = bytes(CODES[_kind_of_tag(tag)] for tag in range(256))


class _Group:
    def __init__(self, blocks: int, otherwise: int) -> None:
        self.bitmap: Bitmap | None = None
        self.seen = bytearray([otherwise]) * blocks
        """What each block was when it was last seen."""
        self.codes: bytes | None = None
        """Both of those together. None when it has to be worked out again."""


class Inventory:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._groups: dict[int, _Group] = {}
        self.forgotten = 0
        """How often a group has had to make room for another."""
        written = written_groups(store)
        self.unread = set(written if written[MAX_GROUPS:] else filter(self.used_blocks, written))
        """The groups that may hold blocks which have never been seen."""
        metadata, data = store.cache.most_recent(_MAX_CACHED_AT_START)
        for number in (*store.committer.journal.logged, *data, *metadata):
            if value := in_memory(store, number):
                self.learn({number: value})
        if self.used_blocks(0) == 1:  # A new volume, in which only the root's inode has a block.
            first, bitmap = store.superblock.allocatable(0).start, store.superblock.empty_bitmap(0)
            bitmap.used[first], bitmap.tags[first] = 1, TAG_INODES
            self.learn({store.superblock.bitmap_block(0): bitmap})
        for group in self.unread & self._groups.keys():
            self.codes(group)

    def learn(self, blocks: Mapping[int, Value], *, written: bool = False) -> None:
        """Bytes that were only read may be metadata that nobody has decoded yet."""
        superblock = self._store.superblock
        size = superblock.group_blocks
        for number, value in blocks.items():
            if not isinstance(value, bytes):
                code = _CODE_OF_TYPE.get(type(value), UNKNOWN)
            elif written or not value.startswith(_MAGICS):
                code = DATA
            else:
                continue
            group = self._groups.get(number // size) or self._add(number // size)
            if group.seen[number % size] != code:
                group.seen[number % size], group.codes = code, None
            if type(value) is not Bitmap or value is group.bitmap:
                continue
            if number == superblock.bitmap_block(number // size):  # And not a snapshot's copy.
                group.bitmap, group.codes = value, None

    def note_survey(self) -> None:
        """Every node has just been seen and remembered, so any other block in use holds data."""
        self.unread = set(filter(self.used_blocks, self.unread))
        for number, group in self._groups.items():
            if group.bitmap:
                group.seen, group.codes = group.seen.replace(bytes([UNKNOWN]), bytes([DATA])), None
                self.unread.discard(number)

    def known_groups(self) -> list[int]:
        return list(self._groups)

    def used_blocks(self, group: int) -> int:
        """Of those that can be allocated. Where the table is damaged, they all count."""
        superblock = self._store.superblock
        zone, index = superblock.entry_of(group)
        table = table_of(self._store, zone)
        return len(superblock.allocatable(group)) - (table.free_blocks[index] if table else 0)

    def codes(self, number: int) -> bytes | None:
        """A code for each block of a group. None if it is in use, and its bitmap is not known."""
        group = self._groups.get(number)
        size = len(self._store.superblock.blocks_of(number))
        if group and group.codes and len(group.codes) == size:  # The last group may have grown.
            return group.codes
        if not self.used_blocks(number):
            return self._with_fixed_blocks(number, bytearray([FREE]) * size)
        if group is None or group.bitmap is None:
            return None
        codes = bytearray([FREE]) * size
        for start, end in _runs(group.bitmap.used):
            codes[start:end] = group.seen[start:end]
        tagged = group.bitmap.tags.translate(_CODE_OF_TAG)
        for run in re.finditer(rb"[^\0]+", tagged):
            codes[run.start() : run.end()] = run[0]
        group.codes = self._with_fixed_blocks(number, codes[:size])
        if UNKNOWN not in group.codes:
            self.unread.discard(number)
        return group.codes

    def seen(self, number: int) -> bytes:
        """What is known of a group with no bitmap: its fixed blocks, and any that were read."""
        size, group = len(self._store.superblock.blocks_of(number)), self._groups.get(number)
        return self._with_fixed_blocks(number, group.seen[:size] if group else bytearray(size))

    def _last_seen_as(self, block: int) -> str:
        """Even if it has been freed since."""
        superblock = self._store.superblock
        group = self._groups.get(block // superblock.group_blocks)
        seen = group.seen[block % superblock.group_blocks] if group else UNKNOWN
        return fixed_kind(superblock, block) or NAMES[seen]

    def kind_of(self, block: int) -> str:
        return self.kinds_in(range(block, block + 1))[0]

    def kinds_in(self, blocks: range) -> list[str]:
        """The commonest first, as far as the first group goes. Reading ahead takes in free ones."""
        number, start = divmod(blocks.start, self._store.superblock.group_blocks)
        codes = self.codes(number) if number in self._groups else None
        if not codes or start >= len(codes):
            return [self._last_seen_as(blocks.start)]
        part = codes[start : start + len(blocks)]
        kinds = sorted(set(part) - {FREE}, key=part.count, reverse=True)
        if not kinds and self._groups[number].seen[start] != UNKNOWN:
            return [self._last_seen_as(blocks.start)]
        return [NAMES[code] for code in kinds or [FREE]]

    def _add(self, number: int) -> _Group:
        if len(self._groups) >= MAX_GROUPS:
            del self._groups[earliest := next(iter(self._groups))]
            self.unread.add(earliest)
            self.forgotten += 1
        self._groups[number] = _Group(self._store.superblock.group_blocks, UNKNOWN)
        return self._groups[number]

    def _with_fixed_blocks(self, group: int, codes: bytearray) -> bytes:
        base = self._store.superblock.blocks_of(group).start
        for kind, first, count in fixed_blocks(self._store.superblock, group):
            codes[first - base : first - base + count] = bytes([CODES[kind]]) * count
        return bytes(codes)


def _runs(bits: bitarray) -> Iterator[tuple[int, int]]:
    """The start and end of each run of ones."""
    end = 0
    while (start := bits.find(1, end)) >= 0:
        end = bits.find(0, start)
        end = len(bits) if end < 0 else end
        yield start, end
