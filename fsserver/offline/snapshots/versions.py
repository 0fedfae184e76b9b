"""Checks each older version of a block once, however many snapshots see it.

It finds two sorts of fault. A block that fails its checksum gives EIO to whoever reads it, so its
snapshots are only *damaged*. But if whole blocks disagree with one another, some block is not the
version that the snapshot had, and could show it another file's bytes. Those snapshots are *unsafe*.
"""

import stat
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple, TypeVar
from zlib import crc32

from fsserver.format.block import Block
from fsserver.format.directory import DirectoryNode, entry_inode, entry_type
from fsserver.format.errors import Damaged
from fsserver.format.filemap import MapNode, Run
from fsserver.format.groups import GroupTable
from fsserver.format.inode import Inode, InodeBlock
from fsserver.format.slices import SLICES_PER_BLOCK, SlicedBlock
from fsserver.format.snapshots import Copy, decode_copy
from fsserver.offline.model import MAY_BE_OLD, Model, wrong_size
from fsserver.offline.snapshots.index import Index
from fsserver.offline.snapshots.usage import Usage, both, union

B = TypeVar("B", bound=Block)

_CACHED_COPIES = 256


class Fault(NamedTuple):
    snapshots: range
    cause: str
    inode: int = 0
    is_unsafe: bool = False


class Versions:
    def __init__(
        self, model: Model, index: Index, usage: Usage, is_intact: Callable[[int], bool]
    ) -> None:
        """`is_intact` says whether the check of the live tree has found a block right."""
        self._model, self._index, self._usage = model, index, usage
        self._is_intact = is_intact
        self._read_data = self._live_too = False
        self._visited: set[int] = set()
        self._waiting: list[tuple[int, type[Block], range, int]] = []
        self._copy = lru_cache(_CACHED_COPIES)(self._decode_copy)
        self._faults: dict[tuple[range, str], Fault] = {}

    def check(self, *, read_data: bool, live_too: bool) -> list[Fault]:
        """`live_too` is for a volume with damage, where no block can be taken on trust."""
        self._read_data, self._live_too = read_data, live_too
        superblock, usage = self._model.superblock, self._usage
        for done, (group, views) in enumerate(usage.views.items()):
            self._model.progress("checking snapshots", done, len(usage.views))
            for at in union([view.inodes for view in views]).search(1):
                number = group * superblock.group_blocks + at
                if live_too or number in self._index.copies or not self._is_intact(number):
                    self._waiting.append((number, InodeBlock, usage.users(number), 0))
            while self._waiting:
                self._visit(*self._waiting.pop())
        for users, copy in usage.needed_copies():
            if copy.place in self._index.damaged and copy.place not in self._visited:
                self._note(users, self._index.damaged[copy.place])
            elif copy.home == superblock.table_block(superblock.zone_of(copy.home)):
                try:
                    self._read(copy.home, copy, GroupTable)
                except Damaged as damage:
                    self._note(users, damage)
        return list(self._faults.values())

    def read_as(self, position: int, home: int, kind: type[B]) -> B:
        _, copy = next(self._usage.versions(home, range(position, position + 1)))
        return self._read(home, copy, kind)

    def _visit(self, home: int, kind: type[Block], among: range, inode: int) -> None:
        for seen_by, copy in self._usage.versions(home, among):
            place = copy.place if copy else home
            is_intact = not copy and self._is_intact(home)
            if place in self._visited or (is_intact and not self._live_too):
                continue
            self._visited.add(place)
            users = both(seen_by, self._usage.users(home))
            try:
                block = self._read(home, copy, kind)
            except Damaged as damage:
                self._note(users, damage, inode)
                continue
            if isinstance(block, InodeBlock):
                for each in block.inodes():
                    self._check_inode(each, users)
            elif isinstance(block, MapNode):
                self._check_map(block, users, inode)
            elif isinstance(block, DirectoryNode):
                self._check_directory_node(block, users, inode)

    def _check_inode(self, inode: Inode, users: range) -> None:
        number = inode.number
        if inode.xattrs and inode.links:
            self._check_name(inode.xattrs, stat.S_IFREG, users, number)
        if inode.map:
            self._check_map(inode.map, users, number)
        elif inode.is_directory:
            if inode.start and self._follow(inode.start, DirectoryNode, users, number):
                self._check_size(inode, users)
        elif inode.size and self._points_at(inode.start // SLICES_PER_BLOCK, 1, users, number):
            self._check_slices(inode, users)

    def _check_size(self, directory: Inode, users: range) -> None:
        """Only where one leaf is the whole directory, so that it costs little."""
        for position in {users[0], users[-1]}:
            with suppress(Damaged):
                node = self.read_as(position, directory.start, DirectoryNode)
                if not node.height and len(node.names) != directory.size:
                    cause = wrong_size(len(node.names), directory.size)
                    self._note_unsafe(users, cause, directory.number)

    def _check_slices(self, inode: Inode, users: range) -> None:
        home, first = divmod(inode.start, SLICES_PER_BLOCK)
        for seen_by, copy in self._usage.versions(home, users):
            try:
                data = self._read(home, copy, SlicedBlock).read(first, inode.size)
                if not inode.vouches_for(data):
                    raise Damaged(copy.place if copy else home, "a small file's checksum is wrong")
            except Damaged as damage:
                self._note(both(seen_by, users), damage, inode.number)

    def _check_map(self, node: MapNode, users: range, inode: int) -> None:
        for entry in node.entries:
            if not isinstance(entry, Run):
                self._follow(entry.block, MapNode, users, inode)
            elif entry.block and self._points_at(entry.block, entry.data_blocks, users, inode):
                self._check_data(entry, users, inode)

    def _check_data(self, run: Run, users: range, inode: int) -> None:
        reader, known = self._model.reader, self._model.checked_runs
        if not self._read_data or known.get(run.block) == hash(run):
            return
        for at, data in enumerate(reader.read_many(run.block, run.data_blocks)):
            if crc32(data).to_bytes(4, "little") != run.checksums[4 * at : 4 * at + 4]:
                cause = reader.unreadable.get(run.block + at, "wrong checksum")
                self._note(users, Damaged(run.block + at, cause), inode)
                return
        known[run.block] = hash(run)

    def _check_directory_node(self, node: DirectoryNode, users: range, directory: int) -> None:
        for value in node.values:
            if node.height:
                self._follow(value, DirectoryNode, users, directory)
            else:
                self._check_name(entry_inode(value), entry_type(value), users, directory)

    def _check_name(self, number: int, kind: int, users: range, holder: int) -> None:
        """The inode must be there, for the first of them and for the last."""
        home, slot = divmod(number, SLICES_PER_BLOCK)
        if not self._usage.all_use(users, home, inodes=True):
            self._note_unsafe(users, f"inode {number} is in none of its inode blocks", holder)
            return
        for position in {users[0], users[-1]}:
            with suppress(Damaged):
                inode = self.read_as(position, home, InodeBlock).slots[slot]
                if not inode or inode.type != kind or not inode.links:
                    self._note_unsafe(users, f"inode {number} is not the file it names", holder)

    def _follow(self, number: int, kind: type[Block], users: range, inode: int) -> bool:
        if is_used := self._points_at(number, 1, users, inode):
            self._waiting.append((number, kind, users, inode))
        return is_used

    def _points_at(self, first: int, count: int, users: range, inode: int) -> bool:
        if not (is_used := self._usage.all_use(users, first, count)):
            self._note_unsafe(
                users, f"block {first} is in use, but its bitmap calls it free", inode
            )
        return is_used

    def _read(self, home: int, copy: Copy | None, kind: type[B]) -> B:
        if not copy:
            if self._model.doubts.calls_old(home):
                raise Damaged(home, MAY_BE_OLD)
            return self._model.reader.decode(home, kind)
        if damage := self._index.damaged.get(copy.place):
            raise Damaged(copy.place, damage.cause)
        block = self._copy(copy)
        if not isinstance(block, kind):
            raise Damaged(copy.place, f"it is not a copy of a block of kind {kind.KIND.decode()}")
        return block

    def _decode_copy(self, copy: Copy) -> Block:
        reader = self._model.reader
        raw = reader.read(copy.place)
        return decode_copy(raw, reader.superblock.volume_id, copy.home, copy.place)

    def _note(self, users: range, damage: Damaged, inode: int = 0) -> None:
        cause = str(damage.strerror)
        self._faults.setdefault((users, cause), Fault(users, cause, inode))

    def _note_unsafe(self, users: range, cause: str, inode: int) -> None:
        self._faults[users, cause] = Fault(users, cause, inode, is_unsafe=True)
