"""Takes names away from the files that may not keep them, and finds a place for all that has none.

A subdirectory goes back into the directory that it calls its parent. Everything else goes to
/lost+found, which only the superuser can enter, as `#INODE-NAME`.
"""

import stat
from collections import defaultdict
from contextlib import suppress
from itertools import count

from fsserver.format.directory import DirectoryNode, entry_inode, entry_type, entry_value
from fsserver.format.errors import Damaged
from fsserver.format.inode import INTERNAL
from fsserver.format.slices import SLICES_PER_BLOCK
from fsserver.offline.model import CLOSED_DIRECTORY, Directory, Model
from fsserver.offline.trees import all_entries, named_inodes
from protocol.fs import MAX_NAME_BYTES, MAX_UID, SUPERUSER


def take_names_away(model: Model) -> None:
    """From suspects, so that nobody takes one for whole, and from files that are gone."""
    unfit = model.suspects | model.removed
    for directory in model.directories.values() if unfit else ():
        for name, value in all_entries(model.reader, directory.tree):
            if (number := entry_inode(value)) in unfit and name not in directory.dropped:
                directory.dropped.add(name)
                model.old_places.setdefault(number, (directory.number, name))
    model.suspects -= model.removed
    for number in model.suspects:
        model.inodes.set_names(number, 0)


def recall_names(model: Model) -> None:
    """A leaf that no directory keeps still tells what its files were probably called."""
    inodes = model.inodes
    for directory, block in sorted(model.loose_leaves, reverse=True):
        with suppress(Damaged):
            node = model.reader.decode(block, DirectoryNode)
            if directory and not model.space.is_claimed(block):
                model.erased.add(block)
            for name, value in zip(node.names, node.values, strict=True) if not node.height else ():
                number, kind = entry_inode(value), entry_type(value)
                if kind and inodes.kind(number) & ~INTERNAL == kind and not inodes.names(number):
                    model.old_places.setdefault(number, (directory, name))


def is_taken(model: Model, directory: Directory, name: bytes) -> bool:
    if directory.taken is None:
        directory.taken = {name for name, _ in all_entries(model.reader, directory.tree)}
    return name in directory.added or (name in directory.taken and name not in directory.dropped)


def give_name(model: Model, directory: Directory, name: bytes, number: int) -> None:
    directory.added[name] = entry_value(number, model.inodes.kind(number) & ~INTERNAL)
    model.inodes.set_names(number, 1)
    model.places[number] = directory.number, name


def uid_named(name: bytes) -> int | None:
    is_number = name.isdigit() and not name.startswith(b"0")
    return int(name) if is_number and int(name) <= MAX_UID else None


class Rescue:
    def __init__(self, model: Model) -> None:
        self._model = model
        self._root = model.directories[model.superblock.root_inode]
        self.lost_and_found: Directory | None = None

    def run(self) -> None:
        model, inodes = self._model, self._model.inodes
        unnamed = {n for n in inodes.miscounted() if not inodes.names(n)} | model.suspects
        unnamed |= {
            n for n, d in model.directories.items() if d.tree.leaves and not inodes.names(n)
        }
        for number in sorted(unnamed):
            if inodes.kind(number) & INTERNAL or self._is_worthless(number):
                self._drop(number)
                unnamed.remove(number)
            elif number not in model.suspects:
                model.problems.append((number, "{}: no directory names it"))
        directories = sorted(unnamed & model.directories.keys())
        self._return_homes(directories)
        for number in directories:  # It grows, as lost parents are made again.
            if not inodes.names(number) and (parent := self._parent_of(number, directories)):
                self._place(parent, number)
        for number in sorted(unnamed.union(directories)):
            if not inodes.names(number):
                self._place(self._find_lost_and_found(), number)
        self._break_cycles()
        self._close_unproved()

    def _is_worthless(self, number: int) -> bool:
        """An empty inode from a damaged block, with no name, has nothing to vouch for it."""
        model = self._model
        if model.inodes.is_proved(number) or number in model.old_places:
            return False
        if number // SLICES_PER_BLOCK in model.doubts.inode_blocks:
            return False  # The block is whole, and may have been doubted in error.
        directory = model.directories.get(number)
        return not directory.tree.leaves if directory else not model.inodes[number].size

    def _drop(self, number: int) -> None:
        """It becomes an orphan, which the next start frees."""
        model = self._model
        model.problems.append((number, "{}: nothing uses this internal or empty inode"))
        model.suspects.discard(number)
        model.inodes.edit(number).links = 0
        if directory := model.directories.get(number):
            for name, value in all_entries(model.reader, directory.tree):
                if name not in directory.dropped:
                    directory.dropped.add(name)
                    model.inodes.set_names(entry_inode(value), 0)

    def _return_homes(self, unnamed: list[int]) -> None:
        """A user's only directory in the root is that user's home, and so its name is known."""
        model, owned = self._model, defaultdict(list)
        for number in filter(model.inodes.is_proved, unnamed):
            inode = model.inodes[number]
            name = b"%d" % inode.uid
            was_called = model.old_places.get(number, (0, name))[1]
            if inode.parent_or_device == self._root.number and was_called == name:
                owned[name].append(number)
        for name, numbers in owned.items():
            is_user = name != b"%d" % SUPERUSER
            if is_user and len(numbers) == 1 and not is_taken(model, self._root, name):
                give_name(model, self._root, name, numbers[0])

    def _parent_of(self, number: int, unnamed: list[int]) -> Directory | None:
        model, inodes = self._model, self._model.inodes
        if not inodes.is_proved(number) or inodes.is_stray(number) or number in model.suspects:
            return None
        parent = inodes[number].parent_or_device
        is_lost = not inodes.is_proved(parent) and not inodes.kind(parent)
        if is_lost and parent % SLICES_PER_BLOCK:
            unnamed.append(parent)
            return model.make_directory(number=parent)
        if inodes.kind(parent) != stat.S_IFDIR or not inodes[parent].links:
            return None
        return model.directories[parent]

    def _place(self, directory: Directory, number: int) -> None:
        model = self._model
        _, old_name = model.old_places.setdefault(number, (0, b""))
        ending = b"-" + old_name if old_name and not model.doubts.short_names else b""
        for attempt in count():
            name = b"#%d%s%s" % (number, b".%d" % attempt if attempt else b"", ending)
            if not is_taken(model, directory, name[:MAX_NAME_BYTES]):
                break
        give_name(model, directory, name[:MAX_NAME_BYTES], number)
        model.moved.append(number)

    def _find_lost_and_found(self) -> Directory:
        """One that is not the superuser's alone is passed over for `lost+found.1`, and so on."""
        model, attempts = self._model, count()
        while not self.lost_and_found:
            attempt = next(attempts)
            name = b"lost+found" + (b".%d" % attempt if attempt else b"")
            if not is_taken(model, self._root, name):
                self.lost_and_found = model.make_directory()
                self.lost_and_found.size = 0
                give_name(model, self._root, name, self.lost_and_found.number)
            for number, directory in model.directories.items():
                if model.places.get(number) == (self._root.number, name):
                    inode = model.inodes[number]
                    if (inode.mode, inode.uid) == (CLOSED_DIRECTORY, SUPERUSER):
                        self.lost_and_found = directory
        return self.lost_and_found

    def _break_cycles(self) -> None:
        """Directories that name one another, and that the root does not lead to."""
        model, first_seen_from = self._model, dict[int, int]()
        for start in list(model.directories):
            number = start
            while number in model.places and number not in first_seen_from:
                first_seen_from[number] = start
                number = model.places[number][0]
            if first_seen_from.get(number) == start:
                parent, name = model.places[number]
                model.problems.append((number, "{}: the root does not lead to it"))
                if not model.directories[parent].added.pop(name, None):
                    model.directories[parent].dropped.add(name)
                    model.old_places[number] = 0, name
                self._place(self._find_lost_and_found(), number)

    def _close_unproved(self) -> None:
        """A mode or an owner that is not proved must not open anything to anybody."""
        model, inodes = self._model, self._model.inodes
        closed = []
        for block in inodes.unproved:
            for found in inodes.block(block).inodes():
                if found.flags & INTERNAL or not found.links:
                    continue
                inode = inodes.edit(found.number)
                if inode.number == self._root.number and (inode.mode, inode.uid) == _USUAL_ROOT:
                    continue
                inode.uid = inode.gid = self._owner_of(inode.number)
                inode.mode = CLOSED_DIRECTORY if inode.is_directory else inode.type | 0o600
                if inode.is_directory:
                    closed.append(inode.number)
        model.closed = closed

    def _owner_of(self, number: int) -> int:
        """The superuser, unless this is a user's home and nothing speaks against that."""
        model, inodes = self._model, self._model.inodes
        parent, name = model.places.get(number, (0, b""))
        directory, uid = model.directories.get(number), uid_named(name)
        if not directory or parent != self._root.number or not uid:
            return SUPERUSER
        if directory.size is not None:
            return uid if inodes[number].uid == uid else SUPERUSER
        children = filter(inodes.kind, named_inodes(model.reader, directory.tree))
        owners = {inodes[child].uid for child in children if inodes.is_proved(child)}
        return uid if uid in owners or not owners else SUPERUSER


_USUAL_ROOT = stat.S_IFDIR | 0o755, SUPERUSER
"""If what is left of the root's inode still says what a format gives it, that is believed."""
