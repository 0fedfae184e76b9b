"""Reads the list of snapshots when a volume opens, and works out what each of them alone holds."""

import errno
import logging
from collections import Counter
from functools import partial

from bitarray import bitarray

from fsserver.format.errors import Damaged
from fsserver.format.groups import ROOT_ZONES, TAG_KEPT
from fsserver.format.snapshots import SNAPSHOT_KEYS, Copy, SnapshotRoot, parse_snapshot
from fsserver.format.superblock import SNAPSHOTS_FEATURE
from fsserver.jobs.sweep import cause_of, step, table_of
from fsserver.storage.store import Store
from fsserver.storage.transaction import Transaction
from fsserver.structures import groups, snapshot_index

_PAGE_ENTRIES = 512

log = logging.getLogger(__name__)


async def load(store: Store) -> None:
    """If the list is damaged, the live tree can still be read."""
    try:
        await _load(store)
    except OSError as error:
        if error.errno != errno.EIO:
            raise
        block = error.block if isinstance(error, Damaged) else store.snapshots.root_block
        damage = store.snapshots.damage = Damaged(block, cause_of(error))
        log.warning("%s, so nothing can be changed: run platterfs-fsck --repair", damage.strerror)


async def _load(store: Store) -> None:
    snapshots = store.snapshots
    tables = [table_of(store, zone) for zone in range(min(ROOT_ZONES, store.superblock.zones))]
    number = snapshots.root_block = max(table.snapshot_root if table else 0 for table in tables)
    has_feature = SNAPSHOTS_FEATURE in store.superblock.features
    if not number:
        if tables[0] is None and has_feature:
            raise Damaged(store.table_blocks[0], "it is the table that leads to the snapshots")
        return
    if not has_feature:  # The superblock is an older version of itself.
        raise Damaged(0, "there are snapshots, and it does not name their feature")
    snapshots.root = await store.run(partial(Transaction.read, number=number, kind=SnapshotRoot))
    after = b""
    listing = partial(snapshot_index.page, sort=SNAPSHOT_KEYS, limit=_PAGE_ENTRIES)
    while page := await store.run(partial(listing, after=after)):
        try:
            for snapshot in [parse_snapshot(key, value) for key, value in page]:
                in_order = snapshots.newest < snapshot.id <= snapshots.root.last_id
                if not in_order or snapshot.name in snapshots.by_name:
                    raise ValueError("the snapshots are out of order")
                snapshots.add(snapshot)
        except ValueError as error:
            raise Damaged(snapshots.root.index, str(error)) from None
        after = page[-1][0]
    if snapshots.root.rollback_id not in (0, *snapshots.ids):
        raise Damaged(number, "it names a snapshot that is not there")


async def unique_blocks(store: Store) -> Counter[int]:
    """By id, how many blocks deleting that snapshot alone would free."""
    await store.freeing.wait()
    tally = _Tally()
    while not await step(store, tally.step):
        pass
    return tally.unique


class _Tally:
    """It goes through the copies in order, and so a cylinder group at a time."""

    def __init__(self) -> None:
        self.unique: Counter[int] = Counter()
        self._previous = Copy(0, 0, 0)
        self._group = 0
        self._last_ids: dict[int, int] = {}
        """For each block of that group that has copies, the `last_id` of the last."""

    def step(self, txn: Transaction) -> bool:
        """Returns whether it has finished."""
        size, previous = txn.superblock.group_blocks, self._previous
        page = snapshot_index.copies_after(txn, previous.home, previous.last_id, _PAGE_ENTRIES)
        here = [copy for copy in page if copy.home // size == self._group]
        users = snapshot_index.Users(txn, self._group)
        found: Counter[int] = Counter()
        for copy in here:
            after_id = previous.last_id if previous.home == copy.home else 0
            seen_by = txn.snapshots.between(after_id, copy.last_id)[-2:]
            # Whoever a copy was made for uses it. Only the one before that is in question.
            is_shared = len(seen_by) > 1 and users.has(seen_by[0], copy.home)
            if seen_by and copy.place and not is_shared:
                found[seen_by[-1]] += 1
            previous = copy
        if not here:
            found = self._unique_kept(txn, users)

        # Nothing can stall from here on.
        self.unique += found
        self._previous = previous
        self._last_ids.update({copy.home: copy.last_id for copy in here})
        if page and not here:
            self._group, self._last_ids = page[0].home // size, {}
        return not page

    def _unique_kept(self, txn: Transaction, users: snapshot_index.Users) -> Counter[int]:
        kept = groups.read_bitmap(txn, self._group).tagged(TAG_KEPT)
        found: Counter[int] = Counter()
        if not kept.any():
            return found
        versions = users.versions()
        base = self._group * txn.superblock.group_blocks
        for home, last_id in self._last_ids.items():
            if kept[home - base]:
                kept[home - base] = 0
                later = txn.snapshots.between(last_id, txn.snapshots.newest)[:2]
                if len(seen_by := [its for its in later if users.has(its, home)]) == 1:
                    found[seen_by[0]] += 1
        once, twice = bitarray(len(kept), endian="little"), ~kept
        for ids, used in versions:
            twice |= used & once if len(ids) == 1 else used
            once |= used
        for ids, used in versions:
            found[ids[0]] += (used & ~twice).count()
        return found
