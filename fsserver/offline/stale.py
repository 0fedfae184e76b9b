"""Finds blocks that are whole but out of date: older versions of themselves, or freed long ago.

A disk that drops a write leaves such a block, and no checksum shows it. It shows only where it
disagrees with another block. The counts in the tables and the directories then say which of the two
is wrong. If they cannot, only the name in dispute goes.
"""

from fsserver.format.directory import entry_inode
from fsserver.format.inode import INTERNAL
from fsserver.format.slices import SLICES_PER_BLOCK
from fsserver.offline.inodes import is_later
from fsserver.offline.model import MAY_BE_OLD, Model, wrong_size
from fsserver.offline.trees import entries_in
from fsserver.offline.walk import Clash, Walk
from platterfs_shared.display.styles import count
from protocol.errors import printable


def zones_that_add_up(model: Model) -> dict[int, bool | None]:
    """Whether each table counts just the inodes that were found. None if that cannot be told."""
    damaged = model.inodes.unproved.keys() - model.inodes.strays
    unknown = {model.superblock.zone_of(number) for number in damaged}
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
    # With no table to bear it out, a bitmap is old if it leaves out the youngest inodes of all.
    for number in _strays_younger_than_the_tree(model) - model.inodes.unproved.keys():
        if not model.stored.tables[superblock.zone_of(number)]:
            doubts.groups.add(number // superblock.group_blocks)
    if not adds_up and not names_may_be_lost(model):
        # A block of inodes that no directory misses, and the table does not count, has been freed.
        counts = model.inodes.counts_by_zone()
        for number, summary in model.inodes.summaries.items():
            zone = superblock.zone_of(number)
            table, others = (
                model.stored.tables[zone],
                counts[zone]["inodes"] - summary.counts["inodes"],
            )
            if table and table.inodes == others and not any(summary.names):
                doubts.groups.add(number // superblock.group_blocks)


def _strays_younger_than_the_tree(model: Model) -> set[int]:
    """Deleting their files would have changed a directory later still."""
    summaries, strays = model.inodes.summaries, model.inodes.strays
    tree_ns = max(summaries[number].latest_ns for number in summaries.keys() - strays)
    return {number for number in strays if summaries[number].latest_ns > tree_ns}


def doubt_leaves_and_inodes(model: Model, walk: Walk) -> None:
    doubts, inodes = model.doubts, model.inodes
    clashes = walk.clashes + _extra_names(model)
    adds_up = zones_that_add_up(model) if clashes else {}
    old_leaves, old_blocks = {}, {}
    for clash in clashes:
        block, directory = clash.inode // SLICES_PER_BLOCK, clash.directory
        if not inodes.is_proved(directory.number):
            old_leaves[clash.leaf] = f"{MAY_BE_OLD}; {clash.cause}"
            continue  # Its inode may be a copy of another, and is no witness against a block.
        zone = model.superblock.zone_of(block)
        verdict = adds_up[zone] if block in inodes.summaries else None
        count_is_wrong = not (directory.is_complete or directory.tree.damage)
        cause = f"{MAY_BE_OLD}; {clash.cause}"
        if verdict is False and (
            not count_is_wrong or directory.number // SLICES_PER_BLOCK == block
        ):
            old_blocks[block] = cause
        elif count_is_wrong or _is_too_young(model, clash) or (verdict and clash.is_for_another):
            old_leaves[clash.leaf] = cause
    doubts.leaves |= old_leaves
    if not old_leaves:  # With those gone, the rest may agree.
        doubts.inode_blocks |= old_blocks
    for clash in clashes:
        _settle_for_the_entry(model, clash)
    if not old_leaves and not old_blocks:
        _doubt_short_directories(model)


def _is_too_young(model: Model, clash: Clash) -> bool:
    """An inode that was made after a directory last changed cannot have a name in it."""
    inodes, directory = model.inodes, clash.directory.number
    if not (inodes.kind(clash.inode) and inodes.is_proved(directory)):
        return False
    return inodes[clash.inode].birthtime_ns > inodes[directory].ctime_ns


def _settle_for_the_entry(model: Model, clash: Clash) -> None:
    """With no block to blame, only this name goes. The inode may have been another's."""
    inodes, number = model.inodes, clash.inode
    shown = "{}/" + printable(clash.name)
    model.problems.append((clash.directory.number, f"{shown}: {clash.cause}"))
    is_there = inodes.kind(number) and not inodes.kind(number) & INTERNAL
    if clash.name in clash.directory.dropped and (not is_there or inodes.names(number)):
        model.losses.append((clash.directory.number, shown))
    elif is_there:
        model.suspects.add(number)
    if inodes.kind(clash.directory.number) & INTERNAL and clash.name not in clash.directory.dropped:
        clash.directory.dropped.add(clash.name)
        inodes.set_names(number, inodes.names(number) - 1)


def _extra_names(model: Model) -> list[Clash]:
    """Every entry for an inode that has more names than links."""
    inodes = model.inodes
    over = {n for n in inodes.miscounted() if inodes.is_proved(n) and not inodes.lacks_a_name(n)}
    clashes = []
    for directory in model.directories.values() if over else ():
        for leaf in directory.tree.leaves:
            for name, value in entries_in(model.reader, leaf.block):
                if (number := entry_inode(value)) in over and name not in directory.dropped:
                    names = count(inodes.names(number), "link")
                    links = f"has {names}, not {inodes[number].links}"
                    clashes.append(
                        Clash(directory, leaf.block, name, number, f"inode {number} {links}")
                    )
    return clashes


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
            cause = wrong_size(directory.tree.entries, directory.size or 0)
            for leaf in directory.tree.leaves:
                model.doubts.leaves[leaf.block] = f"{MAY_BE_OLD}; {cause}"


def drop_freed_strays(model: Model) -> None:
    """Forget the stray inode blocks that can be shown to be free. The rest may hold lost files."""
    inodes, stored = model.inodes, model.stored
    if not inodes.strays or model.was_interrupted:
        return
    names_lost, counts = names_may_be_lost(model), inodes.counts_by_zone()
    adds_up, old_tables = zones_that_add_up(model), zones_with_old_tables(model)
    youngest = _strays_younger_than_the_tree(model)

    def is_free(number: int) -> bool:
        zone, group = (
            model.superblock.zone_of(number),
            number // model.superblock.group_blocks,
        )
        table, is_listed = stored.tables[zone], stored.tags_as_inodes(number)
        if table and zone not in old_tables and adds_up[zone] is not None:
            is_met = table.inodes <= counts[zone]["inodes"] and not (is_listed or names_lost)
            return adds_up[zone] or is_met
        if is_listed:
            return False
        if table and zone not in old_tables and stored.is_sound_at(number):
            return True
        # No directory misses a name. But the whole tree may have gone back, with its bookkeeping.
        went_back = zone in old_tables and group not in stored.disputed
        return not (names_lost or went_back or number in youngest)

    for number in list(filter(is_free, inodes.strays)):
        if number not in inodes.unproved:
            model.space.release(number)
        inodes.exclude(number)
