"""The figures in the snapshots' root, and what they should be."""

from collections.abc import Container, Iterator

from bitarray import bitarray

from fsserver.offline.model import Model
from fsserver.offline.snapshots.index import Index
from fsserver.offline.snapshots.usage import Usage
from platterfs_shared.display.styles import count


def count_blocks(index: Index, kept: dict[int, bitarray]) -> int:
    return 1 + len(index.tree.blocks) + len(index.places) + sum(k.count() for k in kept.values())


def count_exposed(model: Model, usage: Usage, copied: Container[int] = ()) -> int:
    """The blocks that removing every file would copy. `copied` are about to have a copy."""
    superblock, space = model.superblock, model.space
    edited = [*model.inodes.summaries, *model.map_nodes]
    edited += [number for each in model.directories.values() for number in each.tree.blocks]
    for group, views in usage.views.items():
        if views[-1].used.count() > superblock.empty_bitmap(group).used.count():
            edited.append(superblock.bitmap_block(group))
    edited += [superblock.table_block(zone) for zone, n in space.counts.items() if any(n.values())]
    live = {n for n in edited if n < superblock.blocks and space.is_claimed(n) and n not in copied}
    return sum(map(usage.newest_sees_home, live))


def problems(model: Model, index: Index, usage: Usage, kept: dict[int, bitarray]) -> Iterator[str]:
    """Of a volume in which nothing else is wrong."""
    root, snapshots = index.root, index.snapshots
    ids = [copies[-1].last_id for copies in index.copies.values() if copies]
    if max([*ids, *[snapshot.id for snapshot in snapshots]], default=0) > root.last_id:
        yield "the snapshots' root has a wrong last_id"
    if root.blocks != (blocks := count_blocks(index, kept)):
        yield f"the snapshots' root counts {count(root.blocks, 'block')}, not {blocks}"
    if not model.is_rolling_back and root.exposed < (exposed := count_exposed(model, usage)):
        counted = count(root.exposed, "block")
        yield f"the snapshots' root has {counted} exposed, not {exposed} or more"
    if root.exposed > model.superblock.blocks:
        yield "the snapshots' root has more blocks exposed than the volume has"
    if snapshots and not root.changed and max(ids, default=0) >= snapshots[-1].id:
        yield "the snapshots' root says that nothing has changed since the newest"
    if not root.garbage:
        unneeded = sum(map(len, index.copies.values())) - sum(1 for _ in usage.needed_copies())
        if unneeded or index.passwords or not snapshots:
            yield "the snapshots' index holds what no snapshot needs"
