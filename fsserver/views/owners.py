"""Finds out whose blocks are whose, and what their owners are called.

Nothing on the disk points from a block to its inode, or from an inode to its name, so both take a
walk. Neither walk keeps more than it was asked for.
"""

import stat
from collections.abc import AsyncIterator, Collection
from contextlib import suppress
from functools import partial

from fsserver.format.directory import entry_inode, entry_type
from fsserver.format.inode import Inode
from fsserver.format.slices import SLICES_PER_BLOCK
from fsserver.jobs.sweep import step, sweep
from fsserver.storage.store import Store
from fsserver.storage.transaction import Transaction
from fsserver.structures import inodes
from fsserver.views.pieces import Piece, direct_pieces, has_nodes, stretches
from protocol.errors import printable
from protocol.fs import MAX_PATH_BYTES
from protocol.snapshots import DIRECTORY

Named = list[tuple[bytes, int]]
"""Paths, each with its inode's number."""


class OwnerSearch:
    def __init__(self, store: Store, snapshot: int = 0) -> None:
        """It searches the snapshot with that id, or else the live tree."""
        self.snapshot = snapshot
        self._store = store
        self._named_blocks: set[int] | None = None

    async def pieces(self, near: int = 0) -> AsyncIterator[list[Piece]]:
        """All that is allocated, in batches. Each is true at the moment when it is yielded."""
        async for swept in sweep(self._store, near, self._inode_blocks_by_name, self.snapshot):
            batch = [Piece("inodes", 0, number, damage=swept.damage) for number in swept.blocks]
            shallow = (inode for inode in swept.inodes if not has_nodes(inode))
            yield batch + [piece for inode in shallow for piece in direct_pieces(inode)]
            for inode in filter(has_nodes, swept.inodes):
                async for stretch in stretches(self._store, inode, self.snapshot):
                    yield stretch.pieces

    async def paths(self, numbers: Collection[int]) -> dict[int, str]:
        """A path for each of these inodes that has one."""
        found: dict[int, str] = {}
        await self._name(set(numbers), found)
        if unnamed := set(numbers) - found.keys():
            holders: dict[int, int] = {}
            async for swept in sweep(self._store, snapshot=self.snapshot):
                holders |= {i.xattrs: i.number for i in swept.inodes if i.xattrs in unnamed}
            await self._name(set(holders.values()) - found.keys(), found)
            for holder, owner in holders.items():
                found[holder] = f"{found.get(owner, f'inode {owner}')} (extended attributes)"
        return found

    async def names(self) -> AsyncIterator[Named]:
        """Every name that can be reached, a leaf at a time."""
        superblock = self._store.superblock
        tops = b"", b"(passwords)"
        if snapshot := self._store.snapshots.by_id.get(self.snapshot):
            tops = b"/%b/%b" % (DIRECTORY, snapshot.name), b"(passwords of %b)" % snapshot.name
        numbers = superblock.root_inode, superblock.passwords_inode
        for top, number in zip(tops, numbers, strict=True):
            yield [(top or b"/", number)]
            walks = [self._entries(top, number, number)]
            while walks:
                if (found := await anext(walks[-1], None)) is None:
                    walks.pop()
                elif isinstance(found, list):
                    yield found
                else:
                    walks.append(self._entries(*found))

    async def _entries(
        self, path: bytes, number: int, parent: int
    ) -> AsyncIterator[Named | tuple[bytes, int, int]]:
        """A directory's names, and after each leaf the subdirectories to walk from there."""
        directory = None
        with suppress(OSError):
            directory = await step(self._store, partial(_directory, number, parent), self.snapshot)
        if directory is None:
            return
        path = path[-MAX_PATH_BYTES:]
        async for _, entries in stretches(self._store, directory, self.snapshot):
            yield [(path + b"/" + name, entry_inode(value)) for name, value in entries]
            for name, value in entries:
                if entry_type(value) == stat.S_IFDIR and entry_inode(value) != number:
                    yield path + b"/" + name, entry_inode(value), number

    async def _name(self, wanted: set[int], found: dict[int, str]) -> None:
        if not wanted:
            return
        async for named in self.names():
            for path, number in named:
                if number in wanted:
                    wanted.remove(number)
                    found[number] = printable(path)
            if not wanted:
                return

    async def _inode_blocks_by_name(self, group: int) -> list[int]:
        """Stands in for a bitmap that cannot be read."""
        if self._named_blocks is None:
            self._named_blocks = {
                number // SLICES_PER_BLOCK async for named in self.names() for _, number in named
            }
        return sorted(self._named_blocks.intersection(self._store.superblock.blocks_of(group)))


def _directory(number: int, parent: int, txn: Transaction) -> Inode | None:
    """Insisting on the parent keeps the walk out of loops, and out of reused inodes."""
    if txn.no_longer_holds_inodes(number // SLICES_PER_BLOCK):
        return None
    inode = inodes.load(txn, number)
    return inode if inode.is_directory and inode.parent_or_device == parent else None
