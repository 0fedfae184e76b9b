"""Scrub's walk through the blocks that are in use for snapshots alone.

It does not walk each snapshot's tree, which would meet a block once for every snapshot that shares
it. The bitmaps list the root and the index, and the index lists the copies. The live tree never
points at a kept block, so every kept block can be reached from a copy:

    copy of a bitmap --> kept inode block --> kept map node --> kept data
    copy of an inode block ----------------------------------> kept data

Only the parent knows what a kept block is and, for file data, what its checksum should be.
"""

import errno
from collections.abc import AsyncIterator
from functools import partial
from typing import NamedTuple

from bitarray import bitarray

from fsserver.format.block import Block
from fsserver.format.directory import DirectoryNode
from fsserver.format.errors import Damaged
from fsserver.format.filemap import MapNode
from fsserver.format.groups import (
    TAG_INODES,
    TAG_KEPT,
    TAG_QUOTA,
    TAG_SNAPSHOT_NODE,
    TAG_SNAPSHOT_ROOT,
    Bitmap,
)
from fsserver.format.inode import Inode, InodeBlock
from fsserver.format.snapshots import Copy, decode_copy
from fsserver.jobs.sweep import cause_of, step, written_groups
from fsserver.storage.store import Store
from fsserver.storage.transaction import Transaction
from fsserver.structures import groups, snapshot_index
from fsserver.views.checks import fault_in, read_each, watching
from fsserver.views.findings import Findings
from fsserver.views.holders import Holders
from fsserver.views.pieces import Piece, direct_pieces
from fsserver.views.places import BLOCK_TYPES, KIND_OF_TAG

_COPIES_AT_ONCE = 32
_BLOCKS_AT_ONCE = 256
_MAX_MARKED_GROUPS = 1 << 14
"""Under 10 MB of marks, for 224 GiB. Beyond that some blocks may be checked twice."""


class _Moment(NamedTuple):
    """When something was known to be in a snapshot. It stays so until one is deleted."""

    deletions: int
    newest: int


class _Due(NamedTuple):
    place: int
    piece: Piece
    """What its parent says of it. A copy's has the kind "copy", and the block of its home."""
    copy: Copy | None = None


async def tagged_pieces(store: Store) -> AsyncIterator[list[Piece]]:
    """The snapshots' root and index, and the quotas. Each batch is true when it is yielded."""
    for group in written_groups(store) if store.snapshots.root_block or store.quotas.root else []:
        base = store.superblock.blocks_of(group).start
        try:
            bitmap = await step(store, partial(groups.read_bitmap, group=group))
        except OSError:
            continue  # It is reported with the fixed blocks.
        yield [
            Piece(KIND_OF_TAG[tag], 0, number)
            for tag in (TAG_SNAPSHOT_ROOT, TAG_SNAPSHOT_NODE, TAG_QUOTA)
            for blocks in groups.stretches(bitmap.tagged(tag), base)
            for number in blocks
        ]


class HeldWalk:
    def __init__(self, store: Store, findings: Findings) -> None:
        self._store, self._findings = store, findings
        self._pending: list[tuple[Piece, _Moment]] = []
        """What the blocks checked so far point at. It is a stack, so it stays short."""
        self._marks: dict[int, bitarray] = {}
        """By group, the kept blocks that have been checked."""

    async def steps(self) -> AsyncIterator[int]:
        """Yields how many more blocks it has read."""
        last: Copy | None = Copy(0, 0, 0)
        while last and self._store.snapshots.newest:
            try:
                last, due = await step(self._store, partial(_copies_after, last))
            except OSError as error:
                self._give_up(error)
                return
            yield await self._check(due)
            while self._pending:
                try:
                    due = await step(self._store, partial(self._kept_among, self._take_pending()))
                except OSError as error:
                    self._give_up(error)
                    due = []
                self._mark(due)
                yield await self._check(due)

    def _give_up(self, error: OSError) -> None:
        """The index or a bitmap cannot be read. That block is reported when its own turn comes."""
        if error.errno != errno.EIO:
            raise error
        self._findings.complete = False

    def _take_pending(self) -> list[tuple[Piece, _Moment]]:
        taken, blocks = [], 0
        while self._pending and blocks < _BLOCKS_AT_ONCE:
            taken.append(self._pending.pop())
            blocks += taken[-1][0].blocks
        return taken

    def _kept_among(self, pieces: list[tuple[Piece, _Moment]], txn: Transaction) -> list[_Due]:
        holders, due = Holders(txn), {}
        for piece, moment in pieces:
            group, first = divmod(piece.block, txn.superblock.group_blocks)
            if group >= txn.superblock.groups or group in txn.lost_groups:
                continue
            tags, marks = groups.read_bitmap(txn, group).tags, self._marks.get(group)
            is_settled = moment.deletions == txn.snapshots.deletions
            for index in range(first, min(first + piece.blocks, len(tags))):
                if tags[index] != TAG_KEPT or (marks and marks[index]):
                    continue
                number = piece.block + index - first
                # After a deletion it may have been freed, and be another file's by now.
                if not is_settled or (txn.snapshots.root.garbage and piece.kind != "data"):
                    ids = holders.of_block(number)
                    if not ids or ids[0] > moment.newest:
                        continue
                due[number] = _Due(number, piece)
        return list(due.values())

    def _mark(self, due: list[_Due]) -> None:
        size = self._store.superblock.group_blocks
        if len(self._marks) > _MAX_MARKED_GROUPS:
            self._marks.clear()
        for its in due:
            group, index = divmod(its.place, size)
            if group not in self._marks:
                self._marks[group] = bitarray(size)
            self._marks[group][index] = 1

    async def _check(self, due: list[_Due]) -> int:
        """They are true at this moment. One that is not on the disk yet is taken from memory."""
        store = self._store
        moment = _Moment(store.snapshots.deletions, store.snapshots.newest)
        logged = {its.place: value for its in due if (value := store.committer.find(its.place))}
        with watching(store) as touched:
            found = await read_each(store, [its.place for its in due if its.place not in logged])
        for its in due:
            stored = logged.get(its.place) or found[its.place]
            outcome = self._decode(its, stored) if isinstance(stored, bytes) else stored
            if its.place in touched:
                continue
            if isinstance(outcome, Block):
                below = _children(outcome, its.piece.block, store.superblock.group_blocks)
                self._pending += [(piece, moment) for piece in below if piece.block]
            elif outcome:
                await self._findings.add_held(its.place, its.piece.kind, its.copy, outcome)
        return len(found)

    def _decode(self, due: _Due, raw: bytes) -> Block | str | None:
        """Metadata, or what is wrong, or None for sound file data."""
        superblock = self._store.superblock
        if due.piece.kind == "data":
            return fault_in(raw, due.place, due.piece, superblock)
        try:
            if due.copy:
                return decode_copy(raw, superblock.volume_id, due.copy.home, due.place)
            return BLOCK_TYPES[due.piece.kind].decode(raw, superblock.volume_id, due.place)
        except Damaged as damage:
            return cause_of(damage)


def _copies_after(last: Copy, txn: Transaction) -> tuple[Copy | None, list[_Due]]:
    """Where to go on from, and those of the next copies that a snapshot still reads."""
    page = snapshot_index.copies_after(txn, last.home, last.last_id, _COPIES_AT_ONCE)
    holders, snapshots = Holders(txn), txn.snapshots
    return page[-1] if page else None, [
        _Due(copy.place, Piece("copy", 0, copy.home), copy)
        for copy in page
        if copy.place
        and (copy.last_id in snapshots.by_id or not snapshots.root.garbage or holders.of_copy(copy))
    ]


def _children(block: Block, home: int, group_blocks: int) -> list[Piece]:
    if isinstance(block, Bitmap):
        tags = enumerate(block.tags, home - home % group_blocks)
        return [Piece("inodes", 0, number) for number, tag in tags if tag & TAG_INODES]
    if isinstance(block, InodeBlock):
        return [piece for inode in block.inodes() for piece in _below_inode(inode)]
    if isinstance(block, MapNode):
        return _below_map(block)
    if isinstance(block, DirectoryNode) and block.height:
        return [Piece("directory", 0, number) for number in block.values]
    return []


def _below_inode(inode: Inode) -> list[Piece]:
    if inode.is_directory:
        return [Piece("directory", 0, inode.start)]
    return _below_map(inode.map) if inode.map else direct_pieces(inode)


def _below_map(node: MapNode) -> list[Piece]:
    if node.height:
        return [Piece("map", 0, child.block) for child in node.entries]
    return [Piece("data", 0, r.block, r.data_blocks, checksums=r.checksums) for r in node.entries]
