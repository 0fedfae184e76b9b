"""A transaction: one operation's view of the volume, with its changes in a private overlay.

It never waits. If it cannot go on it raises a Stall, the overlay is dropped, and the store runs
the whole operation again once the cause is gone. So nothing else can run in the middle of it.
"""

import time
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, TypeVar

from bitarray import bitarray

from fsserver.format.block import Block, Damaged
from fsserver.format.directory import DirectoryNode
from fsserver.format.groups import GroupTable
from fsserver.storage.cache import Value

if TYPE_CHECKING:
    from fsserver.storage.store import Store

B = TypeVar("B", bound=Block)


class Stall(Exception):
    """The operation has to wait, and run again."""


class Miss(Stall):
    """It needs blocks from the disk."""

    def __init__(self, numbers: list[int], ahead: list[int] | None = None) -> None:
        self.numbers = numbers
        self.ahead = ahead
        """Others to read on the same sweep. With None, the fetcher decides."""


class HostWasFull(Stall):
    """The volume is read-only for want of room on the host, which there may be by now."""


class GroupLost(Stall):
    """It has met a damaged bitmap, and has to choose again without that group."""


class BatchFull(Stall):
    """The running commit has no room for it."""


class NeedsSpace(Stall):
    """It needs blocks, and has to queue for them."""

    def __init__(self, *, shrinking: bool = False) -> None:
        self.shrinking = shrinking
        """Whether they are for a change that shrinks a file."""


class SpaceHeld(NeedsSpace):
    """The only free blocks are those that wait for a checkpoint."""


class SpaceInOrphans(NeedsSpace):
    """Too few blocks are free, but orphans are being freed."""


class StillFreeing(Stall):
    """It reports on free space, and a delete that has been answered is still freeing some."""


class Transaction:
    __slots__ = (
        "changed", "dropped", "freed", "fresh", "is_first_in_queue", "may_use_reserve", "missed",
        "now_ns", "on_success", "orphans", "seen", "store", "streamed", "superblock",
    )  # fmt: skip

    def __init__(self, store: "Store", missed: set[int], is_first_in_queue: bool = False) -> None:
        self.store = store
        self.is_first_in_queue = is_first_in_queue
        """Of the writers that wait for space."""
        self.superblock = store.superblock
        self.now_ns = time.time_ns()
        self.seen: dict[int, Value] = {}
        self.missed = missed
        self.changed: dict[int, Value] = {}
        self.fresh: set[int] = set()
        """Blocks that it allocated."""
        self.dropped: list[int] = []
        """Blocks that it freed."""
        self.freed: list[range] = []
        """Those of them that some commit still refers to."""
        self.orphans: list[int] = []
        """Inodes that are too large to free in one step, for the caller to finish."""
        self.may_use_reserve = False
        self.streamed = False
        """Its data is part of a file that the cache could not hold, and is not worth keeping."""
        self.on_success: list[Callable[[], object]] = []
        """Changes to memory that go with this transaction, and happen only if it succeeds."""

    def read(self, number: int, kind: type[B]) -> B:
        """A metadata block, which the caller must not change."""
        value = self.changed.get(number) or self.seen.get(number) or self._find(number)
        if type(value) is kind:
            return value
        if value is None:
            # A lookup in a large directory touches few blocks, and is no sign of a scan.
            raise Miss([number], [] if kind is DirectoryNode else None)
        if not isinstance(value, bytes) or number in self.changed:
            raise Damaged(number, f"its kind is not {kind.KIND.decode()}")
        block = self.seen[number] = kind.decode(value, self.superblock.volume_id, number)
        self.store.cache.update({number: block})
        return block

    def edit(self, number: int, kind: type[B]) -> B:
        """A private copy of a metadata block, to change in place."""
        block = self.read(number, kind)
        if number not in self.changed:
            block = self.changed[number] = block.copy()
        return block

    def table(self, zone: int) -> GroupTable:
        """A zone's group table. These stay in memory, outside the cache."""
        number = self.store.table_blocks[zone]
        table = self.changed.get(number) or self.store.tables[number]
        if not isinstance(table, GroupTable):
            raise Damaged(number, "a group table cannot be read")
        return table

    def sound_tables(self) -> list[GroupTable]:
        """Those of the zones that are in use. A zone whose table is damaged is not."""
        changed, tables = self.changed, self.store.tables
        found = [changed.get(number) or tables[number] for number in self.store.table_blocks]
        return [table for table in found if isinstance(table, GroupTable)]

    def edit_table(self, zone: int) -> GroupTable:
        table, number = self.table(zone), self.store.table_blocks[zone]
        if number not in self.changed:
            table = self.changed[number] = table.copy()
        return table

    def absent(self, numbers: Iterable[int]) -> list[int]:
        changed, seen, find = self.changed, self.seen, self._find
        return [n for n in numbers if n not in changed and n not in seen and find(n) is None]

    def need(self, numbers: Iterable[int]) -> None:
        """Ask for many blocks at once, so that the operation runs again once and not for each."""
        if absent := self.absent(numbers):
            raise Miss(absent)

    def read_data(self, numbers: list[int]) -> list[bytes]:
        """Blocks of file data, unchecked: their checksums are in the file's map."""
        if not self.changed and (blocks := self.store.cache.get_data(numbers)):
            self.seen.update(zip(numbers, blocks, strict=True))
            return blocks
        self.need(numbers)
        blocks = []
        for number in numbers:
            value = self.changed.get(number) or self.seen[number]
            if not isinstance(value, bytes):
                raise Damaged(number, "it should hold file data")
            blocks.append(value)
        return blocks

    def put_fresh(self, first: int, values: Sequence[Value]) -> None:
        """Fill consecutive blocks that were free until now."""
        numbers = range(first, first + len(values))
        self.changed.update(zip(numbers, values, strict=True))
        self.fresh.update(numbers)

    def release(self, blocks: range) -> None:
        """Forget blocks of one group that are free from now on."""
        self.dropped += blocks
        for number in self.changed.keys() & blocks:
            del self.changed[number]
        # A block that no commit has seen can be reused at once.
        unseen = self.fresh.intersection(blocks)
        unseen |= self.store.committer.running.fresh.intersection(blocks)
        self.fresh -= unseen
        if unseen:
            self.freed += [range(n, n + 1) for n in blocks if n not in unseen]
        else:
            self.freed.append(blocks)

    def unavailable(self, group: int, used: bitarray) -> bitarray:
        """The group's blocks that are in use, or free but held back."""
        held = self.store.committer.held.get(group)
        taken = used | held if held else used.copy()
        span = self.superblock.blocks_of(group)
        for blocks in self.freed:
            if blocks.start in span:
                taken[blocks.start - span.start : blocks.stop - span.start] = 1
        return taken

    def _find(self, number: int) -> Value | None:
        store = self.store
        value = store.cache.get(number)
        if value is None:
            if not 0 < number < self.superblock.blocks:
                raise Damaged(number, "something points at it, outside the volume")
            self.missed.add(number)
            value = store.committer.find(number) or store.fetcher.find(number)
            if value is None:
                return None
            store.cache.update({number: value})
        self.seen[number] = value
        return value
