"""Checks where files keep their bytes, and gives each block and slice to one file.

Whole files claim first, those that are most believed before the others. A file that is not whole
then gets what is left of it, and becomes a suspect.
"""

import stat
import struct
from collections import defaultdict
from collections.abc import Iterator
from zlib import crc32

from fsserver.format.errors import Damaged
from fsserver.format.filemap import Child, MapNode, Run
from fsserver.format.inode import INTERNAL, Inode
from fsserver.format.slices import SLICES_PER_BLOCK
from fsserver.offline.model import MARKED_FREE, MAY_BE_OLD, Model
from fsserver.offline.slices import Slices
from fsserver.offline.stale import names_may_be_lost, zones_that_add_up


class Contents:
    def __init__(self, model: Model, *, read_data: bool) -> None:
        self._model = model
        self._read_data = read_data
        self.slices = Slices(model)
        self._against_bitmap: defaultdict[int, dict[int, int]] = defaultdict(dict)
        """By group, the believed files that use a block which is marked free, and that block."""
        self._not_whole: list[tuple[int, Damaged]] = []
        self.has_rivals = False
        """Whether two believed files wanted the same space, and the first to come got it."""

    def run(self) -> None:
        model, inodes = self._model, self._model.inodes
        believed = sorted(inodes.summaries.keys() - inodes.strays - inodes.unproved.keys())
        self._check_all(believed, newest_first=model.doubts.newest_first)
        self._judge_bitmaps()
        self._check_all(sorted(inodes.strays - inodes.unproved.keys()), newest_first=True)
        for blocks in (
            inodes.unproved.keys() - inodes.strays,
            inodes.unproved.keys() & inodes.strays,
        ):
            # Only now do these claim their own blocks, which may be a file's data after all.
            for number in blocks:
                if not model.space.is_claimed(number):
                    model.space.claim(number)
                elif number != model.superblock.root_inode // SLICES_PER_BLOCK:
                    model.doubts.not_inodes.add(number)
            self._check_all(sorted(blocks), newest_first=True)
        for number, damage in sorted(self._not_whole, key=lambda it: self._rank(inodes[it[0]])):
            self._save_what_is_left(inodes[number], damage)
        self.slices.finish()

    def _rank(self, inode: Inode) -> tuple[bool, int]:
        """The order in which files that are not whole get what is left."""
        return not self._is_believed(inode), -inode.ctime_ns

    def _check_all(self, blocks: list[int], *, newest_first: bool) -> None:
        """Of two files that seem to own the same space, the one that changed later has it now."""
        inodes = self._model.inodes
        files = self._files(blocks)
        if newest_first:
            order = sorted((-inode.ctime_ns, inode.number) for inode in files)
            files = (inodes[number] for _, number in order)
        for inode in files:
            try:
                self._check(inode)
            except Damaged as damage:
                self._not_whole.append((inode.number, damage.with_traceback(None)))
            else:
                if inode.block in inodes.unproved and not inode.flags & INTERNAL:
                    self._model.suspects.add(inode.number)

    def _check(self, inode: Inode) -> None:
        """Claim all of the file's space, or raise and claim none."""
        if inode.map:
            extents = list(self._extents(inode.map, set()))
        elif inode.size:
            self.slices.verify(inode)
            extents = [(inode.start // SLICES_PER_BLOCK, 1)]
        else:
            return
        free = [first for first, count in extents if self._model.calls_free(first, count)]
        if free and not self._is_believed(inode) and not self._model.inodes.names(inode.number):
            raise Damaged(free[0], MARKED_FREE)
        self._claim_all(inode, extents if inode.map else [])
        for number in free if self._is_believed(inode) else ():
            self._against_bitmap[number // self._model.superblock.group_blocks][inode.number] = (
                number
            )

    def _judge_bitmaps(self) -> None:
        """A whole file lies in blocks that are marked free, so it or the bitmap is out of date.

        Checksums come before bitmaps, unless one inode block stands alone against the table too.
        Even then a file keeps the benefit of the doubt if its name may be among the lost.
        """
        model, adds_up = self._model, zones_that_add_up(self._model)
        names_are_lost = names_may_be_lost(model)
        for group, files in self._against_bitmap.items():
            causes = {n: str(Damaged(block, MARKED_FREE).strerror) for n, block in files.items()}
            inode, *others = (model.inodes[number] for number in files)
            is_alone = all(other.block == inode.block for other in others)
            is_outvoted = is_alone and adds_up[model.superblock.zone_of(inode.block)] is False
            if is_outvoted and (all(map(model.inodes.names, files)) or not names_are_lost):
                if inode.map and inode.map.height:
                    model.suspects.update(files)
                    model.problems += [(n, f"{{}}: {cause}") for n, cause in causes.items()]
                else:
                    self._doubt(inode, causes[inode.number])
            else:
                model.doubts.groups.add(group)
                model.doubts.marked_free |= causes
        model.problems += [(n, f"{{}}: {cause}") for n, cause in model.doubts.marked_free.items()]

    def _files(self, blocks: list[int]) -> Iterator[Inode]:
        for done, number in enumerate(blocks):
            self._model.progress("checking files", done, len(blocks))
            yield from [i for i in self._model.inodes.block(number).inodes() if not i.is_directory]

    def _is_believed(self, inode: Inode) -> bool:
        inodes = self._model.inodes
        return inodes.is_proved(inode.number) and not inodes.is_stray(inode.number)

    def _doubt(self, inode: Inode, cause: str) -> None:
        why = f"{MAY_BE_OLD}; inode {inode.number}: {cause}"
        self._model.doubts.inode_blocks.setdefault(inode.block, why)

    def _extents(self, node: MapNode, seen: set[int]) -> Iterator[tuple[int, int]]:
        """The first block and the length of all that is below a node. It raises at any damage."""
        for entry in node.entries:
            if not entry.block and not node.height:
                continue  # A hole. Only a leaf can have one.
            count = 1 if node.height else entry.data_blocks
            if entry.block in seen:
                raise Damaged(entry.block, "it is used twice")
            seen.add(entry.block)
            if node.height:
                child = self._load(node.height - 1, entry)
                if child.data_blocks != entry.data_blocks:
                    raise Damaged(entry.block, "the count of blocks below it is wrong")
                self._model.map_nodes.add(entry.block)
                yield from self._extents(child, seen)
            elif self._read_data and (found := self._checksums(entry)) != entry.checksums:
                wrong = next(i for i, byte in enumerate(found) if byte != entry.checksums[i]) // 4
                cause = self._model.reader.unreadable.get(entry.block + wrong, "wrong checksum")
                raise Damaged(entry.block + wrong, cause)
            elif self._read_data and self._model.space.snapshot_root:
                self._model.checked_runs[entry.block] = hash(entry)
            yield entry.block, count

    def _load(self, height: int, child: Child) -> MapNode:
        node = self._model.reader.decode(child.block, MapNode)
        if (node.height, node.length) != (height, child.length):
            raise Damaged(child.block, "it is not the file map node that its parent describes")
        return node

    def _checksums(self, run: Run) -> bytes:
        blocks = self._model.reader.read_many(run.block, run.data_blocks)
        return struct.pack(f"<{len(blocks)}I", *map(crc32, blocks))

    def _claim_all(self, inode: Inode, extents: list[tuple[int, int]]) -> None:
        model, claimed = self._model, 0
        try:
            if not inode.map:
                self.slices.claim(inode)
            for extent in extents:
                model.space.claim(*extent)
                claimed += 1
        except Damaged:
            for extent in extents[:claimed]:
                model.space.release(*extent)
            self.has_rivals |= self._is_believed(inode)
            raise

    def _save_what_is_left(self, inode: Inode, damage: Damaged) -> None:
        model, inodes, number = self._model, self._model.inodes, inode.number
        is_named = bool(inodes.names(number))
        is_believed = self._is_believed(inode)
        # A stray that has lost its space to another file had been deleted.
        was_deleted = not is_named and (
            not inode.links or (not is_believed and not self._has_its_space(inode))
        )
        if is_believed or is_named:
            model.problems.append((number, f"{{}}: {damage.strerror}"))
        can_be_partial = inode.type == stat.S_IFREG or not (inode.map or inode.checksum)
        if can_be_partial and not inode.flags & INTERNAL and not was_deleted:
            inode = inodes.edit(number)
            if inode.map:
                root = self._mend_node(inode.map)
                inode.map, inode.size = root if root.entries else None, root.length
            else:
                self.slices.mend(inode)
            if inode.size:
                model.suspects.add(number)
                model.losses.append((number, "part of {}"))
                return
        if not was_deleted and not inode.flags & INTERNAL:
            model.losses.append((number, "{}"))
        model.removed.add(number)
        inodes.remove(number)

    def _has_its_space(self, inode: Inode) -> bool:
        """Whether the first block or slice that it points at is still nobody else's."""
        if not inode.map:
            block = inode.start // SLICES_PER_BLOCK
            return self.slices.may_claim(inode) and not self._model.calls_free(block)
        block = next((entry.block for entry in inode.map.entries if entry.block), 0)
        return not (self._model.space.is_claimed(block) or self._model.calls_free(block))

    def _mend_node(self, node: MapNode) -> MapNode:
        if not node.height:
            return MapNode(0, [self._mend_run(run) for run in node.entries])
        children = (self._mend_child(node.height - 1, child) for child in node.entries)
        return MapNode(node.height, list(filter(None, children)))

    def _mend_child(self, height: int, child: Child) -> Child | None:
        model, stored = self._model, None
        if model.space.is_claimed(child.block) or model.is_for_snapshots(child.block):
            return None
        model.space.claim(child.block)
        model.map_nodes.add(child.block)
        try:
            stored = self._load(height, child)
            node = self._mend_node(stored)
        except Damaged:
            node = MapNode(height, [] if height else [Run(child.length)])
        if not node.entries:
            model.space.release(child.block)
            return None
        if node != stored:
            model.writes[child.block] = node
        return Child(node.length, child.block, node.data_blocks)

    def _mend_run(self, run: Run) -> Run:
        """A block that fails its checksum keeps its bytes, since most of them are likely right."""
        if not run.block:
            return run
        blocks = range(run.block, run.block + run.data_blocks)
        if any(map(self._model.is_for_snapshots, blocks)) and self._checksums(run) != run.checksums:
            return Run(run.length)  # Those are another file's bytes.
        try:
            self._model.space.claim(run.block, run.data_blocks)
        except Damaged:
            return Run(run.length)
        return run._replace(checksums=self._checksums(run))
