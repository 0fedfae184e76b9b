"""Checks where files keep their bytes, and mends what it must in the ledger's copies."""

import struct
from zlib import crc32

from fsserver.format.block import Damaged
from fsserver.format.filemap import Child, MapNode, Run
from fsserver.format.groups import TAG_SLICED
from fsserver.format.inode import Inode
from fsserver.format.slices import (
    SLICE_BYTES,
    SLICES_PER_BLOCK,
    SlicedBlock,
    slice_mask,
    slices_for,
)
from fsserver.offline.ledger import Ledger


class ContentChecker:
    def __init__(self, ledger: Ledger, *, read_data: bool) -> None:
        self._ledger = ledger
        self._read_data = read_data
        self._claimed_slices: dict[int, int] = {}
        self._causes: list[str] = []

    def check(self, inode: Inode) -> list[str]:
        """Claim the inode's space. Returns why any of its bytes are lost; it is then mended."""
        self._causes = []
        if inode.map:
            root = self._check_node(inode.map)
            inode.map, inode.size = root if root.entries else None, root.length
        elif inode.size:
            try:
                self._claim_slices(inode)
            except Damaged as damage:
                self._causes.append(str(damage.strerror))
                inode.start = inode.size = 0
        return self._causes

    def finish(self) -> None:
        """Once every file is checked, compare each sliced block with the claims on it."""
        ledger = self._ledger
        for number, used in self._claimed_slices.items():
            stored = ledger.decode(number, SlicedBlock)
            right = SlicedBlock.empty()
            right.used = used
            for index in range(1, SLICES_PER_BLOCK):
                if used >> index & 1:
                    right.write(index, stored.read(index, SLICE_BYTES))
            if stored != right:
                ledger.problems.append(f"sliced block {number} disagrees with its files")
                ledger.mended[number] = right
            ledger.tag(number, TAG_SLICED | right.longest_room())
            ledger.counts_at(number).update(sliced_blocks=1, used_slices=used.bit_count() - 1)

    def _claim_slices(self, inode: Inode) -> None:
        number, first = divmod(inode.start, SLICES_PER_BLOCK)
        if number not in self._claimed_slices:
            self._ledger.decode(number, SlicedBlock)
            self._ledger.claim(number)
            self._claimed_slices[number] = 1
        mask = slice_mask(first, slices_for(inode.size))
        if self._claimed_slices[number] & mask:
            raise Damaged(number, "two files use the same slice")
        self._claimed_slices[number] |= mask

    def _check_node(self, node: MapNode) -> MapNode:
        if not node.height:
            return MapNode(0, [self._check_run(run) for run in node.entries])
        children = (self._check_child(node.height - 1, child) for child in node.entries)
        return MapNode(node.height, list(filter(None, children)))

    def _check_child(self, height: int, child: Child) -> Child | None:
        ledger, stored = self._ledger, None
        try:
            ledger.claim(child.block)
        except Damaged as damage:
            self._causes.append(str(damage.strerror))
            return None
        try:
            stored = ledger.decode(child.block, MapNode)
            if (stored.height, stored.length) != (height, child.length):
                raise Damaged(child.block, "it is not the file map node that its parent describes")
            node = self._check_node(stored)
            if stored.data_blocks != child.data_blocks:
                self._causes.append(f"the count of blocks below block {child.block} is wrong")
        except Damaged as damage:
            self._causes.append(str(damage.strerror))
            node = MapNode(height, [] if height else [Run(child.length)])
        if not node.entries:
            ledger.unclaim(child.block)
            return None
        if node != stored:
            ledger.mended[child.block] = node
        return Child(node.length, child.block, node.data_blocks)

    def _check_run(self, run: Run) -> Run:
        """A block that fails its checksum keeps its bytes, since most of them are likely right."""
        if not run.block:
            return run
        try:
            self._ledger.claim(run.block, run.data_blocks)
        except Damaged as damage:
            self._causes.append(str(damage.strerror))
            return Run(run.length)
        if not self._read_data:
            return run
        numbers = range(run.block, run.block + run.data_blocks)
        codec = struct.Struct(f"<{len(numbers)}I")
        found = [crc32(self._ledger.read(number)) for number in numbers]
        for number, has, due in zip(numbers, found, codec.unpack(run.checksums), strict=True):
            if has != due:
                self._causes.append(str(Damaged(number, "wrong checksum").strerror))
        return run._replace(checksums=codec.pack(*found))
