"""Which blocks each snapshot uses, and which version of each it sees.

Snapshots are known here by their positions in the list. Those that share something always stand in
a row, so a `range` of positions says who they are, and the work does not grow with their number.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from typing import NamedTuple

from bitarray import bitarray

from fsserver.format.errors import Damaged
from fsserver.format.groups import TAG_INODES, Bitmap
from fsserver.format.snapshots import Copy, Snapshot, decode_copy
from fsserver.offline.reader import Reader
from fsserver.offline.snapshots.index import Index

_IS_INODES = bytes(bool(tag & TAG_INODES) for tag in range(256))


class View(NamedTuple):
    """One version of a group's bitmap."""

    seen_by: range
    used: bitarray
    inodes: bitarray

    @classmethod
    def of(cls, seen_by: range, bitmap: Bitmap) -> "View":
        inodes = bitarray(endian="little")
        inodes.pack(bitmap.tags.translate(_IS_INODES))
        return cls(seen_by, bitmap.tree_blocks(), inodes & bitmap.used)


def bitmap_in(reader: Reader, copy: Copy) -> Bitmap:
    """At the size that its group has now."""
    superblock = reader.superblock
    bitmap = superblock.empty_bitmap(copy.home // superblock.group_blocks)
    if copy.place:
        past = decode_copy(reader.read(copy.place), superblock.volume_id, copy.home, copy.place)
        fixed = bitmap.used.count()
        if not isinstance(past, Bitmap) or not fixed <= len(past.tags) <= len(bitmap.tags):
            raise Damaged(copy.place, "it is not a copy of that group's bitmap")
        if not past.tree_blocks()[:fixed].all():
            raise Damaged(copy.place, "it calls a fixed block free")
        bitmap.used[: len(past.used)], bitmap.tags[: len(past.tags)] = past.used, past.tags
    return bitmap


class Usage:
    def __init__(
        self, reader: Reader, index: Index, snapshots: list[Snapshot], live: dict[int, Bitmap]
    ) -> None:
        """`live` has the bitmaps of the tree before any repair, as far as they are known."""
        self.snapshots = snapshots
        self._superblock = superblock = reader.superblock
        self._copies = index.copies
        self._ids = [snapshot.id for snapshot in snapshots]
        self._users: dict[int, range] = {}
        self.views: dict[int, list[View]] = {}
        """By group, oldest first."""
        self.damage: list[tuple[range, Damaged]] = []
        """The copies of bitmaps that cannot be read."""
        size = superblock.group_blocks
        for group in live.keys() | {home // size for home in index.copies} if snapshots else ():
            views = self.views[group] = []
            for seen_by, copy in self.versions(superblock.bitmap_block(group)):
                try:
                    bitmap = bitmap_in(reader, copy) if copy else live.get(group)
                except Damaged as damage:
                    self.damage.append((seen_by, damage.with_traceback(None)))
                    bitmap = None
                views.append(View.of(seen_by, bitmap or superblock.empty_bitmap(group)))
        self.used = {group: union([v.used for v in views]) for group, views in self.views.items()}
        """By group, the blocks that any of them uses."""

    def versions(
        self, home: int, among: range | None = None
    ) -> Iterator[tuple[range, Copy | None]]:
        """Each copy that some would see if they used the block, and then None for the block."""
        ids, copies = self._ids, self._copies.get(home, [])
        among = range(len(ids)) if among is None else among
        if not among:
            return
        first = bisect_left(copies, ids[among.start], key=lambda copy: copy.last_id)
        start = bisect_right(ids, copies[first - 1].last_id) if first else 0
        for at in range(first, len(copies)):
            stop = bisect_right(ids, copies[at].last_id)
            if start < stop:
                yield range(start, stop), copies[at]
            if (start := stop) >= among.stop:
                return
        yield range(start, len(ids)), None

    def seen_at_home(self, home: int) -> range:
        """Those that use the block, and have no copy of it."""
        copies = self._copies.get(home)
        start = bisect_right(self._ids, copies[-1].last_id) if copies else 0
        return both(self.users(home), range(start, len(self._ids)))

    def newest_sees_home(self, home: int) -> bool:
        copies = self._copies.get(home)
        if not self._ids or (copies and copies[-1].last_id >= self._ids[-1]):
            return False
        group, at = divmod(home, self._superblock.group_blocks)
        views = self.views.get(group)
        return bool(views[-1].used[at]) if views else home <= self._superblock.bitmap_block(group)

    def needed_copies(self) -> Iterator[tuple[range, Copy]]:
        for home in self._copies:
            for seen_by, copy in self.versions(home):
                if copy and (users := both(seen_by, self.users(home))):
                    yield users, copy

    def users(self, number: int) -> range:
        group, at = divmod(number, self._superblock.group_blocks)
        if number <= self._superblock.bitmap_block(group):
            return range(len(self._ids))
        if group not in self.used or not self.used[group][at]:
            return range(0)
        if number not in self._users:
            rows = [view.seen_by for view in self.views.get(group, ()) if view.used[at]]
            self._users[number] = range(rows[0].start, rows[-1].stop) if rows else range(0)
        return self._users[number]

    def all_use(self, users: range, first: int, count: int = 1, *, inodes: bool = False) -> bool:
        """If the first and the last of them use these blocks, so do those between."""
        group, at = divmod(first, self._superblock.group_blocks)
        views = self.views.get(group)
        if not views or first <= self._superblock.bitmap_block(group):
            return False
        for position in {users[0], users[-1]}:
            view = views[bisect_right(views, position, key=lambda view: view.seen_by.start) - 1]
            if (view.inodes if inodes else view.used)[at : at + count].count() != count:
                return False
        return True


def both(one: range, other: range) -> range:
    return range(max(one.start, other.start), min(one.stop, other.stop))


def union(sets: list[bitarray]) -> bitarray:
    total = sets[0].copy()
    for bits in sets[1:]:
        total |= bits
    return total
