"""B+trees from names to numbers. Inserting may split one path of nodes; removing never allocates.

A tree is known by the block of its root. An empty one has no nodes, and its root is 0. No node is
empty.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Callable
from itertools import accumulate
from typing import Final

from fsserver.format.block import Block
from fsserver.format.directory import ENTRY_OVERHEAD, NODE_ROOM, TreeNode
from fsserver.format.errors import Damaged
from fsserver.storage.transaction import Transaction

_SIBLINGS_AHEAD: Final = 16

_Step = tuple[int, TreeNode, int]
"""A node's block, the node, and the child that was taken or, in the leaf, where the name is or
would be."""


class BTrees:
    """All the trees of one kind."""

    def __init__(
        self,
        kind: type[TreeNode],
        place: Callable[[Transaction, int, Block], int],
        free: Callable[[Transaction, int], None],
    ) -> None:
        """`place` finds a home for a new node near a block, and `free` gives one up."""
        self._kind = kind
        self._place = place
        self._free = free

    def lookup(self, txn: Transaction, root: int, name: bytes) -> int | None:
        if not root:
            return None
        node = txn.read(root, self._kind)
        while node.height:
            node = self._child(txn, node, bisect_right(node.names, name) - 1)
        position = bisect_left(node.names, name)
        found = position < len(node.names) and node.names[position] == name
        return node.values[position] if found else None

    def page(
        self, txn: Transaction, root: int, after: bytes, limit: int
    ) -> list[tuple[bytes, int]]:
        """Up to `limit` names and values, in order, from the first name beyond `after`."""
        entries: list[tuple[bytes, int]] = []

        def collect(node: TreeNode) -> None:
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
                collect(self._child(txn, node, position))

        if root:
            collect(txn.read(root, self._kind))
        return entries

    def insert(self, txn: Transaction, root: int, near: int, name: bytes, value: int) -> int:
        """Add a name that is not there. Returns the root. A new one goes `near` a block."""
        if not root:
            return self._place(txn, near, self._kind.of(0, [name], [value]))
        for number, seen, position in reversed(self._descend(txn, root, name)):
            node = txn.edit(number, self._kind)
            position += bool(seen.height)  # A new child goes after the one that split.
            node.insert(position, name, value)
            if node.packed_bytes <= NODE_ROOM:
                return root
            name, right = _split(node, at_end=position == len(node.names) - 1)
            value = self._place(txn, number, right)
        return self._place(txn, near, self._kind.of(node.height + 1, [b"", name], [root, value]))

    def repoint(self, txn: Transaction, root: int, name: bytes, value: int) -> None:
        """Give a name that is there a new value."""
        number, _, position = self._descend(txn, root, name)[-1]
        txn.edit(number, self._kind).values[position] = value

    def remove(self, txn: Transaction, root: int, name: bytes) -> int:
        """Remove a name that is there. Returns the root."""
        *ancestors, (number, _, position) = self._descend(txn, root, name)
        node = txn.edit(number, self._kind)
        node.delete(position)
        while ancestors and node.packed_bytes < NODE_ROOM // 4:
            number, parent, position = ancestors.pop()
            gone = self._merge(txn, parent, position) if node.names else position
            if gone is None:
                break
            self._free(txn, parent.values[gone])
            node = txn.edit(number, self._kind)
            node.delete(gone)

        while root:
            top = txn.read(root, self._kind)
            if len(top.names) > bool(top.height):
                break
            self._free(txn, root)
            root = top.values[0] if top.names else 0
        return root

    def _child(self, txn: Transaction, parent: TreeNode, position: int) -> TreeNode:
        number = parent.values[position]
        child = txn.read(number, self._kind)
        if child.height != parent.height - 1:
            raise Damaged(number, "it is not at the height that its parent implies")
        return child

    def _descend(self, txn: Transaction, root: int, name: bytes) -> list[_Step]:
        number, node = root, txn.read(root, self._kind)
        path = []
        while node.height:
            position = bisect_right(node.names, name) - 1
            path.append((number, node, position))
            number, node = node.values[position], self._child(txn, node, position)
        path.append((number, node, bisect_left(node.names, name)))
        return path

    def _merge(self, txn: Transaction, parent: TreeNode, position: int) -> int | None:
        """Pour a child and its neighbour into one, if they fit. Returns which of them is empty."""
        upper = position or 1
        if upper == len(parent.names):
            return None
        left, right = self._child(txn, parent, upper - 1), self._child(txn, parent, upper)
        names = [parent.names[upper], *right.names[1:]] if right.height else right.names
        merged = self._kind.of(left.height, left.names + names, left.values + right.values)
        if merged.packed_bytes > NODE_ROOM:
            return None
        txn.put(parent.values[upper - 1], merged)
        return upper


def _split(node: TreeNode, *, at_end: bool) -> tuple[bytes, TreeNode]:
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
    return divider, type(node).of(node.height, names, values)
