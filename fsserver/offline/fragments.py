"""Puts whole directory nodes that nothing points at back into their directories.

A node does not say whose it is, and a wrong guess would put files under other files' names. So a
fragment, which is such a node with all below it, goes back only on evidence:

- a subdirectory in it points at its parent;
- an old commit in the log has the directory's lost inode, and that fits the fragment exactly;
- it is the only directory that the fragment can belong to.
"""

import stat
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

from fsserver.format.directory import DirectoryNode, entry_inode, entry_type
from fsserver.format.errors import Damaged
from fsserver.format.filemap import MapNode
from fsserver.format.inode import INTERNAL, Inode, InodeBlock
from fsserver.format.quotas import QuotaNode
from fsserver.format.slices import SLICES_PER_BLOCK, SlicedBlock
from fsserver.offline.logs import last_logged
from fsserver.offline.model import Directory, Model
from fsserver.offline.trees import Tree, all_entries, named_inodes, overlap
from fsserver.offline.walk import Walk


@dataclass(eq=False)
class Fragment:
    top: int
    tree: Tree
    is_in_use: bool
    """A sound bitmap says so. If not, it may have been freed long ago."""
    parent: int = 0
    """The directory that its subdirectories point at, if it has any."""
    flag: int | None = None
    """The INTERNAL flag of its files, if any is left."""
    born_ns: int = 0
    """When the youngest of them was made."""


class Adoption:
    def __init__(self, model: Model, walk: Walk) -> None:
        self._model, self._walk = model, walk
        self.fragments: dict[int, Fragment] = {}
        """By top node, those that no directory has taken."""

    def run(self) -> None:
        self._find_fragments()
        steps = (self._by_parent_pointers, self._by_old_commits, self._by_elimination)
        while self.fragments and any(step() for step in steps):
            self._walk.run()

    def _find_fragments(self) -> None:
        model, stored = self._model, self._model.stored
        numbers = [n for group in stored.unsound for n in model.scan(group, DirectoryNode)]
        for group in stored.bitmaps.keys() - stored.unsound:
            found = model.scan(group, DirectoryNode)
            numbers += [number for number in found if not model.calls_free(number)]
        covered = {block for _, block in model.loose_leaves}
        for inode in self._walk.stray_directories():
            if (tree := self._walk.read_tree(inode.start)).entries == inode.size:
                covered.update(tree.blocks)
        found_trees = [
            Fragment(n, self._walk.read_tree(n), stored.is_sound_at(n) and not stored.calls_free(n))
            for n in numbers
            if not model.space.is_claimed(n)
        ]
        found_trees.sort(
            key=lambda f: (not f.is_in_use, -f.tree.entries, -len(f.tree.inner), f.top)
        )
        for fragment in found_trees:
            if fragment.tree.leaves and covered.isdisjoint(fragment.tree.blocks):
                if self._examine(fragment):
                    self.fragments[fragment.top] = fragment
                    covered.update(fragment.tree.blocks)
                elif not fragment.tree.inner:
                    model.loose_leaves.append((0, fragment.top))

    def _examine(self, fragment: Fragment) -> bool:
        """Returns whether every entry names a lost inode, or one that is waiting for a name."""
        inodes, parents = self._model.inodes, set()
        for _, value in all_entries(self._model.reader, fragment.tree):
            number = entry_inode(value)
            kind = inodes.kind(number)
            if kind & ~INTERNAL == entry_type(value) and kind and inodes.lacks_a_name(number):
                inode = inodes[number]
                fragment.flag = kind & INTERNAL
                fragment.born_ns = max(fragment.born_ns, inode.birthtime_ns)
                if inode.is_directory:
                    parents.add(inode.parent_or_device)
            elif not self._may_be_lost(number):
                return False
        fragment.parent = min(parents, default=0)
        return len(parents) < 2 and (fragment.is_in_use or not fragment.tree.damage)

    def _may_be_lost(self, number: int) -> bool:
        model, block = self._model, number // SLICES_PER_BLOCK
        if block in model.inodes.summaries:
            return block in model.inodes.unproved
        return not model.space.is_claimed(block) and not model.stored.is_sound_at(block)

    def _is_needy(self, directory: Directory) -> bool:
        if directory.size is None:
            return not directory.tree.leaves
        return directory.tree.entries < directory.size or (
            not directory.tree.leaves and not self._model.inodes.is_proved(directory.number)
        )

    def _fits(self, fragment: Fragment, directory: Directory) -> bool:
        inodes = self._model.inodes
        if fragment.parent not in (0, directory.number):
            return False
        if self._is_passwords(directory) and not self._names_users(fragment):
            return False
        if fragment.flag not in (None, inodes.kind(directory.number) & INTERNAL):
            return False
        if directory.size is not None and inodes.is_proved(directory.number):
            return fragment.tree.entries <= directory.size - directory.tree.entries
        return directory.number not in named_inodes(self._model.reader, fragment.tree)

    def adopt(self, directory: Directory, fragments: list[Fragment]) -> bool:
        leaves = directory.tree.leaves + [leaf for f in fragments for leaf in f.tree.leaves]
        blocks = [block for fragment in fragments for block in fragment.tree.blocks]
        if not fragments or overlap(leaves) or any(map(self._model.space.is_claimed, blocks)):
            return False
        if not all(fragment.is_in_use or self._examine(fragment) for fragment in fragments):
            return False  # One that was taken meanwhile has the same files.
        directory.tree.leaves, directory.has_new_leaves = sorted(leaves), True
        for fragment in fragments:
            del self.fragments[fragment.top]
            directory.tree.inner += fragment.tree.inner
            self._walk.take(directory, fragment.tree)
        return True

    def _by_parent_pointers(self) -> bool:
        by_parent = defaultdict(list)
        for fragment in self.fragments.values():
            by_parent[fragment.parent].append(fragment)
        adopted = False
        for number, fragments in by_parent.items():
            directory = self._model.directories.get(number)
            if directory and self._is_needy(directory) and not self._is_passwords(directory):
                sure = [fragment for fragment in fragments if fragment.is_in_use]
                is_alone = directory.size is None and len(fragments) == 1
                adopted |= self.adopt(directory, fragments if is_alone else sure)
        return adopted

    @cached_property
    def _logged(self) -> dict[int, Inode]:
        """The directories in the last version of each unproved block that the log still has."""
        model, found = self._model, dict[int, Inode]()
        for number, raw in last_logged(model.reader, model.inodes.unproved.keys()).items():
            with suppress(Damaged):
                block = InodeBlock.decode(raw, model.superblock.volume_id, number)
                found |= {inode.number: inode for inode in block.inodes() if inode.is_directory}
        return found

    def _by_old_commits(self) -> bool:
        adopted = False
        for number, old in self._logged.items():
            directory, fragment = self._model.directories.get(number), self.fragments.get(old.start)
            if directory and fragment and not directory.tree.leaves:
                is_same = fragment.tree.entries == old.size and fragment.born_ns <= old.ctime_ns
                if is_same and self._fits(fragment, directory):
                    adopted |= self.adopt(directory, [fragment])
        return adopted

    def _by_elimination(self) -> bool:
        model = self._model
        needy = list(filter(self._is_needy, model.directories.values()))
        only_for = defaultdict(list)
        for fragment in self.fragments.values():
            fitting = list(islice((d for d in needy if self._fits(fragment, d)), 2))
            if len(fitting) == 1:
                only_for[fitting[0].number].append(fragment)
        adopted = False
        for number, fragments in only_for.items():
            directory = model.directories[number]
            adopted |= self.adopt(directory, self._proved(directory, fragments))
        return adopted

    def _is_passwords(self, directory: Directory) -> bool:
        return directory.number == self._model.superblock.passwords_inode

    def _names_users(self, fragment: Fragment) -> bool:
        entries = all_entries(self._model.reader, fragment.tree)
        return all(name.isdigit() and entry_type(value) == stat.S_IFREG for name, value in entries)

    def _proved(self, directory: Directory, fragments: list[Fragment]) -> list[Fragment]:
        """No other known directory can have these. But one may be lost together with its name."""
        model = self._model
        fragments = [f for f in fragments if not overlap(directory.tree.leaves + f.tree.leaves)]
        in_use = [fragment for fragment in fragments if fragment.is_in_use]
        if self._is_passwords(directory):
            return [fragment for fragment in in_use if fragment.flag]
        if directory.size is not None and model.inodes.is_proved(directory.number):
            missing = directory.size - directory.tree.entries
            adds_up = sum(fragment.tree.entries for fragment in fragments) == missing
            if adds_up and len(fragments) + len(directory.tree.leaves) > 1:
                return fragments
            return [] if model.inodes.unproved or model.stored.unsound else in_use
        if directory.number == model.superblock.root_inode:
            # A volume's first name is made in the root, whose leaf then takes the first free block.
            first = directory.number // SLICES_PER_BLOCK + 1
            if found := [fragment for fragment in fragments if first in fragment.tree.blocks]:
                return found
        return in_use if len(in_use) == 1 and self._no_node_is_lost else []

    @cached_property
    def _no_node_is_lost(self) -> bool:
        """Whether every block in use is known to be something other than a destroyed node."""
        model = self._model
        if model.stored.unsound or any(d.tree.damage for d in model.directories.values()):
            return False
        unknown = {
            number
            for group, bitmap in model.stored.bitmaps.items()
            for number in model.space.unclaimed(group, bitmap)
        }
        unknown -= model.inodes.summaries.keys()
        blocks = (model.inodes.block(number) for number in model.inodes.summaries)
        maps = [inode.map for block in blocks for inode in block.inodes() if inode.map]
        for number in sorted(unknown):
            for kind in (DirectoryNode, SlicedBlock, MapNode, QuotaNode):
                with suppress(Damaged):
                    if isinstance(block := model.reader.decode(number, kind), MapNode):
                        maps.append(block)
                    unknown.remove(number)
        for run in (run for node in maps if not node.height for run in node.entries):
            unknown.difference_update(range(run.block, run.block + run.data_blocks))
        return not unknown
