"""Finishes, in memory, a rollback that was cut short. The volume is that snapshot already.

A repair writes these blocks first, and then mends the snapshot and the live tree as one. It leaves
`rollback_id` set, so that the next start still puts today's passwords back.
"""

from contextlib import suppress
from dataclasses import dataclass, field

from fsserver.format.block import BLOCK_BYTES
from fsserver.format.directory import DirectoryNode
from fsserver.format.errors import Damaged
from fsserver.format.groups import (
    COUNTS,
    GROUP_HAS_BITMAP,
    GROUP_INODE_ROOM,
    GROUP_ORPHANS,
    OUTSIDE_TAGS,
    TAG_KEPT,
    TAG_ROOM,
    Bitmap,
    GroupTable,
)
from fsserver.format.inode import InodeBlock
from fsserver.format.slices import SLICES_PER_BLOCK
from fsserver.format.snapshots import (
    MAX_SNAPSHOT_ID,
    Copy,
    Snapshot,
    as_original,
    decode_copy,
    parse_password,
    password_keys,
)
from fsserver.format.superblock import State
from fsserver.offline.bookkeeping import Bookkeeping
from fsserver.offline.naming import uid_named
from fsserver.offline.reader import Reader
from fsserver.offline.snapshots.index import Index
from fsserver.offline.snapshots.usage import View, bitmap_in
from fsserver.offline.trees import all_entries, read_tree

_ZEROS = bytes(BLOCK_BYTES)
_LOCK = b"\0"
"""No password has this hash."""


@dataclass
class Rollback:
    target: Snapshot
    is_lost: bool
    """The index no longer says what to put back, so the tree may be a mixture of two times."""
    blocks: dict[int, bytes] = field(default_factory=dict)
    advice: list[str] = field(default_factory=list)


def finish_rollback(reader: Reader, stored: Bookkeeping, index: Index) -> Rollback:
    """The reader and the index become as they would be. Only older snapshots stay in the list."""
    newest = index.snapshots[-1].id if index.snapshots else 0
    its_id = index.root.rollback_id or min(newest + 1, MAX_SNAPSHOT_ID)
    target = next((snapshot for snapshot in index.snapshots if snapshot.id == its_id), None)
    if not target:
        index.problems.append("a rollback may be under way, and its snapshot is lost")
        target = Snapshot(its_id, b"rollback-%d" % its_id, reader.superblock.created_ns)
        index.is_complete = False
    rollback = Rollback(target, is_lost=not index.is_complete)
    if rollback.is_lost:
        index.losses.append("the rollback that was under way, if it had not put every block back")
    may_lack_passwords = bool(index.tree.damage) or rollback.is_lost
    users = _users_with_passwords(reader) if may_lack_passwords else set()
    if not rollback.is_lost:
        rollback.blocks = _PutBack(reader, stored, index).run(its_id)
        reader.replace(rollback.blocks)
    if may_lack_passwords:
        _lock_accounts(index, users | _users_with_passwords(reader), rollback.advice)

    index.snapshots = [snapshot for snapshot in index.snapshots if snapshot.id < its_id]
    for home, copies in list(index.copies.items()):
        index.copies[home] = [copy for copy in copies if copy.last_id < its_id]
    index.root = index.root.copy()
    index.root.garbage = index.root.changed = True
    return rollback


class _PutBack:
    def __init__(self, reader: Reader, stored: Bookkeeping, index: Index) -> None:
        self._reader, self._stored, self._index = reader, stored, index
        self._superblock = reader.superblock
        self._blocks: dict[int, bytes] = {}
        self._tables = [table and table.copy() for table in stored.tables]

    def run(self, snapshot_id: int) -> dict[int, bytes]:
        superblock, index = self._superblock, self._index
        seen = {}
        for home, copies in index.copies.items():
            if copy := next((copy for copy in copies if copy.last_id >= snapshot_id), None):
                seen[home] = copy
        views: dict[int, Bitmap | None] = dict(self._stored.bitmaps)
        for home, copy in seen.items():
            group = home // superblock.group_blocks
            if home == superblock.bitmap_block(group):
                views[group] = self._put_back_bitmap(group, copy)
        taken = {index.block, *index.tree.blocks, *index.places}
        for home, copy in seen.items():
            group, at = divmod(home, superblock.group_blocks)
            view = views.get(group)
            is_used = not view or (view.used[at] and view.tags[at] not in OUTSIDE_TAGS)
            if home == superblock.table_block(superblock.zone_of(home)):
                self._put_back_counts(copy)
            elif home in superblock.allocatable(group) and home not in taken and is_used:
                self._blocks[home] = as_original(self._reader.read(copy.place))
        for zone, table in enumerate(self._tables):
            if table != self._stored.tables[zone]:
                number = superblock.table_block(zone)
                self._blocks[number] = (
                    table.encode(superblock.volume_id, number) if table else _ZEROS
                )
        return self._blocks

    def _put_back_counts(self, copy: Copy) -> None:
        zone, raw = self._superblock.zone_of(copy.home), self._reader.read(copy.place)
        past, table = None, self._tables[zone]
        with suppress(Damaged):
            past = decode_copy(raw, self._superblock.volume_id, copy.home, copy.place)
        if not isinstance(past, GroupTable):
            self._tables[zone] = None
        elif table:
            for name in COUNTS:
                setattr(table, name, getattr(past, name))

    def _put_back_bitmap(self, group: int, copy: Copy) -> Bitmap | None:
        superblock, stored, index = self._superblock, self._stored, self._index
        try:
            past = bitmap_in(self._reader, copy)
        except Damaged:
            self._blocks[copy.home] = _ZEROS
            index.problems.append(f"the rollback needs block {copy.place}, which is damaged")
            return None
        if group in stored.unsound and superblock.state != State.REPAIRING:
            index.problems.append(f"the bitmap of group {group} or its table is damaged")
        live = stored.bitmaps.get(group) or superblock.empty_bitmap(group)
        bitmap, used_then = live.copy(), past.tree_blocks()
        abandoned = live.tree_blocks() & ~used_then
        bitmap.used = live.used & ~abandoned | used_then
        for at in (abandoned | used_then).search(1):
            bitmap.tags[at] = past.tags[at] if used_then[at] else 0
        index.root = index.root.copy()
        index.root.blocks -= (used_then & live.tagged(TAG_KEPT)).count()
        self._blocks[copy.home] = bitmap.encode(superblock.volume_id, copy.home)
        if group not in stored.unsound:  # No scan may find the files that are now undone.
            for at in (abandoned & View.of(range(0), live).inodes).search(1):
                self._blocks[group * superblock.group_blocks + at] = _ZEROS

        zone, entry = superblock.entry_of(group)
        if table := self._tables[zone]:
            table.free_blocks[entry], table.slice_room[entry] = bitmap.used.count(0), TAG_ROOM
            table.flags[entry] |= GROUP_HAS_BITMAP | GROUP_INODE_ROOM | GROUP_ORPHANS
        return past


def _users_with_passwords(reader: Reader) -> set[int]:
    home, slot = divmod(reader.superblock.passwords_inode, SLICES_PER_BLOCK)
    with suppress(Damaged):
        if inode := reader.decode(home, InodeBlock).slots[slot]:
            tree = read_tree(reader, inode.start, lambda _: None, DirectoryNode)
            return set(filter(None, [uid_named(name) for name, _ in all_entries(reader, tree)]))
    return set()


def _lock_accounts(index: Index, users: set[int], advice: list[str]) -> None:
    """Today's password may be lost. Neither the old one nor none at all may take its place."""
    saved = {parse_password(key)[0] for key, _ in index.passwords}
    for uid in sorted(users - saved):
        index.passwords += [(key, 0) for key in password_keys(uid, _LOCK)]
        advice.append(
            f"User {uid} is locked out, as the rollback has lost today's password."
            f" Run platterfs-fsck --reset-password {uid}, and then set a new one."
        )
    advice.append("A user who set a first password after that snapshot may now have none.")
