"""The snapshots' root block and index, and how a snapshot finds its version of a block.

A snapshot sees the first copy of a block whose `last_id` is its own or later. If there is none, the
block has not changed since, and it sees the block itself.
"""

from functools import partial
from itertools import pairwise
from typing import Final

from bitarray import bitarray

from fsserver.format.block import Block
from fsserver.format.errors import Damaged
from fsserver.format.groups import ROOT_ZONES, TAG_SNAPSHOT_NODE, TAG_SNAPSHOT_ROOT, Bitmap
from fsserver.format.snapshots import (
    COPY_KEYS,
    Copy,
    SnapshotNode,
    SnapshotRoot,
    copy_key,
    parse_copy,
)
from fsserver.storage.transaction import Transaction
from fsserver.structures import allocator, groups
from fsserver.structures.btree import BTrees

_PAGE_ENTRIES: Final = 128

# The root


def create_root(txn: Transaction) -> None:
    """The id goes on from the last, so that a handle in a deleted snapshot finds no new one."""
    number = allocator.allocate_reserved(txn, txn.superblock.bitmap_block(0), 1)[0].start
    root = SnapshotRoot(last_id=txn.snapshots.root.last_id)
    txn.put_fresh(number, [root])
    groups.set_tag(txn, number, TAG_SNAPSHOT_ROOT)
    _point_at(txn, number, root)


def free_root(txn: Transaction) -> None:
    allocator.free(txn, _root_block(txn))
    _point_at(txn, 0, SnapshotRoot(last_id=txn.snapshots.root.last_id, blocks=0))


def edit_root(txn: Transaction) -> SnapshotRoot:
    number = _root_block(txn)
    if not txn.has_changed(number):
        root = txn.snapshots.root.copy()
        txn.put(number, root)
        txn.on_success.append(partial(txn.snapshots.note_root, number, root))
    return txn.edit(number, SnapshotRoot)


def _root_block(txn: Transaction) -> int:
    return txn.snapshots.root_block or txn.table(0).snapshot_root


def _point_at(txn: Transaction, number: int, root: SnapshotRoot) -> None:
    for zone in range(min(ROOT_ZONES, txn.superblock.zones)):
        txn.edit_table(zone).snapshot_root = number
    txn.on_success.append(partial(txn.snapshots.note_root, number, root))


# The index


def _place_node(txn: Transaction, near: int, node: Block) -> int:
    number = allocator.allocate_reserved(txn, near, 1)[0].start
    txn.put_fresh(number, [node])
    groups.set_tag(txn, number, TAG_SNAPSHOT_NODE)
    edit_root(txn).blocks += 1
    return number


def free(txn: Transaction, first: int, count: int = 1) -> None:
    """Free blocks that were in use for snapshots alone."""
    allocator.free(txn, first, count)
    root = edit_root(txn)
    root.blocks = max(root.blocks - count, 1)


_INDEX: Final = BTrees(SnapshotNode, _place_node, free)


def page(txn: Transaction, sort: bytes, after: bytes, limit: int) -> list[tuple[bytes, int]]:
    """The next keys and values of one sort."""
    is_edited = txn.has_changed(txn.snapshots.root_block)
    root = edit_root(txn) if is_edited else txn.snapshots.root
    found = _INDEX.page(txn, root.index, max(after, sort), limit)
    return [entry for entry in found if entry[0].startswith(sort)]


def insert(txn: Transaction, key: bytes, value: int) -> None:
    root = edit_root(txn)
    root.index = _INDEX.insert(txn, root.index, _root_block(txn), key, value)


def remove(txn: Transaction, key: bytes) -> None:
    root = edit_root(txn)
    root.index = _INDEX.remove(txn, root.index, key)


# Copies


def copies_after(txn: Transaction, home: int, last_id: int, limit: int) -> list[Copy]:
    """In order of block and then of age, from the first beyond that one."""
    try:
        entries = page(txn, COPY_KEYS, copy_key(home, last_id), limit)
        copies = [parse_copy(key, value) for key, value in entries]
        if any(max(copy.home, copy.place) >= txn.superblock.blocks for copy in copies):
            raise ValueError("the index names a block outside the volume")
        return copies
    except ValueError as error:
        raise Damaged(txn.snapshots.root.index, str(error)) from None


def copies_of(txn: Transaction, home: int, after_id: int = 0) -> list[Copy]:
    """Oldest first."""
    copies: list[Copy] = []
    limit = 2
    while True:
        found = [copy for copy in copies_after(txn, home, after_id, limit) if copy.home == home]
        copies += found
        if len(found) < limit:
            return copies
        after_id, limit = found[-1].last_id, _PAGE_ENTRIES


def copy_for(txn: Transaction, snapshot_id: int, home: int) -> Copy | None:
    found = copies_after(txn, home, snapshot_id - 1, 1)
    return found[0] if found and found[0].home == home else None


def drop_copy(txn: Transaction, copy: Copy) -> None:
    remove(txn, copy.key())
    if copy.place:
        free(txn, copy.place)


def move_home(txn: Transaction, copy: Copy) -> None:
    """For a block's last copy, once nobody needs what the block itself holds."""
    txn.move_home(copy.home, copy.place)
    drop_copy(txn, copy)


# Reading a snapshot


def enter(txn: Transaction, snapshot_id: int) -> None:
    """From now on the transaction reads the tree of that snapshot, or with 0 the live tree."""
    if snapshot_id != txn.snapshot:
        txn.snapshot = snapshot_id
        txn.find_copy = partial(_place_for, txn, snapshot_id, {}) if snapshot_id else None


def _place_for(txn: Transaction, snapshot_id: int, known: dict[int, int], home: int) -> int:
    if home not in known:
        copy = copy_for(txn, snapshot_id, home)
        known[home] = copy.place if copy else 0
    return known[home]


def bitmap_in(txn: Transaction, copy: Copy) -> Bitmap:
    """At the size that its group has now, which may have grown since."""
    group = copy.home // txn.superblock.group_blocks
    bitmap = txn.superblock.empty_bitmap(group)
    if copy.place:
        past = txn.read_copy(copy.home, copy.place, Bitmap)
        if len(past.tags) > len(bitmap.tags):
            raise Damaged(copy.place, "the bitmap is not the size of its group")
        bitmap.used[: len(past.used)], bitmap.tags[: len(past.tags)] = past.used, past.tags
    return bitmap


def used_by(txn: Transaction, snapshot_id: int, group: int) -> bitarray:
    """The blocks of a group that a snapshot uses, by the numbers that it knows them by."""
    number = txn.superblock.bitmap_block(group)
    if copy := copy_for(txn, snapshot_id, number):
        return bitmap_in(txn, copy).tree_blocks()
    if not txn.has_changed(number):
        return groups.read_bitmap(txn, group).tree_blocks()
    found = txn.before(number)  # Nothing, if the group had never been used.
    return (
        found if isinstance(found, Bitmap) else txn.superblock.empty_bitmap(group)
    ).tree_blocks()


class Users:
    """Which snapshots use which blocks of one group. It reads each bitmap once."""

    def __init__(self, txn: Transaction, group: int) -> None:
        self._txn = txn
        self._group = group
        self._known: dict[int, bitarray] = {}

    def has(self, snapshot_id: int, number: int) -> bool:
        if number <= self._txn.superblock.bitmap_block(self._group):
            return True
        return bool(self._used_by(snapshot_id)[number % self._txn.superblock.group_blocks])

    def versions(self) -> list[tuple[list[int], bitarray]]:
        """Each version of the bitmap that some snapshots see, after the ids of those."""
        txn, snapshots = self._txn, self._txn.snapshots
        copies = copies_of(txn, txn.superblock.bitmap_block(self._group))
        ends = [0, *[copy.last_id for copy in copies], snapshots.newest]
        seen_by = [snapshots.between(after_id, last_id) for after_id, last_id in pairwise(ends)]
        txn.need(
            [copy.place for copy, ids in zip(copies, seen_by, strict=False) if copy.place and ids]
        )
        return [(ids, self._used_by(ids[0])) for ids in seen_by if ids]

    def _used_by(self, snapshot_id: int) -> bitarray:
        if snapshot_id not in self._known:
            self._known[snapshot_id] = used_by(self._txn, snapshot_id, self._group)
        return self._known[snapshot_id]
