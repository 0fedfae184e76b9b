"""A directory is a B+tree from names to inodes. Its inode holds the root, and the count of names.

Functions that change a directory take an inode from `inodes.edit`.
"""

from typing import Final

from fsserver.format.directory import DirectoryNode
from fsserver.format.inode import Inode
from fsserver.storage.transaction import Transaction
from fsserver.structures import allocator
from fsserver.structures.btree import BTrees

_TREES: Final = BTrees(DirectoryNode, allocator.place, allocator.free)


def lookup(txn: Transaction, directory: Inode, name: bytes) -> int | None:
    """The entry's value: see `entry_inode` and `entry_type`."""
    return _TREES.lookup(txn, directory.start, name)


def page(txn: Transaction, directory: Inode, after: bytes, limit: int) -> list[tuple[bytes, int]]:
    """Up to `limit` names and values, in order, from the first name beyond `after`."""
    if directory.start and txn.find_copy is None:
        txn.need([directory.start])  # Unlike a lookup's, this miss may be part of a scan.
    return _TREES.page(txn, directory.start, after, limit)


def insert(txn: Transaction, directory: Inode, name: bytes, value: int) -> None:
    """Add a name that is not there."""
    directory.size += 1
    directory.start = _TREES.insert(txn, directory.start, directory.block, name, value)


def repoint(txn: Transaction, directory: Inode, name: bytes, value: int) -> None:
    """Give a name that is there a new value."""
    _TREES.repoint(txn, directory.start, name, value)


def remove(txn: Transaction, directory: Inode, name: bytes) -> None:
    """Remove a name that is there."""
    directory.size = max(directory.size - 1, 0)
    directory.start = _TREES.remove(txn, directory.start, name)
