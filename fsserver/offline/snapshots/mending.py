"""Plans the snapshots' blocks as a repair leaves them.

A repair edits live blocks in place, so it sets aside what a snapshot sees of them, as the server
does. The new copies and index nodes go to free blocks, and one write of the root brings them in.
Only after that is the live tree touched, so a repair that is cut short spoils no snapshot.
"""

from collections import Counter
from typing import NamedTuple

from fsserver.format.block import BLOCK_BYTES, Block
from fsserver.format.directory import TreeNode
from fsserver.format.groups import (
    COUNTS,
    SNAPSHOT_TAGS,
    TAG_COPY,
    TAG_SNAPSHOT_NODE,
    Bitmap,
    GroupTable,
)
from fsserver.format.snapshots import (
    MAX_SNAPSHOT_ID,
    Copy,
    Snapshot,
    SnapshotNode,
    SnapshotRoot,
    as_copy,
)
from fsserver.offline.model import Model
from fsserver.offline.snapshots import accounting
from fsserver.offline.snapshots.index import Index
from fsserver.offline.snapshots.usage import Usage
from fsserver.offline.trees import Entry, Leaf, build_above, entries_in, pack_nodes


class Past(NamedTuple):
    """The live tree's bookkeeping before the repair. A snapshot with no copy of it sees this."""

    bitmaps: dict[int, Bitmap]
    tables: dict[int, GroupTable]
    """By zone. One is missing if nothing tells its counts."""

    @classmethod
    def of(cls, model: Model) -> "Past":
        """As the disk has it where that is sound, and otherwise as the tree's claims give it."""
        superblock, stored = model.superblock, model.stored
        claimed = model.space.bitmaps()
        bitmaps = {group: claimed[group].copy() for group in claimed.keys() & stored.unsound}
        for number, summary in model.inodes.summaries.items():
            group, at = divmod(number, superblock.group_blocks)
            if group in bitmaps:
                bitmaps[group].tags[at] = summary.tag
        bitmaps |= {g: bitmap for g, bitmap in stored.bitmaps.items() if g not in stored.unsound}

        tables = {zone: table for zone, table in enumerate(stored.tables) if table}
        doubted = {superblock.entry_of(group)[0] for group in stored.unsound}
        unknown = set(map(superblock.zone_of, model.inodes.unproved))
        for zone, counts in model.inodes.counts_by_zone().items() if doubted else ():
            if zone in doubted - unknown:
                free = [0] * len(superblock.groups_of(zone))
                tables[zone] = _with_counts(free, counts + model.space.counts[zone])
        return cls(bitmaps, tables)


def _with_counts(free_blocks: list[int], counts: Counter[str]) -> GroupTable:
    table = GroupTable.empty(free_blocks, 0)
    for name in COUNTS:
        setattr(table, name, counts[name] % (1 << 64))
    return table


class Mending:
    def __init__(self, model: Model, index: Index, usage: Usage, past: Past) -> None:
        """`usage` is of the snapshots that stay."""
        self._model, self._index, self._usage, self._past = model, index, usage, past
        self._snapshots = usage.snapshots.copy()
        self._copies = [copy for _, copy in usage.needed_copies()]
        self._blocks: dict[int, Block | bytes] = {}
        self._copied: set[int] = set()
        self.target: Snapshot | None = None
        """The snapshot of a rollback that is under way. It is the live tree, with no copies."""

    def run(self, *, is_edited: bool) -> list[Snapshot]:
        """Returns the snapshots as it leaves them."""
        model, space = self._model, self._model.space
        for copy in self._copies:
            if copy.place:
                space.claim_outside(copy.place, TAG_COPY)
        space.keep(self._usage.used)
        doubts = model.doubts
        old = doubts.inode_blocks.keys() | doubts.leaves.keys() | doubts.sliced_blocks
        for home in sorted(model.writes.keys() | old) if self._snapshots else ():
            if home < model.superblock.blocks and self._usage.seen_at_home(home):
                # What may be an older version must not be shown. Zeros give EIO.
                self._set_aside(home, None if home in old else model.reader.read(home))
        self._set_aside_bookkeeping(is_edited)
        self._write_root(self._write_index())
        model.snapshot_plan.writes = self._blocks
        return self._snapshots

    def _set_aside(self, home: int, raw: bytes | None) -> None:
        place = self._place(as_copy(raw) if raw else bytes(BLOCK_BYTES), TAG_COPY)
        last = self._snapshots[self._usage.seen_at_home(home)[-1]]
        self._copies.append(Copy(home, last.id, place))
        self._copied.add(home)

    def _set_aside_bookkeeping(self, is_edited: bool) -> None:
        """If the tree stays as it is, the snapshots are better off with the mended blocks."""
        model, usage, superblock = self._model, self._usage, self._model.superblock
        bitmaps = model.space.bitmaps()
        for group in sorted(bitmaps.keys() | self._past.bitmaps.keys()):
            home, empty = superblock.bitmap_block(group), superblock.empty_bitmap(group)
            old, new = self._past.bitmaps.get(group, empty), bitmaps.get(group, empty)
            blocks = old.tree_blocks()
            is_changed = blocks != new.tree_blocks() or (
                is_edited and any(old.tags[at] != new.tags[at] for at in blocks.search(1))
            )
            if not (is_changed and usage.seen_at_home(home)):
                continue
            if blocks == empty.used:
                self._copies.append(Copy(home, self._snapshots[-1].id, 0))
                self._copied.add(home)
            else:
                self._set_aside(home, old.encode(superblock.volume_id, home))
        for zone in range(superblock.zones) if is_edited else ():
            home, table = superblock.table_block(zone), self._past.tables.get(zone)
            mended = _with_counts([0], model.space.counts[zone])
            if not table:
                for at in usage.seen_at_home(home):
                    self._snapshots[at] = self._snapshots[at]._replace(is_damaged=True)
            elif usage.seen_at_home(home) and table.counts() != mended.counts():
                self._set_aside(home, table.encode(superblock.volume_id, home))

    def _write_index(self) -> int:
        """A leaf whose entries all stay is used again. No old node is written over."""
        model, index = self._model, self._index
        entries = [(copy.key(), copy.place) for copy in self._copies]
        entries += index.passwords if self.target else []
        listed = [*self._snapshots, *filter(None, [self.target])]
        entries += [(snapshot.key(), snapshot.time_ns) for snapshot in listed]
        entries.sort()
        position = {key: at for at, (key, _) in enumerate(entries)}
        leaves: list[Leaf] = []
        done = 0
        # With one leaf there is no node above it, and the top must be new: see `read_index`.
        for leaf in index.tree.leaves if index.is_complete else ():
            at, old = (
                position.get(leaf.first, -1),
                entries_in(model.reader, leaf.block, SnapshotNode),
            )
            is_same = at >= done and entries[at : at + len(old)] == old != entries
            if is_same and not model.space.is_claimed(leaf.block):
                model.space.claim_outside(leaf.block, TAG_SNAPSHOT_NODE)
                leaves += [*self._new_leaves(entries[done:at]), leaf]
                done = at + len(old)
        leaves += self._new_leaves(entries[done:])
        return build_above(leaves, self._place_node, SnapshotNode)

    def _new_leaves(self, entries: list[Entry]) -> list[Leaf]:
        return [
            Leaf(first, node.names[-1], self._place_node(node), len(node.names))
            for first, node in pack_nodes(0, entries, SnapshotNode)
        ]

    def _write_root(self, top: int) -> None:
        """With no snapshot left it is empty, and the next start frees it."""
        model, index = self._model, self._index
        ids = [each.id for each in [*index.snapshots, self.target] if each] + [
            c.last_id for c in self._copies
        ]
        bitmaps = model.space.bitmaps().values()
        self._blocks[index.block] = SnapshotRoot(
            index=top,
            last_id=min(max([index.root.last_id, *ids]), MAX_SNAPSHOT_ID),
            rollback_id=self.target.id if self.target else 0,
            blocks=sum(bitmap.tags.count(tag) for bitmap in bitmaps for tag in SNAPSHOT_TAGS),
            exposed=accounting.count_exposed(model, self._usage, self._copied),
            changed=True,
            garbage=bool(self.target) or not top,
        )
        model.snapshot_plan.last_bitmap = model.superblock.bitmap_block(
            top // model.superblock.group_blocks
        )

    def _place_node(self, node: TreeNode) -> int:
        return self._place(node, TAG_SNAPSHOT_NODE)

    def _place(self, block: Block | bytes, tag: int) -> int:
        number = self._model.space.allocate()
        self._model.space.tag(number, tag)
        self._blocks[number] = block
        return number
