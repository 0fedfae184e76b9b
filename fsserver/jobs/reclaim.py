"""Frees what deleted snapshots held, in one pass through the index of copies.

It works from the snapshots that are left, and needs no record of those that went. So it can be cut
short and begun again, and one pass serves any number of deletions. It never allocates.
"""

import asyncio
import logging
from array import array
from functools import partial

from fsserver.format.groups import TAG_KEPT
from fsserver.format.snapshots import PASSWORD_KEYS, Copy
from fsserver.jobs.orphans import free_in_background
from fsserver.jobs.sweep import step
from fsserver.storage.store import Store
from fsserver.storage.transaction import Transaction
from fsserver.structures import groups, snapshot_index
from protocol.errors import error_message

_BLOCKS_PER_STEP = 64
_COPIES_PER_STEP = 256
SPARE_LOG_BLOCKS = 9
"""A step ends when its commit has less room than this, which one more removal could need."""

log = logging.getLogger(__name__)


def begin_reclaiming(store: Store) -> None:
    """Writers who need the space wait for it, as they do for orphans."""
    snapshots = store.snapshots
    if snapshots.root.garbage and not snapshots.is_collecting and not snapshots.damage:
        snapshots.is_collecting = True
        store.freeing.in_background.add(store.freeing.start(_reclaim_unattended(store)))


async def _reclaim_unattended(store: Store) -> None:
    """What it cannot free stays, for the next deletion, the next start or fsck."""
    task = asyncio.current_task()
    assert task is not None
    try:
        await reclaim(store)
        if store.freeing.postponed:
            postponed, store.freeing.postponed = store.freeing.postponed, array("Q")
            await free_in_background(store, list(postponed))
    except OSError as error:
        if store.committer.awaits_host:
            store.committer.when_writable.append(partial(begin_reclaiming, store))
        else:
            log.warning("cannot free the space of deleted snapshots: %s", error_message(error))
    except Exception as error:  # A bug. The transaction that met it was dropped.
        log.error("cannot free the space of deleted snapshots: internal error: %r", error)
    else:
        store.snapshots.is_collecting = False
        begin_reclaiming(store)  # One may have been deleted while the orphans were freed.
        return
    finally:
        store.freeing.note_end(task)
    store.snapshots.is_collecting = False


async def reclaim(store: Store) -> None:
    while store.snapshots.root.garbage:
        deletions = store.snapshots.deletions
        home: int | None = 0
        while home is not None:
            home = await step(store, partial(_reclaim_from, home))
            store.freeing.note_step()
        while not await step(store, partial(_finish, deletions)):
            pass


def _reclaim_from(home: int, txn: Transaction) -> int | None:
    """Deal with the copies of a few blocks. Returns the block to go on from."""
    txn.is_bookkeeping = txn.is_freeing = True
    looked_at = 0
    for _ in range(_BLOCKS_PER_STEP):
        following = snapshot_index.copies_after(txn, home, 0, 1)
        if not following:
            return None
        home = following[0].home
        copies = snapshot_index.copies_of(txn, home)
        if not _reclaim_block(txn, copies):
            return home
        home, looked_at = home + 1, looked_at + len(copies)
        if looked_at >= _COPIES_PER_STEP or txn.room_in_log < SPARE_LOG_BLOCKS:
            break
    return home


def _reclaim_block(txn: Transaction, copies: list[Copy]) -> bool:
    """Given all the copies of one block. Returns False if there is more to do for it."""
    snapshots, home = txn.snapshots, copies[0].home
    group, index = divmod(home, txn.superblock.group_blocks)
    users = snapshot_index.Users(txn, group)
    needed: list[Copy] = []
    unneeded: list[Copy] = []
    after_id = 0
    for copy in copies:
        # A block is in use for an unbroken row of snapshots, so the newest can speak for all.
        is_needed = copy.last_id in snapshots.by_id or any(
            users.has(its, home) for its in snapshots.between(after_id, copy.last_id)[-1:]
        )
        (needed if is_needed else unneeded).append(copy)
        after_id = copy.last_id

    # A kept block loses its last user only as some version of its bitmap does.
    if unneeded and home == txn.superblock.bitmap_block(group):
        _free_kept(txn, group, users)
    for done, copy in enumerate(unneeded):
        if done == _COPIES_PER_STEP or (done and txn.room_in_log < SPARE_LOG_BLOCKS):
            return False
        snapshot_index.drop_copy(txn, copy)

    if needed and groups.read_bitmap(txn, group).tags[index] == TAG_KEPT:
        later = snapshots.between(needed[-1].last_id, snapshots.newest)
        if not (later and users.has(later[0], home)):
            if unneeded:
                return False
            snapshot_index.move_home(txn, needed[-1])
    return True


def _free_kept(txn: Transaction, group: int, users: snapshot_index.Users) -> None:
    unused = groups.read_bitmap(txn, group).tagged(TAG_KEPT)
    if unused.any():
        for _, used in users.versions():
            unused &= ~used
        for blocks in groups.stretches(unused, group * txn.superblock.group_blocks):
            snapshot_index.free(txn, blocks.start, len(blocks))


def _finish(deletions: int, txn: Transaction) -> bool:
    """Returns False if there is more to do here. After a new deletion there is another pass."""
    txn.is_bookkeeping = txn.is_freeing = True
    snapshots = txn.snapshots
    if not snapshots.root.rollback_id:
        for key, _ in snapshot_index.page(txn, PASSWORD_KEYS, b"", 1):
            snapshot_index.remove(txn, key)
            return False
    if snapshots.deletions == deletions:
        if snapshots.root.index:
            snapshot_index.edit_root(txn).garbage = False
        else:
            snapshot_index.free_root(txn)
    return True
