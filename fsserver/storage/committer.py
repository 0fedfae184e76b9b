"""Group commit: finished transactions gather in a batch, and one commit covers the whole batch.

While a batch is on its way to the disk, the next one fills. A freed block is held back from reuse
until the checkpoint after its commit: from then on no crash can need it and no replay land on it.
"""

import asyncio
import errno
import logging
from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import Any, Final

from bitarray import bitarray

from fsserver.format.block import BLOCK_BYTES
from fsserver.format.log import commit_capacity
from fsserver.format.superblock import Superblock
from fsserver.storage.cache import Value
from fsserver.storage.disk import HostFull
from fsserver.storage.journal import Journal
from protocol.errors import error_message

COMMIT_DELAY_S = 0.5
"""A change that nobody syncs starts its commit after this long."""
MAX_LOGGED_BLOCKS: Final = 2048
"""Bounds the memory of blocks that wait to go home."""
RETRY_S: Final = 1.0
"""While the host's disk is full, what it refused is tried again this often, and at each change."""
_FEW_FRESH_BLOCKS: Final = 64

log = logging.getLogger(__name__)


class Batch:
    """Changes that will be committed together."""

    def __init__(self) -> None:
        self.blocks: dict[int, Value] = {}
        self.fresh: set[int] = set()
        """Those of `blocks` that this batch allocated."""
        self.runs: dict[int, bytes] = {}
        """Stretches of a large file's data, uncut, by first block. They go straight home."""
        self.run_blocks = 0
        self.held: list[range] = []
        """The blocks that it freed, and that may not be reused before the next checkpoint."""
        self.has_ended = False
        """Whether later changes must wait for the next batch."""
        self.closed = asyncio.Event()
        self.sent = asyncio.Event()
        """The blocks that bypass the log have been handed to the disk."""

    @property
    def size_blocks(self) -> int:
        return len(self.blocks) + self.run_blocks

    def find(self, number: int) -> Value | None:
        for first, data in self.runs.items():
            if 0 <= (start := (number - first) * BLOCK_BYTES) < len(data):
                return data[start : start + BLOCK_BYTES]
        return self.blocks.get(number)

    def touches(self, blocks: range) -> bool:
        for first, data in self.runs.items():
            if first < blocks.stop and blocks.start < first + len(data) // BLOCK_BYTES:
                return True
        return bool(self.blocks) and not self.blocks.keys().isdisjoint(blocks)


class Committer:
    def __init__(self, journal: Journal, superblock: Superblock, dirty_blocks: int) -> None:
        """A commit starts once a batch has `dirty_blocks`, and writers wait until it has."""
        self.journal = journal
        self.running = Batch()
        self.dirty_blocks = dirty_blocks
        self.log_capacity = commit_capacity(journal.largest_log)
        self.held: dict[int, bitarray] = {}
        """For each cylinder group, the free blocks that may not be reused yet."""
        self.failure: str | None = None
        """Why the volume is read-only."""
        self.awaits_host = False
        """Whether that is only because the host's disk is full, which may pass."""
        self.when_writable: list[Callable[[], object]] = []
        """What to call once it has passed."""
        self.commits = 0
        self._superblock = superblock
        self._committing = Batch()
        self._unsent_blocks = 0
        self.held_blocks = 0
        self._turn = asyncio.Lock()
        self._timer: asyncio.TimerHandle | None = None
        self._started: Batch | None = None
        self._tasks: set[asyncio.Task[None]] = set()

    def find(self, number: int) -> Value | None:
        """The newest version of a block, if that is not at home yet."""
        return (
            self.running.find(number)
            or self._committing.find(number)
            or self.journal.logged.get(number)
        )

    def is_home(self, blocks: range) -> bool:
        """Whether the disk has the newest version of each of these, in its own place."""
        if self.running.touches(blocks) or self._committing.touches(blocks):
            return False
        return not self.journal.logged or self.journal.logged.keys().isdisjoint(blocks)

    def extend_to(self, superblock: Superblock) -> None:
        """The volume has grown. No block is held."""
        self._superblock = superblock
        self.journal.extend_to(superblock)
        self.log_capacity = commit_capacity(self.journal.largest_log)

    def check_writable(self) -> None:
        if self.failure:
            raise OSError(errno.EROFS, f"the volume is read-only: {self.failure}")

    def is_full(self) -> bool:
        """Most of what is still being sent counts too, so that a stream fills the next batch while
        the disk flushes, and not before."""
        dirty = self.running.size_blocks + self._unsent_blocks * 3 // 4
        return dirty >= self.dirty_blocks or self.running.has_ended

    async def wait_for_room(self) -> None:
        if self._unsent_blocks:
            await self._committing.sent.wait()
        elif self.running.blocks:
            self.start_commit()
            await self.running.closed.wait()

    def add(
        self, blocks: dict[int, Value], fresh: set[int], runs: dict[int, bytes], held: list[range]
    ) -> None:
        batch = self.running
        batch.blocks.update(blocks)
        batch.fresh.update(fresh)
        for first, data in runs.items():
            batch.runs[first] = data
            batch.run_blocks += len(data) // BLOCK_BYTES
        if held:
            batch.held += held
            self._hold(held)
        if batch.size_blocks >= self.dirty_blocks:
            self.start_commit()
        elif self._timer is None:
            self._timer = asyncio.get_running_loop().call_later(COMMIT_DELAY_S, self.start_commit)

    def end_batch(self) -> None:
        self.running.has_ended = True
        self.start_commit()

    def start_commit(self) -> None:
        """Commit the running batch in the background."""
        if self._started is not self.running:
            self._started = self.running
            task = asyncio.create_task(self._commit_unattended(self.running))
            self._tasks.add(task)
            task.add_done_callback(self._tasks.discard)

    async def sync(self, batch: Batch | None = None) -> None:
        """Return once `batch`, by default every change so far, is durable."""
        batch = batch or self.running
        async with self._turn:
            await self._catch_up()
            if batch is self.running and batch.blocks:
                await self._or_turn_read_only(self._commit())

    async def checkpoint(self, *, closing: bool = False) -> None:
        """Commit, and write everything home."""
        await self.sync()
        async with self._turn:
            await self._catch_up()
            if self.journal.commits or self.held or closing:
                await self._or_turn_read_only(self._checkpoint(closing=closing))

    async def write_between_commits(self, write: Callable[[], Coroutine[Any, Any, None]]) -> None:
        """For what lies outside the log. If it fails, the volume turns read-only."""
        async with self._turn:
            await self._catch_up()
            await self._or_turn_read_only(write())

    def stop(self, cause: str) -> None:
        """Write no more. What is not durable by now never will be."""
        self.failure = cause if self.awaits_host else self.failure or cause
        self.awaits_host = False
        self.running.closed.set()
        self._cancel_timer()

    async def _commit_unattended(self, batch: Batch) -> None:
        with suppress(OSError):  # It is logged, and every later change or sync reports it.
            await self.sync(batch)

    async def _or_turn_read_only(self, writing: Coroutine[Any, Any, None]) -> None:
        """After a failed write or flush nobody knows what the disk holds, so writing stops."""
        try:
            await writing
            return
        except HostFull as error:
            self._wait_for_host(error)
        except Exception as error:
            cause = error_message(error) if isinstance(error, OSError) else repr(error)
            self.stop(f"writing to the disk failed ({cause}); restart the server to recover")
            log.error("the volume is now read-only: %s", self.failure)
        self.check_writable()

    def _wait_for_host(self, error: HostFull) -> None:
        """The batch that failed stays in `_committing`, for `_catch_up` to write again."""
        if self.failure and not self.awaits_host:
            return  # It has been stopped meanwhile.
        if not self.failure:
            self.failure = f"{error_message(error)}; it goes on once the image has room to grow"
            log.error("the volume is now read-only: %s", self.failure)
        self.awaits_host, self._started = True, None
        self.running.closed.set()  # Those who wait for room must hear of it.
        self.running.closed = asyncio.Event()
        self._cancel_timer()
        self._timer = asyncio.get_running_loop().call_later(RETRY_S, self.start_commit)

    async def _catch_up(self) -> None:
        """Finish what a full host cut short, or raise. The caller has the turn."""
        if self.awaits_host and self._committing.blocks:
            await self._or_turn_read_only(self._write(self._committing))
        if self.awaits_host and self.journal.in_checkpoint:
            await self._or_turn_read_only(self._checkpoint())
        if self.awaits_host:
            log.info("the host has room again, and the volume is writable")
            self.failure, self.awaits_host, self._started = None, False, None
            self._cancel_timer()
            if self.running.blocks:
                self.start_commit()
            while self.when_writable:
                self.when_writable.pop()()
        self.check_writable()

    def _cancel_timer(self) -> None:
        if self._timer:
            self._timer.cancel()
            self._timer = None

    async def _commit(self) -> None:
        batch = self._committing = self.running
        self.running = Batch()
        batch.closed.set()
        self._cancel_timer()
        await self._write(batch)

    async def _write(self, batch: Batch) -> None:
        volume_id = self._superblock.volume_id
        blocks = {
            number: value if isinstance(value, bytes) else value.encode(volume_id, number)
            for number, value in batch.blocks.items()
        }
        direct = {number: blocks.pop(number) for number in self._bypassing_the_log(batch)}
        if direct or batch.runs:
            self._unsent_blocks = len(direct) + batch.run_blocks
            try:
                await self.journal.write_direct(direct, batch.runs)
            finally:
                self._unsent_blocks = 0
                batch.sent.set()
        await self.journal.commit(blocks)
        self._committing = Batch()
        self.commits += 1

        much_held = self.held_blocks > self._superblock.blocks // 8
        if much_held or len(self.journal.logged) > MAX_LOGGED_BLOCKS:
            await self._checkpoint()

    def _bypassing_the_log(self, batch: Batch) -> set[int]:
        """Many fresh blocks go home once. A few ride in the log, which saves the head a journey."""
        few = min(_FEW_FRESH_BLOCKS, self.log_capacity // 4)
        if len(batch.fresh) <= few and len(batch.blocks) <= self.log_capacity:
            return set()
        # The nodes of a large file's map lie far behind the data that is being written.
        data = {number for number in batch.fresh if isinstance(batch.blocks[number], bytes)}
        if (
            len(batch.fresh) - len(data) <= few
            and len(batch.blocks) - len(data) <= self.log_capacity
        ):
            return data
        return batch.fresh

    async def _checkpoint(self, *, closing: bool = False) -> None:
        await self.journal.checkpoint(closing=closing)
        self.held, self.held_blocks = {}, 0
        self._hold(self.running.held)

    def _hold(self, held: list[range]) -> None:
        for blocks in held:
            group, first = divmod(blocks.start, self._superblock.group_blocks)
            if group not in self.held:
                self.held[group] = bitarray(len(self._superblock.blocks_of(group)), endian="little")
            self.held[group][first : first + len(blocks)] = 1
            self.held_blocks += len(blocks)


def dirty_blocks_for(cache_bytes: int) -> int:
    """A quarter of the cache, within 1 to 16 MiB."""
    return min(max(cache_bytes // 4, 1 << 20), 16 << 20) // BLOCK_BYTES
