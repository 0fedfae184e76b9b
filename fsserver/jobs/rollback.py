"""Returns the volume to a snapshot. Nothing else runs meanwhile.

`begin` checks that it can be done, and commits the intent. That commit is the moment at which the
rollback happens: whoever opens the volume next calls `finish`, which may be cut short any number of
times. No step changes what the snapshot itself sees.
"""

import errno
from functools import cache, partial

from fsserver.format.block import Block
from fsserver.format.errors import needs_repair
from fsserver.format.groups import (
    COUNTS,
    GROUP_INODE_ROOM,
    GROUP_ORPHANS,
    TAG_KEPT,
    TAG_ROOM,
    GroupTable,
)
from fsserver.format.snapshots import Copy, Snapshot
from fsserver.jobs import kept_passwords, quota_count
from fsserver.jobs.reclaim import SPARE_LOG_BLOCKS, reclaim
from fsserver.jobs.sweep import step
from fsserver.operations import snapshots
from fsserver.storage.store import Store
from fsserver.storage.transaction import Transaction
from fsserver.structures import allocator, groups, snapshot_index
from protocol.errors import printable

_COPIES_PER_STEP = 128
_NAMED_NEWER = 5


def check(txn: Transaction, name: bytes, force: bool) -> Snapshot:
    snapshot = snapshots.named(txn, name)
    newer = txn.snapshots.between(snapshot.id, txn.snapshots.newest)
    if newer and not force:
        names = ", ".join(printable(txn.snapshots.by_id[its].name) for its in newer[:_NAMED_NEWER])
        more = f" and {len(newer) - _NAMED_NEWER} more" if newer[_NAMED_NEWER:] else ""
        cause = f"that would delete the newer snapshots {names}{more}; force it with -f"
        raise OSError(errno.ENOTEMPTY, cause)
    if snapshot.is_damaged:
        raise OSError(errno.EIO, "the snapshot is damaged; restore can still save parts of it")
    if damage := next(iter(txn.lost_groups.values()), None):
        raise needs_repair(damage.strerror)
    return snapshot


async def begin(store: Store, name: bytes, force: bool) -> None:
    """Unless it gets as far as setting `rollback_id`, the file tree is as it was."""
    await store.freeing.wait()
    snapshot = await store.run(partial(check, name=name, force=force))
    await reclaim(store)
    last: Copy | None = Copy(0, 0, 0)
    while last:
        last = await step(store, partial(_check_copies, snapshot.id, last))
    await store.run(partial(check, name=name, force=force))  # A group may have been lost since.
    await kept_passwords.save(store)
    # Recovery takes a change time that goes back within one epoch for a sign of a stale log.
    await store.committer.checkpoint()
    await store.run(partial(_record_intent, snapshot.id))
    await store.committer.sync()


def _check_copies(snapshot_id: int, after: Copy, txn: Transaction) -> Copy | None:
    """Read what the rollback will, so that damage refuses it and does not stop it half-way."""
    page = snapshot_index.copies_after(txn, after.home, after.last_id, _COPIES_PER_STEP)
    superblock = txn.superblock
    users, wanted = cache(partial(snapshot_index.Users, txn)), []
    for copy in page:
        is_seen = copy.last_id >= snapshot_id and (
            after.home != copy.home or after.last_id < snapshot_id
        )
        group = copy.home // superblock.group_blocks
        is_used = is_seen and users(group).has(snapshot_id, copy.home)
        if copy.place and (is_used or copy.home == superblock.bitmap_block(group)):
            wanted.append(copy)
        after = copy
    txn.need([copy.place for copy in wanted])
    for copy in wanted:
        txn.read_copy(copy.home, copy.place, Block)
    touched = {number // superblock.group_blocks for copy in page for number in copy[::2]}
    for group in touched - txn.lost_groups.keys():
        groups.read_bitmap(txn, group)
    return after if page else None


def _record_intent(snapshot_id: int, txn: Transaction) -> None:
    txn.is_bookkeeping = True
    snapshot_index.edit_root(txn).rollback_id = snapshot_id


async def finish(store: Store) -> None:
    listed = store.snapshots
    snapshot_id = listed.root.rollback_id
    await quota_count.restart(store)

    # 1. Delete the newer snapshots. Then a block has at most one copy that this one sees.
    while listed.newest > snapshot_id:
        await store.run(partial(snapshots.delete, name=listed.by_id[listed.newest].name))
    await reclaim(store)

    # 2. Put each such copy back.
    last: Copy | None = Copy(0, 0, 0)
    while last:
        last = await step(store, partial(_put_back, snapshot_id, last))
    await store.run(_start_afresh)

    # 3. Set today's passwords again. After a cut, step 2 undoes this, and it is done once more.
    await kept_passwords.restore(store)
    await store.run(_clear_intent)

    # 4. The root goes home now, and again after `reclaim`. So one lost write cannot bring back a
    # root that starts the rollback anew, which would undo all the work since.
    await store.committer.checkpoint()
    await reclaim(store)


def _put_back(snapshot_id: int, after: Copy, txn: Transaction) -> Copy | None:
    txn.is_bookkeeping = True
    superblock = txn.superblock
    page = snapshot_index.copies_after(txn, after.home, after.last_id, _COPIES_PER_STEP)
    txn.need([copy.place for copy in page if copy.last_id >= snapshot_id and copy.place])
    for copy in page:
        if copy.last_id < snapshot_id:
            continue
        bitmap_block = superblock.bitmap_block(copy.home // superblock.group_blocks)
        if copy.home > bitmap_block:
            snapshot_index.move_home(txn, copy)
        else:
            (_put_back_bitmap if copy.home == bitmap_block else _put_back_counts)(txn, copy)
            snapshot_index.drop_copy(txn, copy)
        if copy.home == bitmap_block or txn.room_in_log < SPARE_LOG_BLOCKS:
            return copy
    return page[-1] if page else None


def _put_back_counts(txn: Transaction, copy: Copy) -> None:
    """`next_generation` stays, so that no later file is taken for one that is now undone."""
    past = txn.read_copy(copy.home, copy.place, GroupTable)
    table = txn.edit_table(txn.superblock.zone_of(copy.home))
    for name in COUNTS:
        setattr(table, name, getattr(past, name))


def _put_back_bitmap(txn: Transaction, copy: Copy) -> None:
    """Free what the tree has taken since, and give it back what was kept. The rest stays."""
    group = copy.home // txn.superblock.group_blocks
    base = group * txn.superblock.group_blocks
    past, bitmap = snapshot_index.bitmap_in(txn, copy), groups.edit_bitmap(txn, group)
    used_then = past.tree_blocks()
    root = snapshot_index.edit_root(txn)
    root.blocks = max(root.blocks - (used_then & bitmap.tagged(TAG_KEPT)).count(), 1)
    for blocks in groups.stretches(bitmap.tree_blocks() & ~used_then, base):
        allocator.free(txn, blocks.start, len(blocks))
    for part in groups.stretches(used_then, 0):
        bitmap.tags[part.start : part.stop] = past.tags[part.start : part.stop]
    table, index = groups.edit_entry(txn, group)
    table.slice_room[index] = TAG_ROOM  # These may promise too much, but never too little.
    table.flags[index] |= GROUP_INODE_ROOM | GROUP_ORPHANS


def _start_afresh(txn: Transaction) -> None:
    """The tree is the snapshot's again, and shares every block with it."""
    txn.is_bookkeeping = True
    root = snapshot_index.edit_root(txn)
    root.exposed, root.changed = snapshots.exposed_blocks(txn), False


def _clear_intent(txn: Transaction) -> None:
    txn.is_bookkeeping = True
    root = snapshot_index.edit_root(txn)
    root.rollback_id, root.garbage = 0, True  # The saved passwords can go.
