"""A transaction: one operation's view of the volume, with its changes in a private overlay.

It never waits. If it cannot go on it raises a Stall, the overlay is dropped, and the store runs
the whole operation again once the cause is gone. So nothing else can run in the middle of it.

Operations and structures see the volume through this class alone, and never the store behind it.
"""

import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Final, NoReturn, TypeVar

from bitarray import bitarray

from fsserver.format.block import BLOCK_BYTES, Block
from fsserver.format.directory import DirectoryNode
from fsserver.format.errors import Damaged
from fsserver.format.groups import GroupTable
from fsserver.format.inode import InodeBlock
from fsserver.format.snapshots import TREE_KINDS, as_original, decode_copy
from fsserver.storage.cache import Value
from fsserver.storage.stalls import GroupLost, Miss, NeedsSpace, StillFreeing

if TYPE_CHECKING:
    from fsserver.storage.store import Store

B = TypeVar("B", bound=Block)
_SHORTEST_RUN_BLOCKS: Final = 32


class Transaction:
    def __init__(self, store: "Store", missed: set[int], is_first_in_queue: bool = False) -> None:
        """`is_first_in_queue` is of the writers that wait for space."""
        self._store = store
        self._is_first_in_queue = is_first_in_queue
        self._free_at_start = -1
        self.superblock = store.superblock
        self.now_ns = time.time_ns()
        self.first_fit = store.settings.first_fit
        self.lost_groups: Mapping[int, Damaged] = store.lost_groups
        """The cylinder groups that are out of use, each with the reason."""
        self.snapshots = store.snapshots
        self.quotas = store.quotas
        self.quota_root = store.quotas.root
        """As this transaction has left it so far."""

        # What the operation sets.
        self.orphans: list[int] = []
        """Inodes that are too large to free in one step, for the caller to finish."""
        self.discarded = 0
        """A staged file that it closes, and that nobody need pay for any more."""
        self.gained_blocks = 0
        """How many more it has freed than it has allocated."""
        self.may_use_reserve = False
        self.may_use_every_block = False
        """It is small and must not fail, so not even the snapshots' reserve is kept from it."""
        self.ignores_byte_limit = self.ignores_file_limit = False
        self.is_freeing = False
        """It is a step of freeing space, and so must never wait for such a step."""
        self.is_bookkeeping = False
        """It leaves the file tree alone, or is a rollback: nothing is set aside for snapshots."""
        self.ends_batch = False
        """No later change may share its commit."""
        self.snapshot = 0
        """The snapshot in which the tree is being read, or 0 for the live tree."""
        self.find_copy: Callable[[int], int] | None = None
        """Where that snapshot's copy of a block is, or 0 if the block itself will do."""
        self.streamed = False
        """Its data is part of a file that the cache could not hold, and is not worth keeping."""
        self.on_success: list[Callable[[], object]] = []
        """Changes to memory that go with this transaction, and happen only if it succeeds."""

        # What it has done to blocks. Only the store and its observers look at these.
        self.seen: dict[int, Value] = {}
        self.missed = missed
        """Blocks that were not in the cache, on this try or an earlier one."""
        self.changed: dict[int, Value] = {}
        self.fresh: set[int] = set()
        """Blocks that it allocated."""
        self.runs: dict[int, bytes] = {}
        """Data that it wrote past the cache, by first block. These do not count as `fresh`."""
        self.freed: list[int] = []
        self.held: list[range] = []
        """Those of the freed blocks that some commit refers to. They wait for a checkpoint."""

    # Blocks

    def read(self, number: int, kind: type[B]) -> B:
        """A metadata block, which the caller must not change."""
        if self.find_copy is not None and kind in TREE_KINDS and (place := self.find_copy(number)):
            return self.read_copy(number, place, kind)
        value = self.changed.get(number) or self.seen.get(number) or self._find(number)
        if type(value) is kind:
            return value
        if value is None:
            # A lookup in a large directory touches few blocks, and is no sign of a scan.
            raise Miss([number], [] if kind is DirectoryNode else None)
        if not isinstance(value, bytes) or number in self.changed:
            raise Damaged(number, f"its kind is not {kind.KIND.decode()}")
        block = self.seen[number] = kind.decode(value, self.superblock.volume_id, number)
        self._store.cache.update({number: block})
        return block

    def read_copy(self, home: int, place: int, kind: type[B]) -> B:
        """A snapshot's version of block `home`, which lies in block `place`."""
        value = self._stored(place)
        if isinstance(value, bytes):
            value = self.seen[place] = decode_copy(value, self.superblock.volume_id, home, place)
            self._store.cache.update({place: value})
        if not isinstance(value, kind):
            raise Damaged(place, f"it is not a copy of a block of kind {kind.KIND.decode()}")
        return value

    def move_home(self, home: int, place: int) -> None:
        """Put the copy that lies in block `place` over block `home`, damaged or not."""
        value = self._stored(place)
        self.changed[home] = as_original(value) if isinstance(value, bytes) else value

    def before(self, number: int) -> Value | None:
        """What it found in a block that it has since changed or freed, if it looked."""
        return self._store.tables.get(number) or self.seen.get(number)

    def edit(self, number: int, kind: type[B]) -> B:
        """A private copy of a metadata block, to change in place."""
        block = self.read(number, kind)
        if number not in self.changed:
            block = self.changed[number] = block.copy()
        return block

    def put(self, number: int, block: Block) -> None:
        """Give a metadata block new contents, whatever it held."""
        self.changed[number] = block

    def has_changed(self, number: int) -> bool:
        return number in self.changed

    def no_longer_holds_inodes(self, number: int) -> bool:
        """Whether an inode block has been freed. A client may still name an inode that it held."""
        return number in self._store.former_inode_blocks and not self.snapshot

    @property
    def room_in_log(self) -> int:
        """How many more blocks it can change, and still fit one commit."""
        return self._store.committer.log_capacity - len(self.changed) + len(self.fresh)

    def table(self, zone: int) -> GroupTable:
        """A zone's group table. These stay in memory, outside the cache."""
        number = self._store.table_blocks[zone]
        table = self.changed.get(number) or self._store.tables[number]
        if not isinstance(table, GroupTable):
            raise Damaged(number, "a group table cannot be read")
        return table

    def sound_tables(self) -> list[GroupTable]:
        """Those of the zones that are in use. A zone whose table is damaged is not."""
        changed, tables = self.changed, self._store.tables
        found = [changed.get(number) or tables[number] for number in self._store.table_blocks]
        return [table for table in found if isinstance(table, GroupTable)]

    @property
    def free_blocks(self) -> int:
        """By those tables, as it has left them so far."""
        if self._free_at_start < 0:
            tables = self._store.tables.values()
            self._free_at_start = sum(it.total_free for it in tables if isinstance(it, GroupTable))
        return self._free_at_start + self.gained_blocks

    def edit_table(self, zone: int) -> GroupTable:
        number = self._store.table_blocks[zone]
        table = self.changed.get(number)
        if not isinstance(table, GroupTable):
            table = self.changed[number] = self.table(zone).copy()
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
        if not self.changed and (blocks := self._store.cache.get_data(numbers)):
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
        if type(values[0]) is InodeBlock:
            self.on_success.append(partial(self._store.former_inode_blocks.discard, first))

    def put_data(self, first: int, data: bytes, start: int, end: int) -> None:
        """The same for these bytes of some file data. The last block is padded with zeros.

        A long stretch of a stream stays in one piece, but for a last block that is partly empty:
        the next write will replace that one.
        """
        whole = (end - start) // BLOCK_BYTES
        if self.streamed and whole >= _SHORTEST_RUN_BLOCKS and not self.is_observed:
            stop = start + whole * BLOCK_BYTES
            # Compiled code would copy even a slice that takes in everything.
            self.runs[first] = data if stop - start == len(data) else data[start:stop]
            first, start = first + whole, stop
        if blocks := [data[at : at + BLOCK_BYTES] for at in range(start, end, BLOCK_BYTES)]:
            blocks[-1] = blocks[-1].ljust(BLOCK_BYTES, b"\0")
            self.put_fresh(first, blocks)

    def is_uncommitted(self, number: int) -> bool:
        """Whether an earlier transaction allocated it, and no commit has seen it yet."""
        return number in self._store.committer.running.fresh

    def holds_new_data(self, number: int) -> bool:
        """Whether it holds data that is not yet committed, and that this one has not freed."""
        found = self._store.committer.running.find(number)
        return isinstance(found, bytes) and number not in self.freed

    def release(self, blocks: range) -> None:
        """Forget blocks of one group that are free from now on."""
        if type(self.changed.get(blocks.start)) is InodeBlock:
            self.on_success.append(partial(self._store.former_inode_blocks.add, blocks.start))
        self.freed += blocks
        for number in self.changed.keys() & blocks:
            del self.changed[number]
        # A block that no commit has seen can be reused at once.
        unseen = self.fresh.intersection(blocks)
        unseen |= self._store.committer.running.fresh.intersection(blocks)
        self.fresh -= unseen
        if unseen:
            self.held += [range(n, n + 1) for n in blocks if n not in unseen]
        else:
            self.held.append(blocks)

    def take_back(self, kept: set[int], still_held: list[range]) -> None:
        """Undo the release of some of the held blocks. They keep the contents that it found."""
        self.freed = [number for number in self.freed if number not in kept]
        self.held = still_held

    # The cache

    @property
    def is_observed(self) -> bool:
        """Then no data may pass the cache by, since observers are shown blocks and not runs."""
        return bool(self._store.observers)

    def was_missed(self, number: int) -> bool:
        return number in self.missed

    def could_cache(self, file_bytes: int) -> bool:
        return self._store.cache.could_keep(file_bytes)

    @property
    def most_ahead(self) -> int:
        """How many blocks one read-ahead may bring."""
        return self._store.fetcher.most_ahead

    def read_ahead(self, numbers: list[int]) -> None:
        """Start fetching these once the transaction has succeeded."""
        self.on_success.append(partial(self._store.fetcher.read_ahead, numbers))

    def read_runs_ahead(self, runs: list[range]) -> None:
        """The same for a stream. What is in memory already is left there."""
        store = self._store
        cold = [
            run for run in runs if run.start not in store.cache and store.committer.is_home(run)
        ]
        self.on_success.append(partial(store.run_buffer.read_ahead, cold))

    @property
    def has_runs_ahead(self) -> bool:
        return bool(self._store.run_buffer)

    def run_ahead(self, first: int, count: int, *, is_last_use: bool) -> bytes | None:
        """At least these blocks of data, unchecked, if they have been read ahead as a run."""
        data = self._store.run_buffer.find(first, count)
        if data is not None and is_last_use:
            self.on_success.append(partial(self._store.run_buffer.discard, first))
        return data

    # Space

    def check_may_write(self) -> None:
        """Stall now if the commit would, so that a large write does not work in vain."""
        self._store.check_may_write()

    def check_turn_to_allocate(self) -> None:
        """Stall if other writers have been waiting for space. A change that shrinks need not."""
        if self._store.space_queue.waiters and not (
            self._is_first_in_queue or self.may_use_reserve
        ):
            raise NeedsSpace

    def check_freeing_is_done(self) -> None:
        """Stall while a delete that has been answered is still freeing blocks."""
        if self._store.freeing.in_background:
            raise StillFreeing

    @property
    def orphans_are_being_freed(self) -> bool:
        return bool(self._store.freeing.tasks) and not self.is_freeing

    @property
    def held_blocks(self) -> int:
        """How many free blocks wait for a checkpoint."""
        return self._store.committer.held_blocks

    def lose_group(self, group: int, damage: Damaged) -> NoReturn:
        """Take the group out of use, and start again without it."""
        self._store.lose_groups(range(group, group + 1), damage)
        raise GroupLost

    def unavailable(self, group: int, used: bitarray) -> bitarray:
        """The group's blocks that are in use, or free but held back."""
        held = self._store.committer.held.get(group)
        taken = used | held if held else used.copy()
        span = self.superblock.blocks_of(group)
        for blocks in self.held:
            if blocks.start in span:
                taken[blocks.start - span.start : blocks.stop - span.start] = 1
        return taken

    def _stored(self, number: int) -> Value:
        value = self.seen.get(number) or self._find(number)
        if value is None:
            raise Miss([number])
        return value

    def _find(self, number: int) -> Value | None:
        store = self._store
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
