"""What one pass of the checker has learned about a volume, and what it means to change.

The steps of a pass (see survey.py) all work on one Model. None of them writes to the disk.
"""

import stat
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property

from fsserver.format.block import Block
from fsserver.format.directory import DirectoryNode
from fsserver.format.inode import Inode, InodeBlock
from fsserver.format.slices import SLICES_PER_BLOCK
from fsserver.format.superblock import State
from fsserver.offline.bookkeeping import Bookkeeping
from fsserver.offline.inodes import InodeTable, generation_after
from fsserver.offline.reader import Reader
from fsserver.offline.space import Space
from fsserver.offline.trees import Tree
from platterfs_shared.display.styles import count
from protocol.errors import printable
from protocol.fs import MAX_PATH_BYTES, SUPERUSER

Progress = Callable[[str, int, int], None]
"""Is told a stage, how much of it is done, and how much there is."""
Place = tuple[int, bytes]
"""A directory's inode, and a name in it."""

MAY_BE_OLD = "it may be an older version of itself"
MARKED_FREE = "it is in use, but marked free"
CLOSED_DIRECTORY = stat.S_IFDIR | 0o700


@dataclass
class Doubts:
    """What earlier passes have shown to be wrong although its checksum is right. It only grows."""

    groups: set[int] = field(default_factory=set)
    """Whose bitmaps are older versions."""
    marked_free: dict[int, str] = field(default_factory=dict)
    """The whole files that showed that, each with what it showed."""
    inode_blocks: dict[int, str] = field(default_factory=dict)
    leaves: dict[int, str] = field(default_factory=dict)
    sliced_blocks: set[int] = field(default_factory=set)
    not_inodes: set[int] = field(default_factory=set)
    """Blocks that were taken for damaged inode blocks, and have turned out to be in other use."""
    scan_everywhere: bool = False
    newest_first: bool = False
    """Two files want the same space, so the order of their claims matters."""
    short_names: bool = False
    """There is no room for the old names in /lost+found."""
    crowding_snapshots: int = 0
    """So many of the oldest have to go, to make room."""
    mends_snapshots: bool = False
    """Something has to be written, and so a rollback that is under way has to be finished."""

    def calls_old(self, number: int) -> bool:
        return number in self.inode_blocks or number in self.leaves or number in self.sliced_blocks


@dataclass(slots=True)
class Directory:
    number: int
    tree: Tree
    size: int | None
    """How many entries its inode says that it has, or None if the inode is lost."""
    dropped: set[bytes] = field(default_factory=set)
    added: dict[bytes, int] = field(default_factory=dict)
    has_new_leaves: bool = False
    taken: set[bytes] | None = None
    """The names that stay in its leaves, once somebody has asked."""

    @property
    def is_complete(self) -> bool:
        return self.tree.entries == self.size


@dataclass
class SnapshotPlan:
    put_back: dict[int, bytes] = field(default_factory=dict)
    """What finishes a rollback. It is written before all else."""
    writes: dict[int, Block | bytes] = field(default_factory=dict)
    """New copies, new nodes of the index, and last the root."""
    comes_first: bool = True
    """Whether those are written before the live tree's blocks."""
    last_bitmap: int = 0
    """It tags the index's new top node. Until it is written, other bitmaps may lag behind."""


class Model:
    def __init__(self, reader: Reader, doubts: Doubts, progress: Progress) -> None:
        self.reader = reader
        self.superblock = reader.superblock
        self.doubts = doubts
        self.progress = progress
        self.was_interrupted = self.superblock.state == State.REPAIRING
        """If so, the bitmaps may lag behind the tree, and say nothing against it."""
        self.stored = Bookkeeping(reader, doubts.groups)
        self.space = Space(self.superblock)
        self.inodes = InodeTable(reader)
        self.directories: dict[int, Directory] = {}
        self.places: dict[int, Place] = {}
        """Where each directory is named."""
        self.old_places: dict[int, Place] = {}
        """Where an inode was named, if it has lost that name. The directory is 0 if unknown."""
        self.loose_leaves: list[tuple[int, int]] = []
        """Whole leaves that no directory keeps, each after the directory that had it, or 0."""
        self.holders: set[int] = set()
        """The internal files that were found to hold some inode's extended attributes."""
        self.suspects: set[int] = set()
        """Files whose bytes are not proved to be their own. They lose all their names."""
        self.removed: set[int] = set()
        """Files of which nothing can be saved."""
        self.moved: list[int] = []
        """The inodes that the repair has given a new name, in `places`."""
        self.closed: list[int] = []
        """The directories whose mode and owner are lost."""
        self.writes: dict[int, Block | bytes] = {}
        self.erased: set[int] = set()
        """Nodes and inode blocks that go. They are zeroed, so that no later scan finds them."""
        self.problems: list[tuple[int, str]] = []
        self.losses: list[tuple[int, str]] = []
        """In these two, `{}` in the text stands for the inode's path, which is known only later."""
        self.advice: list[str] = []
        self.has_quotas = False
        self.notes: list[str] = []
        self.map_nodes: set[int] = set()
        self.checked_runs: dict[int, int] = {}
        """If there are snapshots: by first block, the hash of each run whose data is right."""
        self.unscanned: set[int] = set()
        """Blocks that the snapshots' index shows to be for snapshots alone."""
        self.last_snapshot_id = 0
        self.is_rolling_back = False
        self.snapshot_plan = SnapshotPlan()
        self._with_room = self._blocks_with_room()

    def calls_free(self, first: int, count: int = 1) -> bool:
        return not self.was_interrupted and self.stored.calls_free(first, count)

    def is_for_snapshots(self, number: int) -> bool:
        if number in self.unscanned:
            return True
        is_believed = self.was_interrupted or self.stored.is_sound_at(number)
        return (
            number < self.superblock.blocks
            and is_believed
            and self.stored.tags_for_snapshots(number)
        )

    def scan(self, group: int, kind: type[InodeBlock | DirectoryNode]) -> list[int]:
        """A block that is kept for a snapshot is whole, but what it holds has been deleted."""
        return [n for n in self.reader.scan(group, kind) if not self.is_for_snapshots(n)]

    def is_system(self, number: int) -> bool:
        return number in (self.superblock.root_inode, self.superblock.passwords_inode)

    def path(self, number: int, *, new: bool = False) -> str:
        """As it was before the repair, or with `new`, as it will be."""
        parts: list[bytes] = []
        length, seen = 0, set()
        while not self.is_system(number) and number not in seen and length < MAX_PATH_BYTES:
            seen.add(number)
            old = None if new else self.old_places.get(number)
            parent, name = old or self.places.get(number) or (0, b"")
            if not parent:
                parts.append(b"(inode %d%s)" % (number, name and b", " + name))
                return printable(b"/".join(reversed(parts)))
            parts.append(name)
            number, length = parent, length + len(name) + 1
        top = b"(passwords)" if number == self.superblock.passwords_inode else b""
        return printable(
            b"/".join([top if self.is_system(number) else b"...", *parts[::-1]]) or b"/"
        )

    @cached_property
    def generations(self) -> dict[int, int]:
        """By zone, a generation for the inodes that the repair makes, and for its table."""
        last = self.inodes.last_generations()
        return {
            zone: generation_after(table.next_generation if table else None, last.get(zone))
            for zone, table in enumerate(self.stored.tables)
        }

    def make_inode(self, mode: int, flags: int = 0, number: int = 0) -> Inode:
        """The superuser's, and empty. A free slot is found for it unless `number` is given."""
        if not number:
            block = next(self._with_room)
            number = block * SLICES_PER_BLOCK + self.inodes.block(block).free_slot()
        zone = self.superblock.zone_of(number // SLICES_PER_BLOCK)
        generation = 0 if self.is_system(number) else self.generations.get(zone, 1)
        times = (time.time_ns(),) * 4
        inode = Inode(number, mode, flags, generation, 1, SUPERUSER, SUPERUSER, 0, *times)
        self.inodes.add(inode)
        return inode

    def make_directory(self, flags: int = 0, number: int = 0) -> Directory:
        number = self.make_inode(CLOSED_DIRECTORY, flags, number).number
        directory = self.directories[number] = Directory(number, Tree(), None)
        return directory

    def _blocks_with_room(self) -> Iterator[int]:
        """A slot in an unproved block is not reused: something may still name it."""
        blocks = sorted(self.inodes.summaries.keys() - self.inodes.unproved.keys())
        blocks = [number for number in blocks[::-1] if number not in self.inodes.strays]
        while True:
            if not blocks:
                blocks = [self.space.allocate()]
                self.inodes.edited[blocks[0]] = InodeBlock()
                self.inodes.include(blocks[0], InodeBlock())
            number = blocks.pop()
            while self.inodes.block(number).free_slot() < SLICES_PER_BLOCK:
                yield number


def wrong_size(entries: int, size: int) -> str:
    """What to say of a directory whose inode counts its entries wrongly."""
    return f"it has {count(entries, 'entry', 'entries')}, but its inode says {size:,}"
