"""Opening a volume, and the one path by which a request runs on it."""

import asyncio
import errno
import logging
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any, Final, Self

from fsserver.devices.device import passing_over_damage
from fsserver.format.superblock import State, Superblock
from fsserver.jobs import quota_count, rollback, snapshot_list
from fsserver.jobs.orphans import begin_freeing, free_listed_orphans
from fsserver.jobs.reclaim import begin_reclaiming
from fsserver.operations.session import Identity, Session
from fsserver.operations.table import naming, perform, perform_at
from fsserver.storage.disk import Disk
from fsserver.storage.growth import finish_growth
from fsserver.storage.journal import Journal
from fsserver.storage.label import Label, format_disk, watch_label
from fsserver.storage.stalls import Stall
from fsserver.storage.store import Settings, Store
from fsserver.storage.transaction import Transaction
from fsserver.structures.charging import charge
from fsserver.structures.preservation import preserve
from protocol.errors import error_message
from protocol.schema import Request

ONLY_TRACES: Final = (
    "the disk holds a PlatterFS volume whose start has been written over:"
    " stop the server, and run platterfs-fsck --repair"
)

Operation = Callable[[Transaction], Any]

log = logging.getLogger(__name__)


class Pending:
    """Stands for a result that has to be waited for."""

    def __init__(self, work: Awaitable[Any]) -> None:
        self.work = work


class Volume:
    def __init__(self, store: Store) -> None:
        self.store = store
        store.finishers += [charge, preserve]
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
        """Finish whatever a crash cut short: a format, the log, a growth, a rollback, freeing."""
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
            await disk.flush()  # A killed server may have left the other one in the disk's cache.
            with passing_over_damage():
                await disk.write_span(number, superblock.encode())
        volume = await cls._start(disk, superblock, settings)
        store = volume.store
        if store.superblock.growing:
            await _finish_growth(store)
        await snapshot_list.load(store)
        await quota_count.load(store)
        if store.snapshots.root.rollback_id:
            await _finish_rollback(store)
        await free_listed_orphans(store)
        await quota_count.finish_at_start(store)
        begin_reclaiming(store)
        return volume

    @classmethod
    async def _start(cls, disk: Disk, superblock: Superblock, settings: Settings) -> Self:
        journal = Journal(disk, superblock)
        found = await journal.recover()
        superblock = found.grown or superblock
        if found.commits:
            log.info("recovered %d commits from the log", found.commits)
        for number in found.damaged_markers:
            log.warning("the marker in block %d was lost; platterfs-fsck tells if more was", number)
        await watch_label(disk, superblock)
        return cls(await Store.open(disk, superblock, journal, settings))

    def start(self, session: Session, request: Request) -> object:
        """Begin a request of `table.OPERATIONS`. Returns its result, or a Pending."""
        return self._begin(partial(perform, session, request), request)

    def start_at(self, now_ns: int, session: Session, request: Request) -> object:
        """The same, for a change that a mount has said was made at that time."""
        return self._begin(partial(perform_at, now_ns, session, request), request)

    async def execute(self, session: Session, request: Request) -> Any:
        """Run such a request to its end."""
        return await _result_of(self.start(session, request))

    async def run(self, operation: Operation) -> Any:
        """The same for an operation that is only part of a request."""
        return await _result_of(self._begin(operation, ()))

    def _begin(self, operation: Operation, request: Request) -> object:
        """Most requests find their blocks in memory, and are done here with no task and no wait."""
        txn = Transaction(self.store, set())
        try:
            return self._finish(self.store.attempt_in(txn, operation), txn)
        except Stall as stall:
            return Pending(self._resume(operation, request, stall.with_traceback(None)))
        except OSError as error:
            raise naming(request, error) from None

    async def _resume(self, operation: Operation, request: Request, stall: Stall) -> Any:
        try:
            result, txn = await self.store.run(partial(_with_transaction, operation), stall)
        except OSError as error:
            raise naming(request, error) from None
        return await _result_of(self._finish(result, txn))

    def _finish(self, result: object, txn: Transaction) -> object:
        """The transaction has taken effect. Two things may remain before the answer."""
        may_answer = begin_freeing(self.store, txn.orphans) if txn.orphans else None
        writes_through = self.store.settings.write_through and bool(txn.changed or txn.orphans)
        if may_answer is None and not writes_through:
            return result
        return Pending(self._before_answer(result, may_answer, writes_through))

    async def _before_answer(
        self, result: object, may_answer: asyncio.Event | None, writes_through: bool
    ) -> object:
        if may_answer is not None:
            await may_answer.wait()
        if writes_through and not self.store.committer.failure:
            await self.store.committer.checkpoint()
        return result


async def _finish_growth(store: Store) -> None:
    log.info("finishing an interrupted growth")
    try:
        await finish_growth(store, store.disk.device.geometry)
    except OSError as error:  # The files are within reach at the old size too.
        log.warning("cannot finish the growth: %s", error_message(error))


async def _finish_rollback(store: Store) -> None:
    """Until it is finished the tree is a mixture of two times, which nobody may see."""
    log.info("finishing a rollback")
    try:
        if store.snapshots.damage:
            raise store.snapshots.damage
        await rollback.finish(store)
    except OSError as error:
        store.committer.stop("a rollback could not be finished")
        advice = "if it stays so, run platterfs-fsck --repair"
        cause = f"cannot finish a rollback: {error_message(error)}; {advice}"
        raise OSError(error.errno, cause) from None


def _with_transaction(operation: Operation, txn: Transaction) -> tuple[Any, Transaction]:
    return operation(txn), txn


async def _result_of(outcome: object) -> Any:
    return await outcome.work if isinstance(outcome, Pending) else outcome
