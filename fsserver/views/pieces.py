"""Takes files apart into the nodes, runs and slices that they own, a leaf at a time.

Between two steps only an offset or a name is remembered, never a block, so a file that changes
meanwhile cannot lead into blocks that are no longer its own. A damaged node is passed over.
"""

import errno
from bisect import bisect_right
from collections.abc import AsyncIterator
from typing import NamedTuple, TypeVar

from fsserver.format.directory import DirectoryNode
from fsserver.format.errors import Damaged
from fsserver.format.filemap import MapNode, Run
from fsserver.format.inode import Inode
from fsserver.format.slices import SLICE_BYTES, SLICES_PER_BLOCK
from fsserver.jobs.sweep import cause_of, step
from fsserver.storage.store import Store
from fsserver.storage.transaction import Transaction
from fsserver.structures import inodes

_Node = TypeVar("_Node", MapNode, DirectoryNode)


class Piece(NamedTuple):
    kind: str
    """One of protocol.views.KINDS, or "hole"."""
    inode: int
    """Its owner, or 0."""
    block: int
    blocks: int = 1
    offset: int = 0
    length: int = 0
    """The bytes of the file in or below it. For a directory node, its entries."""
    height: int = 0
    within: int = 0
    """The byte of the block at which it starts."""
    checksums: bytes = b""
    damage: str | None = None

    def holds(self, block: int) -> bool:
        return self.block <= block < self.block + self.blocks


class Stretch(NamedTuple):
    """A leaf, with those of the nodes above it that lead to no earlier leaf."""

    pieces: list[Piece]
    entries: list[tuple[bytes, int]]
    """A directory's names and values."""


def has_nodes(inode: Inode) -> bool:
    return bool(inode.start if inode.is_directory else inode.map and inode.map.height)


def direct_pieces(inode: Inode) -> list[Piece]:
    """What the inode of a file with no nodes points at."""
    if inode.map:
        return _runs(inode, inode.map.entries, 0, 0)
    if not inode.start:
        return []
    block, first = divmod(inode.start, SLICES_PER_BLOCK)
    within = first * SLICE_BYTES
    return [Piece("slices", inode.number, block, length=inode.size, within=within)]


async def stretches(store: Store, inode: Inode, snapshot: int = 0) -> AsyncIterator[Stretch]:
    """Each is true at the moment when it is yielded."""
    descent = _Descent(inode)
    while not descent.ended:
        try:
            stretch = await step(store, descent.advance, snapshot)
        except OSError as error:
            if not descent.reading or error.errno == errno.ESTALE:
                return  # The inode itself cannot be read any more.
            descent.unreadable[descent.reading] = cause_of(error)
        else:
            yield stretch


class _Descent:
    def __init__(self, inode: Inode) -> None:
        self.ended = False
        self.reading = 0
        """The node that a failed read was for."""
        self.unreadable: dict[int, str] = {}
        self._identity = inode.number, inode.generation
        self._offset, self._name = 0, b""

    def advance(self, txn: Transaction) -> Stretch:
        self.reading = 0
        inode = inodes.find(txn, *self._identity)
        if inode and has_nodes(inode):
            return (
                self._in_directory(txn, inode) if inode.is_directory else self._in_map(txn, inode)
            )
        self.ended = True
        return Stretch(direct_pieces(inode) if inode else [], [])

    def _in_map(self, txn: Transaction, inode: Inode) -> Stretch:
        assert inode.map
        node, start, end, pieces = inode.map, 0, inode.size, []
        while node.height and self._offset < end:
            for child in node.entries:
                if self._offset < (end := start + child.length):
                    break
                start = end
            piece = Piece("map", inode.number, child.block, 1, start, child.length, node.height - 1)
            below = self._read(txn, piece, MapNode)
            if isinstance(below, str):
                pieces.append(piece._replace(damage=below))
                break
            if start == self._offset:
                pieces.append(piece)
            node = below
        if not node.height:
            pieces += _runs(inode, node.entries, start, self._offset)
        self._offset, self.ended = end, end >= inode.size
        return Stretch(pieces, [])

    def _in_directory(self, txn: Transaction, inode: Inode) -> Stretch:
        piece = Piece("directory", inode.number, inode.start, height=-1)
        stretch, low, high = Stretch([], []), b"", b""
        while not isinstance(node := self._read(txn, piece, DirectoryNode), str):
            if low == self._name:
                stretch.pieces.append(piece._replace(length=len(node.names), height=node.height))
            if not node.height:
                entries = zip(node.names, node.values, strict=True)
                stretch.entries.extend(entry for entry in entries if entry[0] >= self._name)
                break
            at = bisect_right(node.names, self._name) - 1
            low = node.names[at] or low
            high = node.names[at + 1] if at + 1 < len(node.names) else high
            piece = piece._replace(block=node.values[at], height=node.height - 1)
        else:
            stretch.pieces.append(piece._replace(height=max(piece.height, 0), damage=node))
        self._name, self.ended = high, not high
        return stretch

    def _read(self, txn: Transaction, piece: Piece, kind: type[_Node]) -> _Node | str:
        """The node, or what is wrong with it."""
        if piece.block in self.unreadable:
            return self.unreadable[piece.block]
        self.reading = piece.block
        try:
            node = txn.read(piece.block, kind)
        except Damaged as damage:
            return cause_of(damage)
        wrong_length = isinstance(node, MapNode) and node.length != piece.length
        if wrong_length or piece.height not in (-1, node.height):
            return "it is not the node that its parent describes"
        return node


def _runs(inode: Inode, runs: list[Run], offset: int, since: int) -> list[Piece]:
    pieces = []
    for run in runs:
        if offset + run.length > since:
            kind = "data" if run.block else "hole"
            piece = Piece(kind, inode.number, run.block, run.data_blocks, offset, run.length)
            pieces.append(piece._replace(checksums=run.checksums))
        offset += run.length
    return pieces
