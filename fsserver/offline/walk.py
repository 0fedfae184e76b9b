"""Finds the inode blocks and the directories, and counts the names of every inode.

Directories claim their nodes in order of how far they are believed, so that an older version of one
never takes a node from the directory that has it now.
"""

import heapq
import stat
from typing import NamedTuple

from fsserver.format.directory import entry_inode, entry_type
from fsserver.format.errors import Damaged
from fsserver.format.inode import INTERNAL, Inode, InodeBlock
from fsserver.format.slices import SLICES_PER_BLOCK
from fsserver.offline.inodes import kind_of, salvage
from fsserver.offline.model import Directory, Model
from fsserver.offline.trees import Tree, entries_in, read_tree
from fsserver.storage.label import system_inodes
from protocol.errors import printable


class Clash(NamedTuple):
    """An entry and its inode disagree, though both blocks are whole. One is an older version."""

    directory: Directory
    leaf: int
    name: bytes
    inode: int
    cause: str
    is_for_another: bool = False
    """The slot is free, or holds another kind of inode."""


class Walk:
    def __init__(self, model: Model) -> None:
        self._model = model
        self._waiting: list[tuple[bool, bool, int, int, Tree]] = []
        self.clashes: list[Clash] = []
        self.contradicted: set[int] = set()
        """The groups whose bitmaps leave out a block that the tree leads to."""

    def find_inode_blocks(self) -> None:
        model, stored = self._model, self._model.stored
        self._load_system_block()
        listed = list(stored.inode_blocks())
        for done, number in enumerate(listed):
            model.progress("reading inodes", done, len(listed))
            self._load(number, is_stray=not stored.is_sound_at(number))
        groups = stored.unsound | (stored.bitmaps.keys() if model.doubts.scan_everywhere else set())
        for done, group in enumerate(sorted(groups)):
            model.progress("scanning for inodes", done, len(groups))
            for number in model.scan(group, InodeBlock):
                self._load(number, is_stray=True)

    def run(self) -> None:
        """Take in every directory that is waiting, and those that their entries lead to."""
        model = self._model
        while self._waiting:
            done = len(model.directories)
            model.progress("reading directories", done, done + len(self._waiting))
            *_, number, tree = heapq.heappop(self._waiting)
            if number in model.directories or not stat.S_ISDIR(model.inodes.kind(number)):
                continue
            inode = model.inodes[number]
            if any(map(model.space.is_claimed, tree.blocks)):
                tree = self.read_tree(inode.start)
            directory = model.directories[number] = Directory(number, tree, inode.size)
            self.take(directory, tree)

    def queue_directories(self, block: int) -> None:
        inodes = self._model.inodes
        for inode in inodes.block(block).inodes():
            if inode.is_directory:
                tree = self.read_tree(inode.start)
                is_odd = bool(tree.damage) or tree.entries != inode.size
                rank = (block in inodes.unproved, is_odd, -inode.ctime_ns, inode.number)
                heapq.heappush(self._waiting, (*rank, tree))

    def read_tree(self, root: int) -> Tree:
        return read_tree(self._model.reader, root, self._objection)

    def take(self, directory: Directory, tree: Tree) -> None:
        """Claim these nodes for the directory, and count the names in them."""
        model = self._model
        is_stray = model.inodes.is_stray(directory.number)
        for number in tree.blocks:
            model.space.claim(number)
            if model.calls_free(number) and directory.is_complete and not is_stray:
                self.contradicted.add(number // model.superblock.group_blocks)
        for damage in tree.damage:
            model.problems.append((directory.number, f"{{}}: {damage.strerror}"))
            model.space.last_resort.add(damage.block)
            model.loose_leaves.append((directory.number, damage.block))
        flag = model.inodes.kind(directory.number) & INTERNAL
        for leaf in tree.leaves:
            for name, value in entries_in(model.reader, leaf.block):
                number, kind = entry_inode(value), entry_type(value) | flag
                if is_stray:
                    self._enter_if_free(directory, name, number, kind)
                else:
                    self._enter(directory, leaf.block, name, number, kind)

    def vouch_for(self, block: int) -> None:
        """Something that is in use points at this block, so it is no stray."""
        inodes = self._model.inodes
        if block in inodes.strays:
            inodes.strays.remove(block)
            self.queue_directories(block)
        elif not self._load(block, is_stray=False):
            return
        stored = self._model.stored
        if stored.is_sound_at(block) and not stored.tags_as_inodes(block):
            self.contradicted.add(block // self._model.superblock.group_blocks)

    def _objection(self, node: int) -> str | None:
        model = self._model
        if model.space.is_claimed(node):
            return "it is used twice"
        return model.doubts.leaves.get(node)

    def _load_system_block(self) -> None:
        model = self._model
        blanks = system_inodes(model.superblock)
        self._load(blanks[0].block, is_stray=False)
        if blanks[0].block in model.inodes.unproved:
            model.space.claim(blanks[0].block)
        for blank in blanks:
            number = blank.number
            if model.inodes.kind(number) != kind_of(blank) or model.inodes[number].generation:
                model.problems.append((number, "{}: its inode is gone"))
                model.make_directory(blank.flags, number)
            model.inodes.set_names(number, 1)

    def _load(self, number: int, *, is_stray: bool) -> bool:
        """Returns whether it is news, and can be an inode block."""
        model, inodes = self._model, self._model.inodes
        if number in inodes.summaries or number in model.doubts.not_inodes:
            return False
        if model.space.is_claimed(number):
            return False
        try:
            block = model.reader.decode(number, InodeBlock)
            if number in model.doubts.inode_blocks:
                raise Damaged(number, model.doubts.inode_blocks[number])
            model.space.claim(number)
        except Damaged as damage:
            block = salvage(model.reader.read(number), number)
            if not self._was_inode_block(number, block, is_stray):
                return False
            inodes.unproved[number], inodes.edited[number] = str(damage.strerror), block
        inodes.include(number, block)
        if is_stray:
            inodes.strays.add(number)
        else:
            self.queue_directories(number)
        return True

    def _was_inode_block(self, number: int, salvaged: InodeBlock, is_stray: bool) -> bool:
        stored, superblock = self._model.stored, self._model.superblock
        if number == superblock.root_inode // SLICES_PER_BLOCK or stored.tags_as_inodes(number):
            return True
        if is_stray:  # It may be left from the volume that was on this disk before.
            return any(inode.birthtime_ns >= superblock.created_ns for inode in salvaged.inodes())
        return not stored.is_sound_at(number)

    def _enter(self, directory: Directory, leaf: int, name: bytes, number: int, kind: int) -> None:
        model, inodes = self._model, self._model.inodes
        block, slot = divmod(number, SLICES_PER_BLOCK)
        if block not in inodes.summaries or block in inodes.strays:
            self.vouch_for(block)
        summary = inodes.summaries.get(block)
        if summary and summary.kinds[slot] == kind and not stat.S_ISDIR(kind):
            summary.names[slot] += 1
            return
        if stat.S_ISDIR(kind) and inodes.kind(number) != kind and self.rebuild(number, kind):
            inodes.edit(number).parent_or_device = directory.number
        cause = self._disagreement(directory, number, kind)
        if not cause:
            inodes.set_names(number, 1)
            model.places[number] = directory.number, name
            return
        directory.dropped.add(name)
        shown = "{}/" + printable(name)
        if block in inodes.unproved:
            model.problems.append((directory.number, f"{shown}: {inodes.unproved[block]}"))
            model.losses.append((directory.number, shown))
            if kind & INTERNAL:
                model.old_places[number] = directory.number, name
        else:
            is_for_another = inodes.kind(number) != kind
            self.clashes.append(Clash(directory, leaf, name, number, cause, is_for_another))

    def rebuild(self, number: int, kind: int) -> Directory | None:
        """An empty directory in place of one whose inode is lost, if this one can be that."""
        model, inodes = self._model, self._model.inodes
        if inodes.is_proved(number) or not number % SLICES_PER_BLOCK or kind & INTERNAL:
            return None
        if number in model.directories or inodes.names(number) or inodes.is_stray(number):
            return None
        has_bytes = inodes.kind(number) == stat.S_IFREG and inodes[number].size
        if has_bytes and not inodes.is_copy(number):
            return None  # The entry may be the older of the two, and a file is worth more.
        return model.make_directory(number=number)

    def _enter_if_free(self, directory: Directory, name: bytes, number: int, kind: int) -> None:
        """The directory may have been deleted, so it gets only what nobody else has named."""
        model, inodes = self._model, self._model.inodes
        if self._disagreement(directory, number, kind) or not inodes.lacks_a_name(number):
            directory.dropped.add(name)
            return
        inodes.set_names(number, inodes.names(number) + 1)
        if stat.S_ISDIR(kind):
            model.places[number] = directory.number, name

    def _disagreement(self, directory: Directory, number: int, kind: int) -> str | None:
        inodes = self._model.inodes
        found = inodes.kind(number)
        if not found or (found ^ kind) & INTERNAL or kind == stat.S_IFDIR | INTERNAL:
            return f"inode {number} is not a file of this tree"
        if found != kind:
            return "its entry has the wrong type"
        if stat.S_ISDIR(kind) and inodes.names(number):
            return "a second name for a directory"
        if stat.S_ISDIR(kind) and inodes[number].parent_or_device != directory.number:
            return "its `..` is wrong"
        return None

    def stray_directories(self) -> list[Inode]:
        inodes = self._model.inodes
        blocks = (inodes.block(number) for number in inodes.strays)
        return [inode for block in blocks for inode in block.inodes() if inode.is_directory]

    def count_holders(self) -> None:
        """An inode's `xattrs` is the one name of the internal file that holds its attributes."""
        inodes = self._model.inodes
        owners = sorted(inodes.xattrs, key=lambda n: (inodes.is_stray(n), not inodes.is_proved(n)))
        for owner in owners:
            holder = inodes.xattrs[owner]
            fits = inodes.kind(holder) == stat.S_IFREG | INTERNAL and holder not in inodes.xattrs
            trusted = inodes.is_proved(holder) or not inodes.is_proved(owner)
            if fits and trusted and not inodes.names(holder):
                inodes.set_names(holder, 1)
                self._model.holders.add(holder)
            else:
                inodes.xattrs[owner] = 0

    def vouch_for_holders(self) -> None:
        inodes = self._model.inodes
        for owner, holder in list(inodes.xattrs.items()):
            if inodes.is_proved(owner) and not inodes.is_stray(owner):
                self.vouch_for(holder // SLICES_PER_BLOCK)
        self.run()
