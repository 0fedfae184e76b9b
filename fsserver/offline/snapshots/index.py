"""Finds the snapshots' root, reads their index, and judges whether it still lists every copy.

That matters more than any other damage. A snapshot that has lost the entry for a copy reads the
live block in its place, and no checksum shows it.
"""

from contextlib import suppress
from dataclasses import dataclass, field

from fsserver.format.block import unseal
from fsserver.format.errors import Damaged
from fsserver.format.groups import (
    ROOT_ZONES,
    TAG_COPY,
    TAG_SNAPSHOT_NODE,
    TAG_SNAPSHOT_ROOT,
)
from fsserver.format.snapshots import (
    COPIED_KINDS,
    COPY_KEYS,
    PASSWORD_KEYS,
    SNAPSHOT_KEYS,
    Copy,
    Snapshot,
    SnapshotNode,
    SnapshotRoot,
    as_original,
    parse_copy,
    parse_password,
    parse_snapshot,
)
from fsserver.format.superblock import SNAPSHOTS_FEATURE, State
from fsserver.offline.bookkeeping import Bookkeeping
from fsserver.offline.reader import Reader
from fsserver.offline.trees import Entry, Tree, entries_in, overlap, read_tree

_UNNAMED = "any snapshot that the damaged part of their index named"


@dataclass
class Index:
    block: int = 0
    """The root's, or 0 if the volume has none."""
    root: SnapshotRoot = field(default_factory=lambda: SnapshotRoot(blocks=0))
    tree: Tree = field(default_factory=Tree)
    snapshots: list[Snapshot] = field(default_factory=list)
    """Oldest first."""
    copies: dict[int, list[Copy]] = field(default_factory=dict)
    """By home, oldest first."""
    passwords: list[Entry] = field(default_factory=list)
    places: set[int] = field(default_factory=set)
    """The blocks that hold copies."""
    damaged: dict[int, Damaged] = field(default_factory=dict)
    """Those of them that are not whole."""
    is_complete: bool = True
    """Whether it can be trusted to list every copy."""
    problems: list[str] = field(default_factory=list)
    losses: list[str] = field(default_factory=list)

    @property
    def is_rolling_back(self) -> bool:
        """If the root is lost, saved passwords are the sign that it may have said so."""
        return bool(self.root.rollback_id or (self.passwords and not self.root.index))


def read_index(reader: Reader, stored: Bookkeeping) -> Index:
    index = Index(_find_root(reader, stored))
    if not index.block:
        _look_for_remains(reader, stored, index)
        return index
    if SNAPSHOTS_FEATURE not in reader.superblock.features:
        index.problems.append("the superblock does not name the feature snapshots")
    try:
        index.root = reader.decode(index.block, SnapshotRoot)
    except Damaged as damage:
        index.problems.append(f"the snapshots' root: {damage.strerror}")
        _gather_leaves(reader, stored, index)
    else:
        index.tree = read_tree(reader, index.root.index, lambda _: None, SnapshotNode)
        index.problems += [f"the snapshots' index: {each.strerror}" for each in index.tree.damage]
        if index.tree.damage:
            _gather_leaves(reader, stored, index)
    _read_entries(reader, index)
    if not _agrees_with_tags(reader, stored, index):
        index.problems.append("the snapshots' index and the bitmaps disagree on what it holds")
        index.is_complete = False
    return index


def _find_root(reader: Reader, stored: Bookkeeping) -> int:
    """The tables say where it is, and so does its tag. No scan can, as a freed one is whole too."""
    tables = stored.tables[:ROOT_ZONES]
    named = [table.snapshot_root for table in tables if table and table.snapshot_root]
    if not named and tables[0]:
        return 0
    tagged = stored.tagged(TAG_SNAPSHOT_ROOT)
    if agreed := [number for number in named or tagged if number in tagged]:
        return agreed[0]
    superblock = reader.superblock
    for number in named:
        group = number // superblock.group_blocks
        is_witnessed = named.count(number) > 1 or group not in stored.bitmaps
        if is_witnessed and superblock.blocks > number > superblock.bitmap_block(group):
            with suppress(Damaged):
                reader.decode(number, SnapshotRoot)
                return number
    return 0


def _look_for_remains(reader: Reader, stored: Bookkeeping, index: Index) -> None:
    tables = stored.tables[:ROOT_ZONES]
    has_feature = SNAPSHOTS_FEATURE in reader.superblock.features
    if any(table and table.snapshot_root for table in tables) or (
        has_feature and (stored.tagged(TAG_SNAPSHOT_ROOT) or not (tables[0] or 0 in stored.bitmaps))
    ):
        index.problems.append("nothing says for sure where the snapshots' root is")
        index.losses.append("the snapshots, if there were any")


def _gather_leaves(reader: Reader, stored: Bookkeeping, index: Index) -> None:
    """The leaves hold everything, and their tags lead to them without the nodes above."""
    tree = index.tree
    for number in sorted(set(stored.tagged(TAG_SNAPSHOT_NODE)) - set(tree.blocks)):
        try:
            height = reader.decode(number, SnapshotNode).height
        except Damaged:
            continue
        if height:
            tree.inner.append(number)
        else:
            tree.leaves += read_tree(reader, number, lambda _: None, SnapshotNode).leaves
    tree.leaves.sort()
    index.is_complete = not (stored.unsound or overlap(tree.leaves))
    if not tree.leaves or not _ends_with_the_newest(index):
        index.losses.append(_UNNAMED)


def _ends_with_the_newest(index: Index) -> bool:
    """Whether the list of snapshots, which comes last, can be seen from its start to its end."""
    leaves = index.tree.leaves
    listing = [leaf for leaf in leaves if leaf.last.startswith(SNAPSHOT_KEYS)]
    if not index.tree.damage or [each.block for each in index.tree.damage] == [index.root.index]:
        return bool(listing)
    has_start = len(listing) == 1 and not listing[0].first.startswith(SNAPSHOT_KEYS)
    return has_start and listing[0].last.startswith(b"s%08d" % index.root.last_id)


def _read_entries(reader: Reader, index: Index) -> None:
    names: set[bytes] = set()
    for leaf in index.tree.leaves:
        for key, value in entries_in(reader, leaf.block, SnapshotNode):
            try:
                if key.startswith(COPY_KEYS):
                    _add_copy(reader, index, parse_copy(key, value))
                elif key.startswith(PASSWORD_KEYS):
                    parse_password(key)
                    index.passwords.append((key, value))
                else:
                    _add_snapshot(index, parse_snapshot(key, value), names)
            except ValueError:
                index.problems.append(f"the snapshots' index: block {leaf.block} has a bad entry")
                index.losses += [] if key.startswith((COPY_KEYS, PASSWORD_KEYS)) else [_UNNAMED]
                index.is_complete = False


def _add_snapshot(index: Index, snapshot: Snapshot, names: set[bytes]) -> None:
    if snapshot.name in names or (names and snapshot.id <= index.snapshots[-1].id):
        raise ValueError("two snapshots have one name or number")
    names.add(snapshot.name)
    index.snapshots.append(snapshot)


def _add_copy(reader: Reader, index: Index, copy: Copy) -> None:
    superblock, (home, _, place) = reader.superblock, copy
    if max(home, place) >= superblock.blocks:
        raise ValueError("it names a block outside the volume")
    bitmap = superblock.bitmap_block(home // superblock.group_blocks)
    is_table = home == superblock.table_block(superblock.zone_of(home))
    is_placed = place > superblock.bitmap_block(place // superblock.group_blocks)
    if not (is_placed if place else home == bitmap) or (home < bitmap and not is_table):
        raise ValueError(f"its entry for block {home} is impossible")
    if place in index.places or place == index.block:
        raise ValueError(f"it uses block {place} twice")
    index.copies.setdefault(home, []).append(copy)
    if place:
        index.places.add(place)
        raw = reader.read(place)
        try:
            if raw[:4] not in COPIED_KINDS:
                raise Damaged(place, "it is not a snapshot's copy of a block")
            unseal(raw[:4].upper(), as_original(raw), superblock.volume_id, home)
        except Damaged as damage:
            index.damaged[place] = Damaged(place, reader.unreadable.get(place, damage.cause))


def _agrees_with_tags(reader: Reader, stored: Bookkeeping, index: Index) -> bool:
    """Each copy has a tag, so a sound bitmap shows an entry that is missing, or is too old."""
    if not index.places.isdisjoint(index.tree.blocks):
        return False
    top = index.root.index
    if (
        reader.superblock.state == State.REPAIRING
        and top
        and top not in stored.tagged(TAG_SNAPSHOT_NODE)
    ):
        return True  # The repair had written its new index, and not yet the bitmaps.
    listed = set(filter(stored.is_sound_at, index.places))
    if listed != set(filter(stored.is_sound_at, stored.tagged(TAG_COPY))):
        return False
    nodes = set(filter(stored.is_sound_at, stored.tagged(TAG_SNAPSHOT_NODE)))
    found = set(filter(stored.is_sound_at, index.tree.blocks))
    return found <= nodes if index.problems else found == nodes
