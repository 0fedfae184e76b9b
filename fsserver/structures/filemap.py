"""Finds and replaces the runs of a file, by byte offset, in time logarithmic in its size.

All leaves are at the same depth, no node is empty, and each Child states exactly what is below it.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import accumulate, takewhile
from typing import Any, Final

from fsserver.format.block import BLOCK_BYTES
from fsserver.format.errors import Damaged
from fsserver.format.filemap import (
    CHECKSUM_BYTES,
    MAX_RUN_BLOCKS,
    NODE_ROOM,
    RUN,
    Child,
    MapNode,
    Run,
    packed_bytes,
)
from fsserver.format.inode import ROOT_ROOM, Inode
from fsserver.storage.transaction import Transaction
from fsserver.structures import allocator

_LARGEST_ENTRY: Final = RUN.size + MAX_RUN_BLOCKS * CHECKSUM_BYTES

Fill = Callable[[int], list[Run]]
"""Writes the new bytes near the given block, and returns their runs.

It is called after the old blocks are freed, so that an uncommitted tail is rewritten in place.
"""


def load(txn: Transaction, parent: MapNode, child: Child) -> MapNode:
    node = txn.read(child.block, MapNode)
    if node.height != parent.height - 1 or node.length != child.length:
        raise Damaged(child.block, "it is not the file map node that its parent describes")
    return node


def runs(txn: Transaction, node: MapNode, start: int, end: int) -> list[tuple[int, Run]]:
    """The runs that hold any of the bytes from `start` to `end`, each with its own offset."""
    offsets = _offsets(node)
    first, stop = max(bisect_right(offsets, start) - 1, 0), bisect_left(offsets, end)
    found = list(zip(offsets[first:stop], node.entries[first:stop], strict=False))
    if not node.height:
        return found
    txn.need([child.block for _, child in found])
    return [
        (base + offset, run)
        for base, child in found
        for offset, run in runs(txn, load(txn, node, child), start - base, end - base)
    ]


def extents(
    txn: Transaction, node: MapNode, start: int, end: int
) -> tuple[list[tuple[int, int]], int]:
    """The stretches of data from `start` on, and how far it looked: one leaf, or up to `end`."""
    base = 0
    while node.height:
        offsets = _offsets(node)
        index = bisect_right(offsets, start - base) - 1
        base, node = base + offsets[index], load(txn, node, node.entries[index])
    end = min(end, base + node.length)
    found: list[tuple[int, int]] = []
    for offset, run in runs(txn, node, start - base, end - base):
        if run.block:
            low, high = max(base + offset, start), min(base + offset + run.length, end)
            if found and found[-1][1] == low:
                low = found.pop()[0]
            found.append((low, high))
    return found, end


def load_leaves_ahead(txn: Transaction, node: MapNode, offset: int, limit: int) -> None:
    """Load the leaf that holds `offset`, and those after it that lie in the same group."""
    if not node.height:
        return
    offsets = _offsets(node)
    index = min(bisect_right(offsets, offset), len(node.entries)) - 1
    child = node.entries[index]
    if node.height > 1:
        load_leaves_ahead(txn, load(txn, node, child), offset - offsets[index], limit)
    elif txn.absent([child.block]) or txn.was_missed(child.block):
        group = txn.superblock.blocks_of(child.block // txn.superblock.group_blocks)
        later = (entry.block for entry in node.entries[index : index + limit])
        leaves = list(takewhile(group.__contains__, later))
        txn.need(leaves)
        for number in leaves:  # Once decoded, they are safe from the data that streams past.
            txn.read(number, MapNode)


def last_leaf_bytes(txn: Transaction, node: MapNode) -> int:
    while node.height:
        node = load(txn, node, node.entries[-1])
    return node.length


def replace(txn: Transaction, inode: Inode, start: int, end: int, fill: Fill) -> list[MapNode]:
    """Put the runs from `fill` in place of the bytes from `start` to `end`, in an edited inode.

    Both ends lie between blocks, or in holes. The blocks at the edges are freed. Whole subtrees
    between them are only cut loose: they are returned, for the caller to free at leisure.
    """
    root = inode.map or MapNode(0, [])
    edit = _Edit(txn, fill, near=inode.block, appending=end == inode.size)
    set_root(txn, inode, MapNode(root.height, edit.replace(root, start, end)))
    return edit.cut_loose


def set_root(txn: Transaction, inode: Inode, root: MapNode) -> None:
    """Add or remove levels, so that the root just fits in the inode."""
    while packed_bytes(root.entries) > ROOT_ROOM:
        root = MapNode(root.height + 1, _write_nodes(txn, root, [], inode.block, pack_full=True))
    while root.height and len(root.entries) == 1:
        only = load(txn, root, root.entries[0])
        if packed_bytes(only.entries) > ROOT_ROOM:
            break
        allocator.free(txn, root.entries[0].block)
        root = MapNode(only.height, only.entries)
    inode.map = root if root.entries else None
    inode.size = root.length


@dataclass
class _Edit:
    txn: Transaction
    fill: Fill | None
    """Used once, at the first leaf that the edit reaches."""
    near: int
    appending: bool
    cut_loose: list[MapNode] = field(default_factory=list)

    def replace(self, node: MapNode, start: int, end: int) -> list[Any]:
        """The node's entries after the edit. They may be too many for one node, or none."""
        if not node.height:
            return self._replace_in_leaf(node, start, end)
        offsets = _offsets(node)
        first = min(bisect_right(offsets, start), len(node.entries)) - 1
        last = max(bisect_left(offsets, end) - 1, first)
        if between := node.entries[first + 1 : last]:
            self.cut_loose.append(MapNode(node.height, between))

        edges = sorted({first, last})
        self.txn.need([node.entries[index].block for index in edges])
        entries, before = [], 0
        for index in edges:
            child, base = load(self.txn, node, node.entries[index]), offsets[index]
            before += packed_bytes(child.entries)
            entries += self.replace(
                child, max(start - base, 0), min(end, offsets[index + 1]) - base
            )
        blocks = [node.entries[index].block for index in edges]

        # A child that has shrunk below half joins a sibling that has room for it.
        size = packed_bytes(entries)
        sibling = first - 1 if first else last + 1
        if 0 < size < min(before, NODE_ROOM // 2) and sibling < len(node.entries):
            theirs = load(self.txn, node, node.entries[sibling]).entries
            if size + packed_bytes(theirs) <= NODE_ROOM:
                entries = theirs + entries if sibling < first else entries + theirs
                blocks.append(node.entries[sibling].block)
                first, last = min(first, sibling), max(last, sibling)

        merged = MapNode(node.height - 1, entries)
        children = _write_nodes(self.txn, merged, blocks, self.near, pack_full=self.appending)
        return node.entries[:first] + children + node.entries[last + 1 :]

    def _replace_in_leaf(self, leaf: MapNode, start: int, end: int) -> list[Run]:
        offsets = _offsets(leaf)
        # The runs that the range touches, and one more on each side to join with.
        first = max(bisect_left(offsets, start) - 1, 0)
        stop = bisect_right(offsets, end)
        before, after = [], []
        for offset, run in zip(offsets[first:stop], leaf.entries[first:stop], strict=False):
            low, high = max(start - offset, 0), min(end - offset, run.length)
            if low:
                before.append(run.part(0, min(low, run.length)))
            if high < run.length:
                after.append(run.part(high, run.length))
            if run.block and low < high:
                gone = run.part(low, high)
                allocator.free(self.txn, gone.block, gone.data_blocks)
                self.near = gone.block if self.fill else self.near
        if self.fill:
            if before and before[-1].block:
                self.near = before[-1].block + before[-1].data_blocks
            before += self.fill(self.near)
            self.fill = None
        return leaf.entries[:first] + _join(before + after) + leaf.entries[stop:]


def _offsets(node: MapNode) -> list[int]:
    """Where each entry starts, and then where the last one ends."""
    return list(accumulate([entry.length for entry in node.entries], initial=0))


def _join(pieces: list[Run]) -> list[Run]:
    joined: list[Run] = []
    for run in pieces:
        if joined and _continues(joined[-1], run):
            last = joined.pop()
            joined.append(Run(last.length + run.length, last.block, last.checksums + run.checksums))
        else:
            joined.append(run)
    return joined


def _continues(left: Run, right: Run) -> bool:
    if not left.block or not right.block:
        return left.block == right.block
    adjacent = left.length == (right.block - left.block) * BLOCK_BYTES
    return adjacent and left.data_blocks + right.data_blocks <= MAX_RUN_BLOCKS


def _write_nodes(
    txn: Transaction, content: MapNode, blocks: list[int], near: int, *, pack_full: bool
) -> list[Child]:
    """Spread entries over nodes, using up `blocks` first and freeing those left over.

    New nodes lie beside their siblings, so that a reader can fetch many in one visit.
    """
    children = []
    for entries in _split(content.entries, pack_full):
        node = MapNode(content.height, entries)
        if blocks:
            number = blocks.pop(0)
            txn.edit(number, MapNode).entries = entries
        else:
            number = allocator.place(txn, near, node)
        near = number
        children.append(Child(node.length, number, node.data_blocks))
    for number in blocks:
        allocator.free(txn, number)
    return children


def _split(entries: Sequence[Run | Child], pack_full: bool) -> list[list[Run | Child]]:
    """A growing file leaves full nodes behind it. An edit in the middle leaves room for more."""
    total = packed_bytes(entries)
    if total <= NODE_ROOM:
        return [list(entries)] if entries else []
    share = total // -(-total // NODE_ROOM)
    limit = NODE_ROOM if pack_full else min(share + _LARGEST_ENTRY, NODE_ROOM)
    nodes: list[list[Run | Child]] = [[]]
    size = 0
    for entry in entries:
        size += entry.packed_bytes
        if size > limit:
            nodes.append([])
            size = entry.packed_bytes
        nodes[-1].append(entry)
    return nodes
