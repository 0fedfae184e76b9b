"""Reads the B+tree of a directory around whatever is damaged in it, and builds a new one.

The leaves hold everything. The nodes above them can always be made again.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

from fsserver.format.directory import (
    ENTRY_OVERHEAD,
    NODE_ROOM,
    DirectoryNode,
    TreeNode,
    entry_inode,
)
from fsserver.format.errors import Damaged
from fsserver.offline.reader import Reader

Entry = tuple[bytes, int]
"""A name and its value."""


class Leaf(NamedTuple):
    first: bytes
    last: bytes
    block: int
    entries: int


@dataclass(slots=True)
class Tree:
    leaves: list[Leaf] = field(default_factory=list)
    """In order of name."""
    inner: list[int] = field(default_factory=list)
    damage: list[Damaged] = field(default_factory=list)
    """One for each node that was left out."""

    @property
    def entries(self) -> int:
        return sum([leaf.entries for leaf in self.leaves])

    @property
    def blocks(self) -> list[int]:
        return self.inner + [leaf.block for leaf in self.leaves]


def read_tree(
    reader: Reader,
    root: int,
    objection: Callable[[int], str | None],
    kind: type[TreeNode] = DirectoryNode,
) -> Tree:
    """`objection` says why a whole node cannot be part of it, if there is a reason."""
    tree, seen = Tree(), set()

    def descend(number: int, height: int | None, low: bytes, high: bytes | None) -> None:
        try:
            node = reader.decode(number, kind)
            first = node.names[1:2] if node.height else node.names
            in_range = (not first or first[0] >= low) and (high is None or node.names[-1] < high)
            if height not in (None, node.height) or not in_range or number in seen:
                raise Damaged(number, "it does not belong where its parent has it")
            if cause := objection(number):
                raise Damaged(number, cause)
        except Damaged as damage:
            tree.damage.append(damage.with_traceback(None))
            return
        seen.add(number)
        if not node.height:
            tree.leaves.append(Leaf(node.names[0], node.names[-1], number, len(node.names)))
            return
        tree.inner.append(number)
        for name, child, end in zip(node.names, node.values, [*node.names[1:], high], strict=True):
            descend(child, node.height - 1, name or low, end)

    if root:
        descend(root, None, b"", None)
    return tree


def entries_in(reader: Reader, leaf: int, kind: type[TreeNode] = DirectoryNode) -> list[Entry]:
    node = reader.decode(leaf, kind)
    return list(zip(node.names, node.values, strict=True))


def all_entries(reader: Reader, tree: Tree) -> Iterator[Entry]:
    for leaf in tree.leaves:
        yield from entries_in(reader, leaf.block)


def named_inodes(reader: Reader, tree: Tree) -> Iterator[int]:
    return (entry_inode(value) for _, value in all_entries(reader, tree))


def overlap(leaves: Iterable[Leaf]) -> bool:
    return any(left.last >= right.first for left, right in pairwise(sorted(leaves)))


def pack_nodes(
    height: int, entries: list[Entry], kind: type[TreeNode] = DirectoryNode
) -> list[tuple[bytes, TreeNode]]:
    """As few nodes as hold these entries, each with the first name that belongs to it."""
    nodes: list[tuple[bytes, TreeNode]] = []
    for name, value in entries:
        if not nodes or nodes[-1][1].packed_bytes + len(name) + ENTRY_OVERHEAD > NODE_ROOM:
            nodes.append((name, kind.of(height, [b"" if height else name], [value])))
        else:
            nodes[-1][1].insert(len(nodes[-1][1].names), name, value)
    return nodes


def build_above(
    leaves: list[Leaf], place: Callable[[TreeNode], int], kind: type[TreeNode] = DirectoryNode
) -> int:
    """Make the nodes above these leaves, and return the root, or 0 if there are none."""
    level = [(b"", leaf.block) for leaf in leaves[:1]]
    level += [(_divider(left.last, right.first), right.block) for left, right in pairwise(leaves)]
    height = 0
    while len(level) > 1:
        height += 1
        level = [(name, place(node)) for name, node in pack_nodes(height, level, kind)]
    return level[0][1] if level else 0


def _divider(below: bytes, name: bytes) -> bytes:
    """The shortest that will do, so that the new nodes take no more room than the old ones."""
    return next(name[:end] for end in range(1, len(name) + 1) if name[:end] > below)
