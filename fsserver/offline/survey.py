"""Walks a whole volume and checks every invariant of the format. It writes nothing.

Each finding is mended at once in the ledger's copies, so that the walk can go on. A check throws
those copies away, and a repair writes them.
"""

import stat
from collections import Counter, deque
from contextlib import suppress
from typing import NamedTuple

from fsserver.format.block import Damaged
from fsserver.format.directory import DirectoryNode, entry_inode, entry_type, entry_value
from fsserver.format.inode import INTERNAL, Inode, InodeBlock
from fsserver.format.slices import SLICES_PER_BLOCK
from fsserver.offline.contents import ContentChecker
from fsserver.offline.ledger import Ledger
from fsserver.storage.label import system_inodes
from fsserver.structures.inodes import tag_of
from protocol.errors import printable


class _Directory(NamedTuple):
    inode: Inode
    path: bytes


class Survey:
    def __init__(self, ledger: Ledger, *, read_data: bool) -> None:
        self.ledger = ledger
        self.nameless: dict[int, bytes] = {}
        """The inodes that belong in /lost+found, each with the name it had, if that is known."""
        self._contents = ContentChecker(ledger, read_data=read_data)
        self._blocks: dict[int, InodeBlock] = {}
        self._bad_blocks: dict[int, Damaged] = {}
        self._visited: set[int] = set()
        self._incomplete: set[int] = set()
        """Files that have lost bytes. They lose their names too, so nobody takes them for whole."""
        self._links: Counter[int] = Counter()
        self._queue: deque[_Directory] = deque()

    def run(self) -> None:
        for number in self.ledger.tagged_inode_blocks():
            self._inode_block(number)
        self._walk_system_directories()
        self._walk_unnamed()
        self._contents.finish()
        for number, block in self._blocks.items():
            self._account(number, block)
        self.ledger.compare()

    def _inode_block(self, number: int) -> InodeBlock | None:
        if number not in self._blocks and number not in self._bad_blocks:
            try:
                block = self.ledger.decode(number, InodeBlock)
                self.ledger.claim(number)
                self._blocks[number] = block
            except Damaged as damage:
                self._bad_blocks[number] = damage
                self.ledger.problems.append(f"inodes: {damage.strerror}")
        return self._blocks.get(number)

    def _inode(self, number: int) -> Inode | None:
        block = self._inode_block(number // SLICES_PER_BLOCK)
        return block.slots[number % SLICES_PER_BLOCK] if block else None

    def _mend(self, inode: Inode, problem: str) -> None:
        self.ledger.problems.append(problem)
        self.ledger.mended[inode.block] = self._blocks[inode.block]

    def _walk_system_directories(self) -> None:
        blanks = system_inodes(self.ledger.superblock)
        number = blanks[0].block
        if not self._inode_block(number):
            self.ledger.claim(number)
            self._blocks[number] = InodeBlock()
        for blank, path in zip(blanks, (b"", b"(passwords)"), strict=True):
            inode = self._inode(blank.number)
            if not inode or (inode.type, inode.flags & INTERNAL, inode.generation) != (
                blank.type,
                blank.flags,
                0,
            ):
                self._blocks[number].add(inode := blank)
                self._mend(inode, f"{_shown(path)}: its inode is gone")
                self.ledger.losses.append(f"the names in {_shown(path)}")
            self._visit(inode, path, parent=inode.number)
        self._drain_queue()

    def _walk_unnamed(self) -> None:
        """Orphans are in order. Any other inode that no name leads to has lost its directory."""
        left = [inode for block in list(self._blocks.values()) for inode in block.inodes()]
        left = [inode for inode in left if inode.number not in self._visited]
        left.sort(key=lambda inode: (inode.flags & INTERNAL, not inode.is_directory))
        for inode in left:
            while inode.number not in self._visited:
                self._visit_unnamed(self._topmost_unvisited(inode))
                self._drain_queue()
        if b"" in self.nameless.values():
            self._recall_names()

    def _recall_names(self) -> None:
        """The leaves below a damaged node of a directory are whole, and still know the names."""
        for number in self.ledger.unclaimed_blocks():
            with suppress(Damaged):
                node = self.ledger.decode(number, DirectoryNode)
                for name, value in zip(node.names, node.values, strict=True):
                    if not node.height and self.nameless.get(entry_inode(value)) == b"":
                        self.nameless[entry_inode(value)] = name

    def _topmost_unvisited(self, inode: Inode) -> Inode:
        seen = set()
        while inode.is_directory and inode.links and inode.number not in seen:
            seen.add(inode.number)
            number, slot = divmod(inode.parent_or_device, SLICES_PER_BLOCK)
            parent = self._blocks[number].slots[slot] if number in self._blocks else None
            if not parent or not parent.is_directory or parent.number in self._visited:
                break
            inode = parent
        return inode

    def _visit_unnamed(self, inode: Inode) -> None:
        path = b"(inode %d)" % inode.number
        if not inode.links and not (inode.is_directory and inode.start):
            self._visit(inode, path, parent=inode.parent_or_device)
            self._links[inode.number] = 0
        elif inode.flags & INTERNAL:
            self._visited.add(inode.number)
            self._mend(inode, f"{_shown(path)}: nothing uses this internal inode")
            self._blocks[inode.block].remove(inode.number % SLICES_PER_BLOCK)
        else:
            self.ledger.problems.append(f"{_shown(path)}: no directory names it")
            self._visit(inode, path, parent=inode.parent_or_device)
            if inode.links or inode.is_directory:
                self._save(inode, b"")

    def _save(self, inode: Inode, name: bytes) -> None:
        if inode.number not in self.nameless:
            self.nameless[inode.number] = name
            self._links[inode.number] += not inode.is_directory

    def _visit(self, inode: Inode, path: bytes, parent: int) -> None:
        self._visited.add(inode.number)
        if inode.is_directory:
            self._links[inode.number] = 2
            if inode.parent_or_device != parent:
                inode.parent_or_device = parent
                self._mend(inode, f"{_shown(path)}: its `..` is wrong")
            self._queue.append(_Directory(inode, path))
        elif causes := self._contents.check(inode):
            more = f", and {len(causes) - 1} more" if causes[1:] else ""
            self._mend(inode, f"{_shown(path)}: {causes[0]}{more}")
            self._incomplete.add(inode.number)
            if inode.size and inode.is_user_file:
                self.ledger.losses.append(f"part of {_shown(path)}")
            else:
                self.ledger.losses.append(_shown(path))
                self._discard(inode)
        self._visit_xattrs(inode, path)

    def _discard(self, inode: Inode) -> None:
        """Make it an orphan, which the next start frees with whatever it still holds."""
        inode.links, inode.mode = 0, stat.S_IFREG
        self._links[inode.number] = 0

    def _visit_xattrs(self, inode: Inode, path: bytes) -> None:
        if not inode.xattrs:
            return
        holder = self._inode(inode.xattrs)
        shown = path + b" (extended attributes)"
        fits = holder and holder.flags & INTERNAL and holder.type == stat.S_IFREG
        if holder and fits and not holder.xattrs and holder.number not in self._visited:
            self._visit(holder, shown, inode.number)
            if holder.number not in self._incomplete:
                self._links[holder.number] = 1
                return
        else:
            self.ledger.losses.append(_shown(shown))
        inode.xattrs = 0
        self._mend(inode, f"{_shown(path)}: its extended attributes cannot be read")

    def _drain_queue(self) -> None:
        while self._queue:
            directory = self._queue.popleft()
            inode = directory.inode
            size = self._walk_node(directory, inode.start, None, b"", None) if inode.start else 0
            if size != inode.size or (inode.start and not size):
                self._mend(inode, f"{_shown(directory.path)}: {size} entries, not {inode.size}")
                inode.size, inode.start = size, inode.start if size else 0

    def _walk_node(
        self, directory: _Directory, number: int, height: int | None, low: bytes, high: bytes | None
    ) -> int:
        """Returns how many entries it keeps. With none, its parent has to drop it."""
        ledger = self.ledger
        try:
            node = ledger.decode(number, DirectoryNode)
            first = node.names[1:2] if node.height else node.names
            in_range = (not first or first[0] >= low) and (high is None or node.names[-1] < high)
            if height not in (None, node.height) or not in_range:
                raise Damaged(number, "it does not belong where its parent has it")
            ledger.claim(number)
        except Damaged as damage:
            ledger.problems.append(f"{_shown(directory.path)}: {damage.strerror}")
            ledger.losses.append(f"names in {_shown(directory.path)}")
            return 0

        right, total = node.copy(), 0
        bounds = [low, *node.names[1:], high]
        for index in reversed(range(len(node.names))):
            name, value = node.names[index], node.values[index]
            if node.height:
                child_low = name or low
                kept = self._walk_node(
                    directory, value, node.height - 1, child_low, bounds[index + 1]
                )
            else:
                right.values[index] = self._check_entry(directory, name, value)
                kept = bool(right.values[index])
            total += kept
            if not kept:
                right.delete(index)
        if not total:
            ledger.unclaim(number)
        elif right != node:
            ledger.mended[number] = right
        return total

    def _check_entry(self, directory: _Directory, name: bytes, value: int) -> int:
        """The value that the entry should have, or 0 if it has to go."""
        number, path = entry_inode(value), directory.path + b"/" + name
        inode = self._inode(number)
        if inode is None or (inode.flags ^ directory.inode.flags) & INTERNAL:
            damage = self._bad_blocks.get(number // SLICES_PER_BLOCK)
            cause = damage.strerror if damage else f"inode {number} is not a file of this tree"
            self.ledger.problems.append(f"{_shown(path)}: {cause}")
            self.ledger.losses.append(_shown(path))
            return 0
        if number not in self._visited:
            self._visit(inode, path, parent=directory.inode.number)
        elif inode.is_directory:
            self.ledger.problems.append(f"{_shown(path)}: a second name for a directory")
            return 0
        if number in self._incomplete:
            if inode.links and inode.is_user_file:
                self._save(inode, name)
            return 0
        self._links[directory.inode.number if inode.is_directory else number] += 1
        if entry_type(value) != inode.type:
            self.ledger.problems.append(f"{_shown(path)}: its entry has the wrong type")
        return entry_value(number, inode.type)

    def _account(self, number: int, block: InodeBlock) -> None:
        counts = self.ledger.counts_at(number)
        for inode in block.inodes():
            if inode.links != (links := self._links[inode.number]):
                self._mend(inode, f"inode {inode.number} has {links} links, not {inode.links}")
                inode.links = links
            counts["inodes"] += 1
            if inode.is_user_file:
                counts["files"] += 1
                counts["file_bytes"] += inode.size
                counts["file_blocks"] += inode.map.data_blocks if inode.map else 0
                counts["small_files"] += bool(inode.start)
        if block.inodes():
            self.ledger.tag(number, tag_of(block))
        else:
            self.ledger.unclaim(number)


def _shown(path: bytes) -> str:
    return printable(path or b"/")
