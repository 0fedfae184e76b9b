"""Frees orphans, a step at a time. An orphan is an inode that no name leads to any more."""

import asyncio
import logging
from contextlib import suppress
from functools import partial

from fsserver.devices.device import passing_over_damage
from fsserver.storage.stalls import NoSpace
from fsserver.storage.store import Store
from fsserver.storage.transaction import Transaction
from fsserver.structures import inodes, orphans
from protocol.errors import error_message

STEPS_BEFORE_ANSWER = 4
"""A request that leaves orphans is answered after this many steps. The rest go on in the
background, so that no delete takes longer for deleting more."""

log = logging.getLogger(__name__)


def begin_freeing(store: Store, numbers: list[int]) -> asyncio.Event | None:
    """Returns the event on which the request may be answered, or None if it may be now.

    The freeing is under way when this returns, so no writer can miss that it is.
    """
    store.quotas.release(numbers)
    if numbers:
        # Most go in one step, and are not worth a task. After any trouble the task tries again.
        with suppress(Exception):
            numbers = numbers[:-1] + store.attempt(partial(_free_step, numbers[-1]))
    if not numbers:
        return None
    may_answer = asyncio.Event()
    store.freeing.start(_free_in_steps(store, numbers, may_answer))
    return may_answer


def free_in_background(store: Store, numbers: list[int]) -> asyncio.Task[None]:
    """For when no request waits. The task may be awaited, and need not be."""
    store.quotas.release(numbers)
    task = store.freeing.start(_free_in_steps(store, numbers, asyncio.Event()))
    store.freeing.in_background.add(task)
    return task


async def free_listed_orphans(store: Store) -> None:
    """Free those that a crash left. Only before the first client: until then no orphan is open."""
    for zone in range(store.superblock.zones):
        with passing_over_damage():
            for group in await store.run(partial(inodes.groups_with_orphans, zone=zone)):
                listed = partial(inodes.orphans_in, group=group)
                await free_in_background(store, await store.run(listed))
                if not await store.run(listed):
                    await store.run(partial(inodes.note_no_orphans, group=group))


async def _free_in_steps(store: Store, numbers: list[int], may_answer: asyncio.Event) -> None:
    """One that cannot be freed stays listed, for the next start or for fsck."""
    freeing, task, steps = store.freeing, asyncio.current_task(), 0
    assert task is not None
    try:
        while numbers:
            number = numbers.pop()
            try:
                numbers += await store.run(partial(_free_step, number))
            except NoSpace:
                freeing.postponed.append(number)
            except OSError as error:
                if store.committer.awaits_host:
                    later = partial(free_in_background, store, [*numbers, number])
                    store.committer.when_writable.append(later)
                    return
                log.warning("cannot free inode %d: %s", number, error_message(error))
            except Exception as error:  # A bug, which must not hold up the others.
                log.error("cannot free inode %d: internal error: %r", number, error)
            freeing.note_step()
            if numbers:
                steps += 1
                if steps == STEPS_BEFORE_ANSWER:
                    freeing.in_background.add(task)
                    may_answer.set()
                await asyncio.sleep(0)  # Other clients run between the steps.
    finally:
        freeing.note_end(task)
        may_answer.set()


def _free_step(number: int, txn: Transaction) -> list[int]:
    """Returns the orphans that are left."""
    txn.is_freeing = True
    gone = orphans.free_step(txn, inodes.load(txn, number))
    return txn.orphans if gone else [*txn.orphans, number]
