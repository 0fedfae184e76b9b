"""Counts what each user has, in order of inode number, while the volume is in use.

The tree records how far the count has got. A change to an inode below that mark is charged as it
is made, and the count will come to any other. So each inode is counted once, whatever happens
between two steps, a power cut included.
"""

import errno
import logging
from collections.abc import Set as AbstractSet
from contextlib import suppress
from functools import partial
from itertools import groupby
from operator import attrgetter

from fsserver.format.errors import Damaged
from fsserver.format.groups import GROUP_HAS_BITMAP, ROOT_ZONES, TAG_INODES
from fsserver.format.inode import INTERNAL, Inode, InodeBlock
from fsserver.format.quotas import (
    ALL_COUNTED,
    COUNTED_KEY,
    NONE_COUNTED,
    NOTHING,
    USE_KEYS,
    Use,
    is_on_record,
)
from fsserver.format.slices import SLICES_PER_BLOCK
from fsserver.format.superblock import QUOTAS_FEATURE
from fsserver.jobs.reclaim import SPARE_LOG_BLOCKS
from fsserver.jobs.sweep import cause_of, step, sweep, table_of
from fsserver.operations import quotas
from fsserver.storage.store import Store
from fsserver.storage.transaction import Transaction
from fsserver.structures import allocator, charging, groups, inodes, quota_tree
from protocol.errors import error_message

_BLOCKS_PER_STEP = 16
_KEYS_PER_STEP = 128

log = logging.getLogger(__name__)


async def load(store: Store) -> None:
    """The tables decide. A superblock that lacks the feature may be an older version of itself."""
    tables = [table_of(store, zone) for zone in range(min(ROOT_ZONES, store.superblock.zones))]
    store.quotas.root = next((its.quota_root for its in tables if its and its.quota_root), 0)
    if not store.quotas.root:
        if tables[0] is None and QUOTAS_FEATURE in store.superblock.features:
            store.quotas.root = store.table_blocks[0]
            _give_up(store, Damaged(store.quotas.root, "it is the table that leads to the quotas"))
        return
    try:
        counted = await store.run(partial(quota_tree.get, key=COUNTED_KEY))
        if counted is None:
            raise Damaged(store.quotas.root, "the tree of quotas does not say what it counts")
        store.quotas.counted = counted
    except OSError as error:
        _give_up(store, error)


async def restart(store: Store) -> None:
    """For a rollback, which changes the files and pays nothing."""

    def forget(txn: Transaction) -> None:
        txn.is_bookkeeping = True
        quota_tree.set_counted(txn, NONE_COUNTED)

    if store.quotas.root and not store.quotas.damage:
        await store.run(forget)


async def finish(store: Store) -> None:
    """Any number of callers may be at it together."""
    state = store.quotas
    while state.root and state.counted < ALL_COUNTED and not state.damage:
        await step(store, _count_some)


async def finish_at_start(store: Store) -> None:
    """The volume opens all the same. If the disk is full, the next quota request tries again."""
    try:
        await finish(store)
    except OSError as error:
        if error.errno == errno.EIO:
            _give_up(store, error)
        else:
            log.warning("cannot finish counting the quotas: %s", error_message(error))


async def count_unnamed(store: Store, unnamed: AbstractSet[int]) -> None:
    """Those that were open before quotas were switched on. `unnamed` changes as files close."""

    def count(number: int, txn: Transaction) -> None:
        if txn.quota_root and number in unnamed:
            inode = inodes.load(txn, number)
            cost = charging.cost_now(txn, inode)
            txn.on_success.append(partial(txn.quotas.note_unnamed, number, inode.uid, cost))

    for number in unnamed - store.quotas.unnamed.keys():
        await step(store, partial(count, number))


async def tally(store: Store, unnamed: AbstractSet[int], uids: range, limit: int) -> dict[int, Use]:
    """While quotas are off: what the first few of these users have. It writes nothing."""
    found: dict[int, Use] = {}
    async for swept in sweep(store):
        charged = [
            inode
            for inode in swept.inodes
            if inode.uid in uids
            and (inode.links or inode.number in unnamed)
            and not inode.flags & INTERNAL
        ]
        for uid, cost in await store.run(partial(_costs, charged)):
            found[uid] = found.get(uid, NOTHING).plus(cost)
        if len(found) > 2 * limit:
            found = dict(sorted(found.items())[:limit])
            uids = range(uids.start, max(found) + 1)
    return dict(sorted(found.items())[:limit])


def _costs(charged: list[Inode], txn: Transaction) -> list[tuple[int, Use]]:
    return [(inode.uid, charging.cost_now(txn, inode)) for inode in charged]


def _give_up(store: Store, error: OSError) -> None:
    if error.errno != errno.EIO:
        raise error
    block = error.block if isinstance(error, Damaged) else store.quotas.root
    damage = store.quotas.damage = Damaged(block, cause_of(error))
    log.warning("%s, so the quotas are not known: run platterfs-fsck --repair", damage.strerror)


def _count_some(txn: Transaction) -> None:
    txn.is_bookkeeping = True
    if not txn.quota_root or txn.quotas.counted >= ALL_COUNTED:
        return
    if txn.quotas.counted == NONE_COUNTED:
        _clear_some(txn)
        return
    found, following = _next_inodes(txn, txn.quotas.counted)
    txn.need({inode.xattrs // SLICES_PER_BLOCK for inode in found if inode.xattrs})
    with allocator.using_the_reserve(txn):
        for uid, row in groupby(found, attrgetter("uid")):
            use, theirs = quota_tree.named_use(txn, uid), list(row)
            for inode in theirs:
                use = use.plus(charging.cost_now(txn, inode))
            quota_tree.set_named_use(txn, uid, use)
            if txn.room_in_log < SPARE_LOG_BLOCKS:
                following = theirs[-1].number + 1
                break
    quota_tree.set_counted(txn, following)


def _clear_some(txn: Transaction) -> None:
    """Remove the old figures. Then begin to count or, with no limit left, let the tree go."""
    old = quota_tree.keys(txn, USE_KEYS, b"", _KEYS_PER_STEP)
    for key in old:
        quota_tree.put(txn, key, None)
        if txn.room_in_log < SPARE_LOG_BLOCKS:
            break
    if old:
        return
    if quotas.has_limits(txn):
        quota_tree.set_counted(txn, txn.superblock.root_inode)
    else:
        quota_tree.put(txn, COUNTED_KEY, None)


def _next_inodes(txn: Transaction, first: int) -> tuple[list[Inode], int]:
    """Some of one group's, from `first` on, and the number to go on from.

    What is damaged is passed over. The repair that it needs will count again.
    """
    superblock, first_block = txn.superblock, first // SLICES_PER_BLOCK
    later = range(first_block // superblock.group_blocks, superblock.groups)
    group = next((group for group in later if _may_hold_inodes(txn, group)), None)
    if group is None:
        return [], ALL_COUNTED
    blocks = [n for n in groups.tagged_blocks(txn, group, TAG_INODES) if n >= first_block]
    txn.need(blocks[:_BLOCKS_PER_STEP])
    found: list[Inode] = []
    for number in blocks[:_BLOCKS_PER_STEP]:
        with suppress(Damaged):
            found += txn.read(number, InodeBlock).inodes()
    following = [*blocks[_BLOCKS_PER_STEP:], (group + 1) * superblock.group_blocks][0]
    wanted = [inode for inode in found if inode.number >= first and is_on_record(inode)]
    return wanted, following * SLICES_PER_BLOCK


def _may_hold_inodes(txn: Transaction, group: int) -> bool:
    _, table, index = groups.holding(txn, group * txn.superblock.group_blocks)
    return bool(table.flags[index] & GROUP_HAS_BITMAP)
