"""Which snapshots hold a block, and where a snapshot's version of a block really lies.

A block's *home* is the number by which trees know it. Its *place* is where one version of it lies:
at home, unless that version is a copy.
"""

from collections.abc import Iterable
from functools import partial
from itertools import pairwise
from typing import NamedTuple

from fsserver.format.errors import Damaged
from fsserver.format.groups import OUTSIDE_TAGS, TAG_KEPT, Bitmap
from fsserver.format.snapshots import MAX_SNAPSHOT_ID, Copy
from fsserver.jobs.sweep import step
from fsserver.storage.store import Store
from fsserver.storage.transaction import Transaction
from fsserver.structures import groups, preservation, snapshot_index
from fsserver.views.pieces import Piece
from protocol.errors import printable
from protocol.views import MAX_HOLDERS
from protocol.views.place import Held

_COPIES_PER_STEP = 512


class Holders:
    """Answers for one transaction, in ids and oldest first. It reads each bitmap once."""

    def __init__(self, txn: Transaction) -> None:
        self._txn = txn
        self._versions: dict[int, list[tuple[list[int], Bitmap | None]]] = {}

    def of_block(self, number: int) -> list[int]:
        """The snapshots that read a live or kept block itself, and not a copy of it."""
        users = self.users(number)
        copies = snapshot_index.copies_of(self._txn, number) if users else []
        return [its for its in users if not copies or its > copies[-1].last_id]

    def of_copy(self, copy: Copy) -> list[int]:
        ends = [its.last_id for its in snapshot_index.copies_of(self._txn, copy.home)]
        after_id = max((end for end in ends if end < copy.last_id), default=0)
        return [its for its in self.users(copy.home) if after_id < its <= copy.last_id]

    def users(self, home: int) -> list[int]:
        """The snapshots that use any version of a block. One whose bitmap is damaged may."""
        superblock, snapshots = self._txn.superblock, self._txn.snapshots
        group, index = divmod(home, superblock.group_blocks)
        if not snapshots.ids or home <= superblock.bitmap_block(group):
            return snapshots.ids.copy()
        if group not in self._versions:
            self._versions[group] = self._read_versions(group)
        return [
            its
            for ids, bitmap in self._versions[group]
            if bitmap is None or (bitmap.used[index] and bitmap.tags[index] not in OUTSIDE_TAGS)
            for its in ids
        ]

    def _read_versions(self, group: int) -> list[tuple[list[int], Bitmap | None]]:
        """Each version of a bitmap, after the snapshots that see it."""
        txn = self._txn
        copies = snapshot_index.copies_of(txn, txn.superblock.bitmap_block(group))
        ends = [0, *(copy.last_id for copy in copies), MAX_SNAPSHOT_ID]
        seen_by = [txn.snapshots.between(after_id, last_id) for after_id, last_id in pairwise(ends)]
        wanted = [(ids, copy) for ids, copy in zip(seen_by, [*copies, None], strict=True) if ids]
        txn.need([copy.place for _, copy in wanted if copy and copy.place])
        return [(ids, self._read_bitmap(group, copy)) for ids, copy in wanted]

    def _read_bitmap(self, group: int, copy: Copy | None) -> Bitmap | None:
        try:
            if copy:
                return snapshot_index.bitmap_in(self._txn, copy)
            return groups.read_bitmap(self._txn, group)
        except Damaged:
            return None


def names_of(store: Store, ids: Iterable[int]) -> list[str]:
    """Oldest first, without those that have been deleted since."""
    listed = store.snapshots.by_id
    return [printable(listed[its].name) for its in sorted(ids) if its in listed]


def name_holders(view: Held, store: Store, ids: Iterable[int]) -> None:
    if names := names_of(store, ids):
        view["snapshots"] = names[:-1][: MAX_HOLDERS - 1] + names[-1:]
        view["snapshot_count"] = len(names)


async def copy_in(store: Store, place: int) -> Copy | None:
    """The index's entry for the copy that lies in a block.

    The index is in order of homes, so this takes a search. Most copies lie in their home's group.
    """
    start = place - place % store.superblock.group_blocks
    for first, stop in ((start, store.superblock.blocks), (0, start)):
        last = Copy(first, 0, 0)
        while last.home < stop and (page := await step(store, partial(_copies_after, last))):
            if found := next((copy for copy in page if copy.place == place), None):
                return found
            last = page[-1]
    return None


def _copies_after(last: Copy, txn: Transaction) -> list[Copy]:
    return snapshot_index.copies_after(txn, last.home, last.last_id, _COPIES_PER_STEP)


async def count_shared(store: Store, occupied: list[int]) -> int:
    """How many blocks of these groups the live tree and the newest snapshot both read."""
    count = 0
    for group in occupied:
        span, base = store.superblock.allocatable(group), store.superblock.blocks_of(group).start
        newest = store.snapshots.newest
        shared = await step(store, partial(snapshot_index.used_by, snapshot_id=newest, group=group))
        shared &= (await step(store, partial(groups.read_bitmap, group=group))).tree_blocks()
        last = Copy(span.start, 0, 0)
        while last.home in span and (page := await step(store, partial(_copies_after, last))):
            for last in page:
                if last.home in span and last.last_id >= newest:
                    shared[last.home - base] = 0
        count += shared.count(1, span.start - base)
    return count


class Located(NamedTuple):
    piece: Piece
    place: int
    """Its first block, which is not `piece.block` if it is a copy."""
    shared_blocks: int = 0
    """Those that the live tree and a snapshot both read."""


async def locate(store: Store, pieces: list[Piece], snapshot: int) -> list[Located]:
    """Where the pieces of a snapshot's tree lie, or with 0 those of the live tree."""
    if store.snapshots.newest:
        try:
            return await step(store, lambda txn: [_locate(txn, p) for p in pieces], snapshot)
        except OSError:
            if snapshot:  # A live file lies at home, whatever has happened to the snapshots.
                raise
    return [Located(piece, piece.block) for piece in pieces]


def _locate(txn: Transaction, piece: Piece) -> Located:
    group, index = divmod(piece.block, txn.superblock.group_blocks)
    if not 0 < piece.block <= txn.superblock.blocks - piece.blocks:
        return Located(piece, piece.block)
    reader = txn.snapshot or txn.snapshots.newest
    if piece.kind != "data" and (copy := snapshot_index.copy_for(txn, reader, piece.block)):
        return Located(piece, copy.place if txn.snapshot else piece.block)
    if txn.snapshot:
        tags = groups.read_bitmap(txn, group).tags[index : index + piece.blocks]
        return Located(piece, piece.block, piece.blocks - tags.count(TAG_KEPT))
    shared = preservation.shared_among(txn, range(piece.block, piece.block + piece.blocks))
    return Located(piece, piece.block, sum(map(len, shared)))
