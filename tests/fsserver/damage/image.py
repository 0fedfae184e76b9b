"""A disk at one moment of its history, and what an independent reader finds on it."""

import random
from dataclasses import dataclass
from functools import cache
from struct import iter_unpack, unpack_from

from tests.frozen.reader import BLOCK, DIRECTORY, SECTOR, SLICE, Reader
from tests.fsserver.damage.history import NOTE, USERS, allows
from tests.fsserver.faulty import ZEROS, put_sectors

SECTORS = BLOCK // SECTOR


def sectors_of(blocks):
    return {block * SECTORS + index for block in blocks for index in range(SECTORS)}


def blocks_of(sectors):
    return {sector // SECTORS for sector in sectors}


@dataclass
class File:
    """One name of a file, in a state that was committed."""

    number: int
    generation: int
    mode: int
    uid: int
    content: bytes | None
    note: bytes | None
    sectors: set
    """Its own: those of its inode, and of its slices, or its map and data, or its nodes."""
    blocks: set
    """The blocks that have those sectors."""
    own: set
    """Those, and the blocks of its attributes."""
    way: set
    """Those, and the blocks of every directory above it."""
    entry_blocks: set
    """The blocks of the directory that names it."""
    has_checksums: bool
    readers: set
    enterers: set


class State(Reader):
    """Every file, by path, once `logged` has been replayed."""

    def __init__(self, image, logged):
        super().__init__(image, replay=False)
        self.logged, self._met = logged, set()
        self.files = dict(self._walk(b"", self.root, None))
        self.accounts = dict(self._walk(b"passwords", self.root + 1, None))
        del self.image

    def block(self, number):
        self._met |= sectors_of([number])
        return super().block(number)

    def slices(self, address, kind, size):
        met = set(self._met)
        found = super().slices(address, kind, size)
        start = address * SLICE
        self._met = met | set(range(start // SECTOR, (start + size - 1) // SECTOR + 1))
        return found

    def _entries(self, number):
        height, entries = directory_node(self.body(number, b"DIRN"))
        for name, value in entries.items():
            yield from self._entries(value) if height else [(name, value)]

    def _walk(self, path, number, parent):
        self._met = set()
        inode = self.inode(number)
        is_directory = inode.type == DIRECTORY
        entries = list(self._entries(inode.start)) if is_directory and inode.size else []
        content = None if is_directory else self.contents(inode)
        sectors, self._met = self._met, set()
        note = dict(self.xattrs(inode)).get(NOTE)
        reach = parent.enterers if parent else USERS
        file = File(
            number,
            inode.generation,
            inode.mode,
            inode.uid,
            content,
            note,
            sectors,
            blocks_of(sectors),
            own := blocks_of(sectors | self._met),
            own | (parent.way if parent else set()),
            parent.blocks if parent else set(),
            has_checksums=len(sectors) > 1 and bool(inode.map_levels or any(inode.root[12:16])),
            readers={uid for uid in reach if allows(inode, uid, 4)},
            enterers={uid for uid in reach if allows(inode, uid, 1)},
        )
        yield path, file
        for name, child in entries:
            yield from self._walk(path + b"/" + name, child, file)


def directory_node(body):
    """Its height, and for each name an inode or a block."""
    height, count = unpack_from("<HH", body)
    values = [value % (1 << 56) for value in unpack_from(f"<{count}Q", body, 4)]
    return height, dict(zip(body[4 + 8 * count :].split(b"\0"), values, strict=False))


@dataclass
class Commit:
    place: range
    """Its blocks in the log."""
    blocks: dict


class Image:
    """Variant 0 was closed. The others lost power at a write, with some of what was not flushed."""

    def __init__(self, history, variant):
        self.history, self.is_closed = history, not variant
        chance, writes = random.Random(f"{history.seed} {variant}"), history.writes
        cut = len(writes) if self.is_closed else chance.randrange(history.first_cut, len(writes))
        flushed = cut if self.is_closed else writes[cut][2]
        self.blocks, self.versions = {}, {}
        for first, data, _ in writes[:flushed]:
            put_sectors(self.blocks, first, data)
            for number in blocks_of(range(first, first + len(data) // SECTOR, SECTORS)):
                self.versions.setdefault(number, []).append(self.blocks[number])
        share, grain = chance.choice([0, 0.5, 0.9, 1]), chance.choice([SECTOR, BLOCK])
        for first, data, _ in writes[flushed : cut + 1]:
            for at in range(0, len(data), grain):
                if chance.random() < share:
                    put_sectors(self.blocks, first + at // SECTOR, data[at : at + grain])

        self.reader = Reader(self._joined(self.blocks))
        self.commits, last_write = self._live_commits(writes[: cut + 1])
        """Those that a start has to replay, in order."""
        self._before_checkpoint = {} if self.commits else self.blocks
        for first, data, _ in writes[:last_write]:
            put_sectors(self._before_checkpoint, first, data)
        self.gone_home = {
            number
            for number in self.reader.logged
            if self.blocks.get(number) != self._before_checkpoint.get(number)
        }
        """The logged blocks that a checkpoint has begun to write."""
        self.state_after = cache(self._state_after)
        self.state = self.state_after(len(self.commits))

    def _joined(self, blocks):
        return b"".join([blocks.get(n, ZEROS) for n in range(self.history.superblock.blocks + 1)])

    def _live_commits(self, writes):
        count, found, last_write = len(self.reader.replayed_zones), {}, 0
        whole = {(epoch, sequence): rest for epoch, sequence, rest in self.reader.whole_commits()}
        current = max(whole)[0] if count else None
        for index, (first, data, _) in enumerate(writes):
            volume_id, epoch, sequence, size, entries = unpack_from("<16sQ3I", data, 8)
            if (volume_id, epoch) == (self.reader.volume_id, current) and sequence < count:
                blocks, at = {}, 44 + 6 * entries
                for number, length in iter_unpack("<IH", data[44:at]):
                    blocks[number] = data[at : at + length].ljust(BLOCK, b"\0")
                    at += length
                found[sequence] = Commit(range(first // SECTORS, first // SECTORS + size), blocks)
                last_write = index + 1
        return [found[sequence] for sequence in range(count)], last_write

    def logged_by(self, count):
        return {n: data for commit in self.commits[:count] for n, data in commit.blocks.items()}

    def _state_after(self, count):
        return State(self._joined(self._before_checkpoint), self.logged_by(count))

    def block_after(self, count, number):
        logged = (commit.blocks.get(number) for commit in reversed(self.commits[:count]))
        return next(filter(None, logged), self._before_checkpoint.get(number, ZEROS))
