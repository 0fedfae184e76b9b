"""The store runs transactions: each takes effect whole, in one step, or not at all."""

import asyncio
import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Final, Self, TypeVar

from fsserver.devices.device import is_bad_sector
from fsserver.format.block import BLOCK_BYTES
from fsserver.format.errors import Damaged
from fsserver.format.groups import GroupTable
from fsserver.format.superblock import Superblock
from fsserver.storage.cache import Cache, Value
from fsserver.storage.committer import Committer, dirty_blocks_for
from fsserver.storage.disk import Disk
from fsserver.storage.fetcher import Fetch, Fetcher
from fsserver.storage.journal import Journal
from fsserver.storage.label import write_label
from fsserver.storage.quotas import Quotas
from fsserver.storage.runs import RunBuffer
from fsserver.storage.snapshots import Snapshots
from fsserver.storage.space import Freeing, SpaceQueue, Waiter
from fsserver.storage.stalls import (
    Arriving,
    BatchFull,
    Growing,
    HostWasFull,
    Miss,
    NeedsSpace,
    NoSpace,
    SpaceHeld,
    SpaceInOrphans,
    Stall,
    StillFreeing,
)
from fsserver.storage.transaction import Transaction

T = TypeVar("T")
DEFAULT_CACHE_BYTES: Final = 64 << 20
_MAX_CHECKPOINTS: Final = 16
"""For the first in the queue. It needs more than one only if deletes go on meanwhile."""

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Settings:
    cache_bytes: int = DEFAULT_CACHE_BYTES
    cache_blocks: int | None = None
    """If given, the cache holds this many blocks, in place of `cache_bytes`."""
    write_through: bool = False
    first_fit: bool = False


class Store:
    def __init__(
        self, disk: Disk, superblock: Superblock, journal: Journal, settings: Settings
    ) -> None:
        self.disk = disk
        self.superblock = superblock
        self.settings = settings
        if settings.cache_blocks is None:
            self.cache = Cache(settings.cache_bytes)
        else:
            self.cache = Cache(settings.cache_blocks * BLOCK_BYTES, count_blocks=True)
        self.committer = Committer(journal, superblock, dirty_blocks_for(self.cache.capacity_bytes))
        self.fetcher = Fetcher(disk, superblock, self.cache, self.committer.find)
        self.run_buffer = RunBuffer(disk, 2 * self.fetcher.most_ahead)
        self.space_queue = SpaceQueue()
        self.freeing = Freeing()
        self.table_blocks = [superblock.table_block(zone) for zone in range(superblock.zones)]
        self.tables: dict[int, Value] = {}
        """By block number. A damaged one stays undecoded."""
        self.lost_groups: dict[int, Damaged] = {}
        """The cylinder groups whose bitmap or table is damaged. Nothing is allocated or freed in
        them until a repair, but their files can be read."""
        self.former_inode_blocks: set[int] = set()
        """Those that have been freed since the start, and hold something else now or nothing."""
        self.snapshots = Snapshots()
        self.quotas = Quotas()
        self.finishers: list[Callable[[Transaction], None]] = []
        """Each is the last part of every operation that has changed something, in this order."""
        self.growth_lock = asyncio.Lock()
        """Held for the whole of a growth."""
        self.end_of_growth: asyncio.Event | None = None
        """During its last steps, which changes must wait for."""
        self.observers: list[Callable[[Transaction], None]] = []
        """Each is shown every transaction that has ended, in success or in an error."""

    @classmethod
    async def open(
        cls, disk: Disk, superblock: Superblock, journal: Journal, settings: Settings
    ) -> Self:
        """`journal` has been recovered."""
        store = cls(disk, superblock, journal, settings)
        blocks, unreadable = await disk.read_what_can_be(store.table_blocks)
        for zone, number in enumerate(store.table_blocks):
            raw = store.tables[number] = journal.logged.get(number) or blocks[number]
            try:
                if number in unreadable:
                    raise Damaged(number, unreadable[number])
                table = GroupTable.decode(raw, superblock.volume_id, number)
                if len(table.flags) != len(superblock.groups_of(zone)):
                    raise Damaged(number, "the table is not the size of its zone")
                store.tables[number] = table
            except Damaged as damage:
                store.lose_groups(superblock.groups_of(zone), damage)
        return store

    def lose_groups(self, groups: range, damage: Damaged) -> None:
        self.lost_groups |= dict.fromkeys(groups, damage.with_traceback(None))
        which = f"groups {groups[0]} to {groups[-1]} are" if groups[1:] else f"group {groups[0]} is"
        log.warning("%s, so %s out of use: run platterfs-fsck --repair", damage.strerror, which)

    def attempt(
        self,
        operation: Callable[[Transaction], T],
        missed: set[int] | None = None,
        is_first_in_queue: bool = False,
    ) -> T:
        """Run an operation once, without waiting. It may raise a Stall, to be passed to `run`."""
        return self.attempt_in(Transaction(self, missed or set(), is_first_in_queue), operation)

    def attempt_in(self, transaction: Transaction, operation: Callable[[Transaction], T]) -> T:
        """The same in a new transaction that the caller has made, and wants to look at later."""
        try:
            result = operation(transaction)
            if transaction.changed:
                for finish in self.finishers:
                    finish(transaction)
                self._merge(transaction)
        except OSError:
            transaction.changed = {}
            self._count(transaction)
            raise
        self._count(transaction)
        if transaction.streamed:
            self.cache.discard_data(transaction.fresh or transaction.seen)
        for action in transaction.on_success:
            action()
        return result

    async def run(self, operation: Callable[[Transaction], T], stall: Stall | None = None) -> T:
        """Run an operation to its end, waiting out each stall while other clients go on."""
        pins: set[Fetch] = set()
        missed: set[int] = set()
        queue, checkpoints = self.space_queue, 0
        waiter: Waiter | None = None
        try:
            while True:
                if isinstance(stall, Miss):
                    missed.update(stall.numbers)
                    await self._fetch(stall, pins)
                elif isinstance(stall, Arriving):
                    await asyncio.shield(stall.arrival)
                elif isinstance(stall, HostWasFull):
                    await self.committer.sync()
                elif isinstance(stall, BatchFull):
                    await self.committer.wait_for_room()
                elif isinstance(stall, Growing) and self.end_of_growth:
                    await self.end_of_growth.wait()
                elif isinstance(stall, StillFreeing):
                    await self.freeing.wait()
                elif isinstance(stall, NeedsSpace) and not queue.is_first(waiter):
                    waiter = waiter or queue.join(shrinking=stall.shrinking)
                    await queue.wait_until_first(waiter)
                elif isinstance(stall, SpaceInOrphans):
                    await self.freeing.wait_for_step()
                elif isinstance(stall, SpaceHeld):
                    checkpoints = 0 if self.freeing.tasks else checkpoints + 1
                    if checkpoints > _MAX_CHECKPOINTS:
                        raise NoSpace
                    await self.committer.checkpoint()
                try:
                    return self.attempt(operation, missed, queue.is_first(waiter))
                except Stall as raised:
                    stall = raised.with_traceback(None)  # Its frames hold the whole overlay.
        finally:
            if waiter:
                queue.leave(waiter)
            for fetch in pins:
                self.fetcher.unpin(fetch)

    async def _fetch(self, miss: Miss, pins: set[Fetch]) -> None:
        """A bitmap that cannot be read costs its group, and not the request."""
        try:
            await self.fetcher.fetch(miss.numbers, miss.ahead, pins)
        except OSError as error:
            size, bitmap_of = self.superblock.group_blocks, self.superblock.bitmap_block
            bitmaps = [number for number in miss.numbers if number == bitmap_of(number // size)]
            _, bad = await self.disk.read_what_can_be(bitmaps if is_bad_sector(error) else [])
            if not bad:
                raise
            for number, cause in bad.items():
                self.lose_groups(range(number // size, number // size + 1), Damaged(number, cause))

    def check_may_write(self) -> None:
        """Stall while too much is dirty."""
        if self.committer.awaits_host:
            raise HostWasFull
        self.committer.check_writable()
        if self.end_of_growth is not None:
            raise Growing
        if self.committer.is_full():
            raise BatchFull

    async def drop_caches(self) -> None:
        """Write everything home, empty the cache and park the head."""
        await self.freeing.wait()
        await self.committer.checkpoint()
        await self.fetcher.finish_reads()
        await self.run_buffer.clear()
        self.cache.clear()
        await self.disk.park()

    async def enable_feature(self, name: bytes) -> None:
        """Name an incompatible feature in the superblock. A power cut leaves it named or not.

        Call this before the first transaction that uses the feature.
        """
        self.superblock.with_feature(name)  # A bad name is refused here, where that does no harm.
        await self.change_superblock(lambda superblock: superblock.with_feature(name))

    async def change_superblock(self, change: Callable[[Superblock], Superblock]) -> None:
        """For a change that leaves every block in its place."""
        await self.committer.write_between_commits(partial(self._write_superblock, change))

    async def _write_superblock(self, change: Callable[[Superblock], Superblock]) -> None:
        superblock = change(self.superblock)
        if superblock != self.superblock:
            await write_label(self.disk, superblock)
            self.superblock = superblock

    async def close(self) -> None:
        """Write everything home and mark the volume clean."""
        try:
            await self.freeing.wait()
            await self.fetcher.finish_reads()
            await self.run_buffer.clear()
            await self.committer.checkpoint(closing=True)
        finally:
            self.committer.stop("it is closed")

    def _merge(self, transaction: Transaction) -> None:
        """The moment at which an operation takes effect. Past the checks, nothing can fail."""
        self.check_may_write()
        changed, batch = transaction.changed, self.committer.running
        to_log = len(changed) - len(transaction.fresh)
        if to_log + len(batch.blocks) - len(batch.fresh) > self.committer.log_capacity:
            if batch.blocks:
                raise BatchFull
            raise NoSpace("the change is too scattered for the log: make it in parts")

        for number in transaction.freed:
            batch.blocks.pop(number, None)
            batch.fresh.discard(number)
            self.cache.discard(number)
        for first, data in transaction.runs.items():  # A read-ahead may have brought free blocks.
            numbers = range(first, first + len(data) // BLOCK_BYTES)
            self.cache.discard_data(numbers)
            self.fetcher.overtake({}, numbers)
        if transaction.held and self.run_buffer:
            self.run_buffer.note_freed(transaction.held)
        self.committer.add(changed, transaction.fresh, transaction.runs, transaction.held)
        if transaction.ends_batch:
            self.committer.end_batch()
        self.fetcher.overtake(changed, transaction.freed)
        for number, value in changed.items():
            if number in self.tables:
                self.tables[number] = value
            else:
                self.cache.put(number, value)
        self.cache.evict()

    def _count(self, transaction: Transaction) -> None:
        seen, missed = transaction.seen, transaction.missed
        self.cache.hits += len(seen.keys() - missed) if missed else len(seen)
        self.cache.misses += len(missed)
        for observer in self.observers:
            observer(transaction)
