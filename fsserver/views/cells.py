"""Any stretch of the disk as cells of equal size, drawn from the inventory and the tables alone.

The work grows with the number of cells, and hardly with the size of the disk.
"""

from collections import Counter, defaultdict
from itertools import accumulate
from math import ceil

from fsserver.jobs.sweep import table_of
from fsserver.storage.store import Store
from fsserver.views.inventory import FREE, NAMES, UNKNOWN, Inventory
from protocol.views.watch import BlocksView

_FULLEST = 9
_FEW_GROUPS = 64
"""In a wider stretch, a bitmap's one block is too small to be worth drawing."""
_RARITY = 0.75
"""As on the shell's map: by count alone, data would hide every inode and directory."""


def draw_cells(
    store: Store, inventory: Inventory, first: int, cell_blocks: int, cells: int
) -> BlocksView:
    superblock = store.superblock
    starts = range(first, min(first + cells * cell_blocks, superblock.blocks + 1), cell_blocks)
    counts: dict[int, dict[str, float]] = defaultdict(lambda: defaultdict(float))
    """For each cell, by its first block, how many blocks it has of each kind."""

    def overlaps(start: int, end: int) -> list[tuple[int, int, int]]:
        """The cells that these blocks lie in, each with its share of them."""
        hit = starts[
            max(start - first, 0) // cell_blocks : max(ceil((end - first) / cell_blocks), 0)
        ]
        return [(cell, max(cell, start), min(cell + cell_blocks, end)) for cell in hit]

    size, end = superblock.group_blocks, min(starts.stop, superblock.blocks)
    groups = range(first // size, ceil(end / size))
    unread = _used_blocks(store, groups)
    for group in _worth_a_look(store, inventory, groups):
        base, codes, left_out = group * size, inventory.codes(group), FREE
        unread[group - groups.start] = 0 if codes else inventory.used_blocks(group)
        if not codes:
            codes, left_out = inventory.seen(group), UNKNOWN
        present = [code for code in range(len(NAMES)) if code != left_out and code in codes]
        for cell, low, high in overlaps(base, base + len(codes)):
            for code in present:
                if count := codes.count(code, low - base, high - base):
                    counts[cell][NAMES[code]] += count
    for cell, _, _ in overlaps(superblock.blocks, superblock.blocks + 1):
        counts[cell]["superblock"] += 1

    sums = [0, *accumulate(unread)]

    def unread_before(block: int) -> float:
        """With no bitmap, a group's blocks in use are taken to be spread evenly over it."""
        index, within = divmod(min(block, end) - groups.start * size, size)
        return sums[index] + (unread[index] * within / size if within else 0)

    for cell in starts if sums[-1] else ():
        room = cell_blocks - sum(counts[cell].values())
        if (share := min(unread_before(cell + cell_blocks) - unread_before(cell), room)) > 0:
            counts[cell]["unknown"] += share

    idle: Counter[int] = Counter()
    for zone, used in enumerate(store.committer.journal.used_blocks):
        log = superblock.log_start(zone)
        for cell, low, high in overlaps(log + used, superblock.table_block(zone)):
            idle[cell] += high - low
    return _view(starts, counts, idle)


def used_end(store: Store, inventory: Inventory) -> int:
    """The block after the last that is allocated, or the end of its group if that is unread."""
    superblock = store.superblock
    for zone in reversed(range(superblock.zones)):
        table = table_of(store, zone)
        index = len(table.flags.rstrip(b"\0")) if table else 0
        for group in reversed(superblock.groups_of(zone)[:index]):
            if inventory.used_blocks(group):
                blocks, codes = superblock.blocks_of(group), inventory.codes(group)
                return blocks.start + len(codes.rstrip(bytes([FREE]))) if codes else blocks.stop
    return superblock.blocks


def _used_blocks(store: Store, groups: range) -> list[int]:
    """From the tables. Right for a group of full size whose only fixed block is its bitmap."""
    if not groups:
        return []
    superblock, used = store.superblock, []
    room = superblock.group_blocks - 1
    first_zone, skipped = superblock.entry_of(groups[0])
    for zone in range(first_zone, superblock.entry_of(groups[-1])[0] + 1):
        table = table_of(store, zone)
        free = table.free_blocks if table else [0] * len(superblock.groups_of(zone))
        used += [room - count for count in free]
    return used[skipped : skipped + len(groups)]


def _worth_a_look(store: Store, inventory: Inventory, groups: range) -> list[int]:
    """The groups of which more can be said than `_used_blocks` does."""
    if len(groups) <= _FEW_GROUPS:
        return list(groups)
    superblock = store.superblock
    chosen = {superblock.groups - 1, *inventory.known_groups()}
    for zone in range(superblock.zones):
        end_of_log = (superblock.table_block(zone) + 1) // superblock.group_blocks
        chosen.update(range(superblock.first_group(zone), end_of_log + 1))
    return [group for group in chosen if group in groups]


def _view(starts: range, counts: dict[int, dict[str, float]], idle: Counter[int]) -> BlocksView:
    """`idle` is the part of the logs that holds no commit, and so does not fill its cell."""
    totals: Counter[str] = Counter()
    for held in counts.values():
        for kind, count in held.items():
            totals[kind] += ceil(count)
    weight = {kind: total**-_RARITY for kind, total in totals.items()}
    kinds, fill = ["free"] * len(starts), ["0"] * len(starts)
    for cell, held in counts.items():
        if held:
            at = starts.index(cell)
            kinds[at] = max(held, key=lambda kind: held[kind] * weight[kind])
            fill[at] = str(
                min(ceil((sum(held.values()) - idle[cell]) * _FULLEST / starts.step), _FULLEST)
            )
    return {
        "first": starts.start,
        "cell_blocks": starts.step,
        "kinds": kinds,
        "fill": "".join(fill),
    }
