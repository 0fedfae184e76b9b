"""Directories as B+trees. Inserting may split one path of nodes; removing never allocates.

An empty directory has no nodes, and no node is empty. Functions that change a directory take an
inode from `inodes.edit`.
"""

from bisect import bisect_left, bisect_right
from itertools import accumulate
from typing import NamedTuple

from fsserver.format.directory import ENTRY_OVERHEAD, NODE_ROOM, DirectoryNode
from fsserver.format.errors import Damaged
from fsserver.format.inode import Inode
from fsserver.storage.transaction import Transaction
from fsserver.structures import allocator

_SIBLINGS_AHEAD = 16


class _Step(NamedTuple):
    number: int
    node: DirectoryNode
    position: int
    """The child that was taken or, in the leaf, where the name is or would be."""


def lookup(txn: Transaction, directory: Inode, name: bytes) -> int | None:
    """The entry's value: see `entry_inode` and `entry_type`."""
    if not directory.start:
        return None
    node = txn.read(directory.start, DirectoryNode)
    while node.height:
        node = _child(txn, node, bisect_right(node.names, name) - 1)
    position = bisect_left(node.names, name)
    found = position < len(node.names) and node.names[position] == name
    return node.values[position] if found else None


def page(txn: Transaction, directory: Inode, after: bytes, limit: int) -> list[tuple[bytes, int]]:
    """Up to `limit` names and values, in order, from the first name beyond `after`."""
    entries: list[tuple[bytes, int]] = []

    def collect(node: DirectoryNode) -> None:
        first = bisect_right(node.names, after)
        if not node.height:
            stop = first + limit - len(entries)
            entries.extend(zip(node.names[first:stop], node.values[first:stop], strict=True))
            return
        for position in range(first - 1, len(node.names)):
            if len(entries) == limit:
                break
            if node.height == 1 and (position - first + 1) % _SIBLINGS_AHEAD == 0:
                txn.need(node.values[position : position + min(_SIBLINGS_AHEAD, limit)])
            collect(_child(txn, node, position))

    if directory.start:
        collect(txn.read(directory.start, DirectoryNode))
    return entries


def insert(txn: Transaction, directory: Inode, name: bytes, value: int) -> None:
    """Add a name that is not there."""
    directory.size += 1
    if not directory.start:
        directory.start = allocator.place(
            txn, directory.block, DirectoryNode.of(0, [name], [value])
        )
        return
    for number, seen, position in reversed(_descend(txn, directory, name)):
        node = txn.edit(number, DirectoryNode)
        position += bool(seen.height)  # A new child goes after the one that split.
        node.insert(position, name, value)
        if node.packed_bytes <= NODE_ROOM:
            return
        name, right = _split(node, at_end=position == len(node.names) - 1)
        value = allocator.place(txn, number, right)
    root = DirectoryNode.of(node.height + 1, [b"", name], [directory.start, value])
    directory.start = allocator.place(txn, directory.block, root)


def repoint(txn: Transaction, directory: Inode, name: bytes, value: int) -> None:
    """Give a name that is there a new value."""
    number, _, position = _descend(txn, directory, name)[-1]
    txn.edit(number, DirectoryNode).values[position] = value


def remove(txn: Transaction, directory: Inode, name: bytes) -> None:
    """Remove a name that is there."""
    directory.size = max(directory.size - 1, 0)
    *ancestors, (number, _, position) = _descend(txn, directory, name)
    node = txn.edit(number, DirectoryNode)
    node.delete(position)
    while ancestors and node.packed_bytes < NODE_ROOM // 4:
        number, parent, position = ancestors.pop()
        gone = _merge(txn, parent, position) if node.names else position
        if gone is None:
            break
        allocator.free(txn, parent.values[gone])
        node = txn.edit(number, DirectoryNode)
        node.delete(gone)

    while directory.start:
        root = txn.read(directory.start, DirectoryNode)
        if len(root.names) > bool(root.height):
            break
        allocator.free(txn, directory.start)
        directory.start = root.values[0] if root.names else 0


def _child(txn: Transaction, parent: DirectoryNode, position: int) -> DirectoryNode:
    child = txn.read(parent.values[position], DirectoryNode)
    if child.height != parent.height - 1:
        raise Damaged(parent.values[position], "it is not at the height that its parent implies")
    return child


def _descend(txn: Transaction, directory: Inode, name: bytes) -> list[_Step]:
    number, node = directory.start, txn.read(directory.start, DirectoryNode)
    path = []
    while node.height:
        position = bisect_right(node.names, name) - 1
        path.append(_Step(number, node, position))
        number, node = node.values[position], _child(txn, node, position)
    path.append(_Step(number, node, bisect_left(node.names, name)))
    return path


def _split(node: DirectoryNode, *, at_end: bool) -> tuple[bytes, DirectoryNode]:
    """Move the upper part to a new node, and return the name that divides them.

    Names that come in order leave the lower part nearly full.
    """
    ends = list(accumulate(len(name) + ENTRY_OVERHEAD for name in node.names))
    middle = bisect_left(ends, NODE_ROOM * 7 // 8 if at_end else NODE_ROOM // 2)
    names, values = node.names[middle:], node.values[middle:]
    del node.names[middle:], node.values[middle:]
    node.packed_bytes = ends[middle - 1]
    if node.height:
        divider, names[0] = names[0], b""
    else:  # The shortest that will do, so that long names do not make the tree taller.
        prefixes = (names[0][: length + 1] for length in range(len(names[0])))
        divider = next(prefix for prefix in prefixes if prefix > node.names[-1])
    return divider, DirectoryNode.of(node.height, names, values)


def _merge(txn: Transaction, parent: DirectoryNode, position: int) -> int | None:
    """Pour a child and its neighbour into one, if they fit. Returns the emptied one's position."""
    upper = position or 1
    if upper == len(parent.names):
        return None
    left, right = _child(txn, parent, upper - 1), _child(txn, parent, upper)
    names = [parent.names[upper], *right.names[1:]] if right.height else right.names
    merged = DirectoryNode.of(left.height, left.names + names, left.values + right.values)
    if merged.packed_bytes > NODE_ROOM:
        return None
    txn.put(parent.values[upper - 1], merged)
    return upper
