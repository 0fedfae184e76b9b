"""Finds blocks that are whole but out of date: older versions of themselves, or freed long ago.

A disk that drops a write leaves such a block, and no checksum shows it. It shows only where it
disagrees with another block. The counts in the tables and the directories then say which of the two
is wrong. If they cannot, both are doubted.
"""

from collections import defaultdict

from fsserver.format.directory import entry_inode
from fsserver.format.slices import SLICES_PER_BLOCK
from fsserver.offline.inodes import is_later
from fsserver.offline.model import Model
from fsserver.offline.trees import entries_in
from fsserver.offline.walk import Clash, Walk


def zones_that_add_up(model: Model) -> dict[int, bool | None]:
    """Whether each table counts just the inodes that were found. None if that cannot be told."""
    damaged = model.inodes.unproved.keys() - model.inodes.strays
    unknown = {number // model.superblock.zone_blocks for number in damaged}
    verdicts: dict[int, bool | None] = {}
    for zone, counts in model.inodes.counts_by_zone().items():
        table = model.stored.tables[zone]
        if table is None or zone in unknown:
            verdicts[zone] = None
        else:
            names = ("inodes", "files", "file_bytes", "file_blocks", "small_files")
            verdicts[zone] = all(getattr(table, n) == counts[n] % (1 << 64) for n in names)
    return verdicts


def zones_with_old_tables(model: Model) -> set[int]:
    """Those that hold an inode which was made after their table was written."""
    tables = model.stored.tables
    return {
        zone
        for zone, last in model.inodes.last_generations().items()
        if (table := tables[zone]) and is_later(last, table.next_generation)
    }


def names_may_be_lost(model: Model) -> bool:
    inodes = model.inodes
    return bool(
        model.was_interrupted
        or inodes.unproved.keys() - inodes.strays
        or any(d.tree.damage or not d.is_complete for d in model.directories.values())
    )


def doubt_bitmaps(model: Model, walk: Walk) -> None:
    """This comes first, since a stale bitmap would put the blame on sound blocks."""
    doubts, superblock = model.doubts, model.superblock
    doubts.groups |= walk.contradicted
    adds_up = all(zones_that_add_up(model).values())
    if walk.clashes or names_may_be_lost(model) or not adds_up:
        doubts.scan_everywhere = True
        for zone in zones_with_old_tables(model):
            doubts.groups |= model.stored.bitmaps.keys() & superblock.groups_of(zone)


def doubt_leaves_and_inodes(model: Model, walk: Walk) -> None:
    doubts, inodes = model.doubts, model.inodes
    clashes = walk.clashes + _extra_names(model, walk.clashes)
    adds_up = zones_that_add_up(model) if clashes else {}
    for clash in clashes:
        block = clash.inode // SLICES_PER_BLOCK
        is_known = block in inodes.summaries
        verdict = adds_up[block // model.superblock.zone_blocks] if is_known else True
        cause = f"it may be an older version of itself; {clash.cause}"
        if not verdict:
            doubts.inode_blocks.setdefault(block, cause)
        same_block = clash.directory.number // SLICES_PER_BLOCK == block
        if verdict is not False or not (clash.directory.is_complete or same_block):
            doubts.leaves.setdefault(clash.leaf, cause)
    if not clashes:
        _doubt_short_directories(model)


def _extra_names(model: Model, clashes: list[Clash]) -> list[Clash]:
    """Where an inode has more names than links, the leaves that may be to blame."""
    inodes = model.inodes
    over = {n for n in inodes.miscounted() if inodes.is_proved(n) and not inodes.lacks_a_name(n)}
    over = {number for number in over if not model.is_system(number)}
    found = defaultdict(list)
    for directory in model.directories.values() if over else ():
        for leaf in directory.tree.leaves:
            for _, value in entries_in(model.reader, leaf.block):
                if (number := entry_inode(value)) in over:
                    links = f"has {inodes.names(number)} links, not {inodes[number].links}"
                    found[number].append(
                        Clash(directory, leaf.block, number, f"inode {number} {links}")
                    )
    blamed = {clash.leaf for clash in clashes}
    extra = []
    for naming in found.values():
        extra += [clash for clash in naming if clash.leaf in blamed] or naming
    return extra


def _doubt_short_directories(model: Model) -> None:
    """A whole directory that lacks some names has a leaf from before they were made.

    That leaf may also keep a deleted name, whose inode is now one of the new files.
    """
    inodes = model.inodes
    short = [
        directory
        for directory in model.directories.values()
        if directory.size and directory.tree.entries < directory.size
        if inodes.is_proved(directory.number) and not directory.tree.damage
    ]
    if short and any(map(inodes.lacks_a_name, inodes.miscounted())):
        for directory in short:
            count = f"{directory.tree.entries} entries, not {directory.size}"
            for leaf in directory.tree.leaves:
                model.doubts.leaves[leaf.block] = f"it may be an older version of itself; {count}"


def drop_freed_strays(model: Model) -> None:
    """Forget the stray inode blocks that can be shown to be free. The rest may hold lost files."""
    inodes, stored = model.inodes, model.stored
    if not inodes.strays:
        return
    names_lost = names_may_be_lost(model)
    adds_up, old_tables = zones_that_add_up(model), zones_with_old_tables(model)
    for number in sorted(inodes.strays):
        zone = number // model.superblock.zone_blocks
        if stored.tables[zone] and zone not in old_tables and not model.was_interrupted:
            unlisted = stored.is_sound_at(number) and not stored.tags_as_inodes(number)
            is_free = adds_up[zone] or (adds_up[zone] is None and unlisted)
        else:
            is_free = False
        if is_free or not names_lost:
            if number not in inodes.unproved:
                model.space.release(number)
            inodes.exclude(number)
