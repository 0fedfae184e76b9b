"""Looking at the volume without leaving a trace: nothing is read, cached, counted or reordered.

An ordinary transaction would do all four. So a peek runs in a scratch store, which borrows from the
real store's memory each block that it misses, and gives up if the block is not there.
"""

from collections.abc import Callable
from typing import TypeVar

from fsserver.format.directory import DirectoryNode
from fsserver.format.filemap import MapNode
from fsserver.format.inode import Inode
from fsserver.storage.cache import Value
from fsserver.storage.journal import Journal
from fsserver.storage.stalls import Miss
from fsserver.storage.store import Settings, Store
from fsserver.storage.transaction import Transaction

T = TypeVar("T")

MAX_BORROWED_BLOCKS = 1280
"""Enough for a page of a listing whose inodes all lie apart."""


class NotInMemory(Exception):
    """A peek needs a block from the disk, or more blocks than it may borrow."""


def in_memory(store: Store, number: int) -> Value | None:
    return store.cache.peek(number) or store.committer.find(number)


class Peek:
    """With no `await` between two runs, both see the volume at the same moment."""

    def __init__(self, store: Store) -> None:
        journal, roomy = Journal(store.disk, store.superblock), 2 * MAX_BORROWED_BLOCKS
        self.scratch = Store(store.disk, store.superblock, journal, Settings(cache_blocks=roomy))
        self.scratch.tables = dict(store.tables)
        self.scratch.former_inode_blocks = store.former_inode_blocks
        self.scratch.snapshots = store.snapshots
        self._store = store

    def run(self, operation: Callable[[Transaction], T]) -> T:
        """The operation must only read."""
        while True:
            try:
                return operation(Transaction(self.scratch, set()))
            except Miss as miss:
                self._borrow(miss.numbers)

    def borrow_nodes(self, inode: Inode) -> None:
        """Afterwards the scratch store can walk all of this file's tree."""
        pending = [inode.start] if inode.is_directory and inode.start else []
        if inode.map and inode.map.height:
            pending = [child.block for child in inode.map.entries]
        visited = set()
        while pending:
            if (number := pending.pop()) in visited:
                continue  # Only a damaged tree leads to a node twice.
            visited.add(number)
            self._borrow([number])
            txn = Transaction(self.scratch, set())
            if inode.is_directory:
                branch = txn.read(number, DirectoryNode)
                pending += branch.values if branch.height else []
            elif (node := txn.read(number, MapNode)).height:
                pending += [child.block for child in node.entries]

    def _borrow(self, numbers: list[int]) -> None:
        for number in numbers:
            value = in_memory(self._store, number)
            if value is None or len(self.scratch.cache) >= MAX_BORROWED_BLOCKS:
                raise NotInMemory
            self.scratch.cache.update({number: value})
