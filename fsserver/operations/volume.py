"""Opening a volume, running requests on it, and freeing its orphans."""

import asyncio
import errno
import logging
from collections.abc import Awaitable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, Self

from fsserver.devices.device import is_bad_sector
from fsserver.format.block import SECTORS_PER_BLOCK
from fsserver.format.superblock import State, Superblock
from fsserver.operations.session import Identity, Session
from fsserver.operations.table import naming, perform
from fsserver.storage.disk import Disk
from fsserver.storage.journal import Journal
from fsserver.storage.label import Label, format_disk
from fsserver.storage.store import Settings, Store
from fsserver.storage.transaction import Stall, Transaction
from fsserver.structures import inodes, orphans
from protocol.errors import error_message
from protocol.schema import Request

ONLY_TRACES = (
    "the disk holds a PlatterFS volume whose start has been written over:"
    " stop the server, and run platterfs-fsck --repair"
)
STEPS_BEFORE_ANSWER = 4
"""An answer waits for this many steps of a task that frees orphans. The task does the rest in the
background, so that no delete takes longer for deleting more."""

log = logging.getLogger(__name__)


class Volume:
    def __init__(self, store: Store) -> None:
        self.store = store
        self.root: Identity = (store.superblock.root_inode, 0)

    @classmethod
    async def format(cls, disk: Disk, settings: Settings) -> Self:
        await disk.device.watch([])
        volume = await cls._start(disk, await format_disk(disk), settings)
        if damage := next(iter(volume.store.lost_groups.values()), None):
            raise damage
        return volume

    @classmethod
    async def open(cls, disk: Disk, label: Label, settings: Settings) -> Self:
        """Finish whatever a crash cut short: a format, the log, the freeing of orphans."""
        superblock = label.superblock
        if superblock.state == State.FORMATTING:
            log.info("finishing an interrupted format")
            return await cls.format(disk, settings)
        if superblock.state == State.REPAIRING:
            raise OSError(errno.EIO, "a repair was interrupted: run platterfs-fsck --repair again")
        if not label.is_certain:
            raise OSError(errno.EIO, ONLY_TRACES)
        for number in label.damaged:
            log.warning("rewriting the superblock in block %d from the other", number)
            with _passing_over_damage():
                await disk.write_span(number, superblock.encode())
        volume = await cls._start(disk, superblock, settings)
        await volume.free_listed_orphans()
        return volume

    @classmethod
    async def _start(cls, disk: Disk, superblock: Superblock, settings: Settings) -> Self:
        journal = Journal(disk, superblock)
        found = await journal.recover()
        if found.commits:
            log.info("recovered %d commits from the log", found.commits)
        for number in found.damaged_markers:
            log.warning("the marker in block %d was lost; platterfs-fsck tells if more was", number)
        telling = [0, *map(superblock.marker_block, range(superblock.zones))]
        try:
            await disk.device.watch([block * SECTORS_PER_BLOCK for block in telling])
        except OSError:
            _, bad = await disk.read_what_can_be(telling)
            await disk.device.watch([n * SECTORS_PER_BLOCK for n in telling if n not in bad])
        return cls(await Store.open(disk, superblock, journal, settings))

    async def execute(self, session: Session, request: Request, stall: Stall | None = None) -> Any:
        """Run one request of `table.OPERATIONS` to its end."""
        try:
            result, txn = await self.store.run(partial(perform, session, request), stall)
        except OSError as error:
            raise naming(request, error) from None
        if self.is_unsettled(txn):
            await self.settle(txn.orphans)
        return result

    def is_unsettled(self, txn: Transaction) -> bool:
        return bool(txn.orphans or (txn.changed and self.store.settings.write_through))

    def settle(self, left: list[int]) -> Awaitable[None]:
        """What remains to do after a transaction, before it is answered.

        The freeing is under way as soon as this is called, so no writer can miss that it is.
        """
        if left:
            with suppress(Stall, OSError):  # Most go in one step, and are not worth a task.
                left = left[:-1] + self.store.attempt(partial(_free_step, left[-1]))
        may_answer = asyncio.Event()
        if left:
            self.store.freeing.start(self._free_in_steps(left, may_answer))
        else:
            may_answer.set()
        return self._before_answer(may_answer)

    def free_orphans(self, numbers: list[int]) -> Awaitable[None]:
        """Start freeing them in the background. The result may be awaited, and need not be."""
        freeing = self.store.freeing
        task = freeing.start(self._free_in_steps(numbers, asyncio.Event()))
        freeing.in_background.add(task)
        return task

    async def _before_answer(self, may_answer: asyncio.Event) -> None:
        await may_answer.wait()
        if self.store.settings.write_through and not self.store.committer.failure:
            await self.store.committer.checkpoint()

    async def _free_in_steps(self, numbers: list[int], may_answer: asyncio.Event) -> None:
        """One that cannot be freed stays listed, for the next start or for fsck."""
        freeing, task, steps = self.store.freeing, asyncio.current_task(), 0
        assert task is not None
        try:
            while numbers:
                number = numbers.pop()
                try:
                    numbers += await self.store.run(partial(_free_step, number))
                except OSError as error:
                    if self.store.committer.awaits_host:
                        later, numbers = partial(self.free_orphans, [*numbers, number]), []
                        self.store.committer.when_writable.append(later)
                    else:
                        log.warning("cannot free inode %d: %s", number, error_message(error))
                freeing.note_step()
                if numbers:
                    if (steps := steps + 1) == STEPS_BEFORE_ANSWER:
                        freeing.in_background.add(task)
                        may_answer.set()
                    await asyncio.sleep(0)  # Other clients run between the steps.
        finally:
            freeing.note_end(task)
            may_answer.set()

    async def free_listed_orphans(self) -> None:
        """Only before the first client: until then no orphan is open."""
        run = self.store.run
        for zone in range(self.store.superblock.zones):
            with _passing_over_damage():
                for group in await run(partial(inodes.groups_with_orphans, zone=zone)):
                    listed = partial(inodes.orphans_in, group=group)
                    await self.free_orphans(await run(listed))
                    if not await run(listed):
                        await run(partial(inodes.note_no_orphans, group=group))


@contextmanager
def _passing_over_damage() -> Iterator[None]:
    """For chores that a start can do without."""
    try:
        yield
    except OSError as error:
        if not is_bad_sector(error):
            raise
        log.warning("%s", error_message(error))


def _free_step(number: int, txn: Transaction) -> list[int]:
    gone = orphans.free_step(txn, inodes.load(txn, number))
    return txn.orphans if gone else [*txn.orphans, number]
