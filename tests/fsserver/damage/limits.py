"""The only exemptions from the oracle: blocks that are whole, and are or may be out of date.

An older version of a metadata block has the right checksum, and nothing that points to the block
says which version it expects. docs/guarantees.md states each of these as a limit.
"""

from struct import unpack_from

from fsserver.format.snapshots import PASSWORD_KEYS, SnapshotNode, SnapshotRoot
from tests.frozen.reader import SECTOR, SLICE
from tests.frozen.snapshot_reader import SnapshotReader
from tests.fsserver.damage.image import directory_node

_MISLEADS = {"foreign", "outdated", "exposed", "intruded"}
"""What an older block can do to a file that it touches. Alone, it never excuses a loss."""
_UNDOES = _MISLEADS - {"intruded"} | {"lost", "unsaved", "disturbed"}
"""What a rollback that is done again can do."""


def excuse(harm, finding, overwritten=frozenset(), *, is_repaired=False, logs=None):
    """The limit that covers a finding, or None.

    `overwritten` has the blocks of files that a server changed before the repair. `logs` is what
    the repair made of the log.
    """
    is_doubted = bool(logs and logs.doubt and not logs.is_current and _lost_a_marker(harm))
    may_be_suspect = is_doubted and finding.clause == "disturbed"
    if may_be_suspect and finding.blocks & _inodes_only_in_the_log(harm, logs):
        return "a lost marker, and inodes that only the log has"
    dropped_log = is_doubted and not logs.blocks
    for number, raw in _older_blocks(harm):
        kind = raw[:4]
        if finding.clause in _MISLEADS and _MISLED.get(kind, _never)(harm, number, raw, finding):
            return "commits lost in mid-checkpoint" if number in harm.half_home else _NAMES[kind]
        is_moved = is_repaired and finding.clause == "disturbed"
        if is_moved and finding.blocks & _in_dispute(harm, number, raw):
            return "a repair cannot tell which of two blocks is the older"
        if (
            dropped_log
            and finding.clause == "lost"
            and _only_in_the_log(harm, number, raw, finding)
        ):
            return "a lost marker, and an older block that contradicts the log"
        if finding.clause in _UNDOES and _in_rollback(harm, number, raw):
            return "the root of an earlier rollback, which is then done again"
        if is_moved and _hints_at_rollback(harm, number, raw):
            return "a lost root, and an index from an earlier rollback"
        if overwritten and overwritten & _called_free(harm, number, raw) & _needs(harm, finding):
            return "older bitmap or table, and then writes"
    for number, raw in harm.gone_back.items() if finding.clause == "intruded" else ():
        if raw.startswith(b"INOD") and _by_inodes(harm, number, _left(harm, number, raw), finding):
            return "older inode block, with the password in its sound sectors"
    return None


def excuse_for_snapshots(harm, copies):
    """A snapshot is as open to lost writes as the live tree, and so are its index and `copies`.

    A copy's checksum is that of its home, so another copy of the same block passes for it.
    """
    kinds = {raw[:4] for _, raw in _older_blocks(harm)} - {b"SLIC", b"LOGR"}
    for home, its_copies in copies.items():
        for raw in (harm.block(place) for _, place in its_copies if place in harm.blocks):
            kind = raw[:4].upper()
            if raw[:4].islower() and harm.image.reader.is_whole(kind + raw[4:], kind, home):
                kinds.add(kind)
    return "an older block in a volume with snapshots" if kinds else None


def _older_blocks(harm):
    """The blocks that are whole, and are not the version that the rest of the volume expects."""
    logged = harm.image.logged_by(harm.whole_commits)
    for number in sorted(harm.blocks):
        for raw in filter(None, (harm.block(number), logged.get(number))):
            if harm.image.reader.is_whole(raw, raw[:4], number):
                yield number, raw


def _left(harm, number, raw):
    """The right block, but for those sectors of an older version that nothing has hit since."""
    right, now = harm.image.reader.block(number), harm.block(number)
    sectors = [slice(at, at + SECTOR) for at in range(0, len(raw), SECTOR)]
    return b"".join((raw if raw[at] == now[at] else right)[at] for at in sectors)


def _files(harm):
    return [f for state in harm.states for f in (*state.files.values(), *state.accounts.values())]


def _in_dispute(harm, number, raw):
    """The sound blocks that an older one contradicts: those that hold or name the same inodes."""
    right = harm.image.reader.block(number)
    inodes = {file.number for file in _files(harm) if number in file.own}
    if raw.startswith(b"INOD"):
        slots = [slice(slot * SLICE, (slot + 1) * SLICE) for slot in range(32)]
        inodes = {number * 32 + slot for slot, at in enumerate(slots) if raw[at] != right[at]}
    elif raw.startswith(b"DIRN"):
        inodes |= {inode for _, inode in set(_entries(raw)) ^ set(_entries(right))}
    elif raw[:4] not in _MISLED:
        return set()
    files = [file for file in _files(harm) if file.number in inodes]
    return {inode // 32 for inode in inodes}.union(*(f.blocks | f.entry_blocks for f in files))


def _in_rollback(harm, number, raw):
    volume_id = harm.image.history.superblock.volume_id
    is_root = raw.startswith(SnapshotRoot.KIND)
    return is_root and SnapshotRoot.decode(raw, volume_id, number).rollback_id != 0


def _hints_at_rollback(harm, number, raw):
    """Saved passwords are all that shows a rollback once the root is lost."""
    if not raw.startswith(SnapshotNode.KIND):
        return False
    names = SnapshotNode.decode(raw, harm.image.history.superblock.volume_id, number).names
    has_passwords = any(name.startswith(PASSWORD_KEYS) for name in names)
    return has_passwords and SnapshotReader(harm.image.reader.image).root_block in harm.blocks


def _lost_a_marker(harm):
    superblock = harm.image.history.superblock
    return not harm.blocks.isdisjoint(map(superblock.marker_block, range(superblock.zones)))


def _inodes_only_in_the_log(harm, logs):
    def is_whole_at_home(number):
        raw = harm.block(number)
        return harm.holds(number, raw) and harm.image.reader.is_whole(raw, b"INOD", number)

    logged = (number for number, raw in logs.blocks.items() if raw.startswith(b"INOD"))
    return {number for number in logged if not is_whole_at_home(number)}


def _only_in_the_log(harm, number, raw, finding):
    """The older block disputes one in the log, and the file needs one that is not whole at home."""
    logged = harm.image.logged_by(harm.whole_commits)
    not_home = {n for n, data in logged.items() if not harm.holds(n, data)}
    disputed = _in_dispute(harm, number, raw)
    return bool(disputed & logged.keys() and finding.blocks & not_home)


def _entries(raw):
    return directory_node(raw[8:])[1].items() if raw.startswith(b"DIRN") else ()


def _called_free(harm, number, raw):
    """The blocks that an older bitmap or table offers to new files."""
    superblock = harm.image.history.superblock
    if raw.startswith(b"BMAP"):
        blocks = superblock.blocks_of(number // superblock.group_blocks)
        return {block for at, block in enumerate(blocks) if not raw[12 + at // 8] >> at % 8 & 1}
    if raw.startswith(b"GTAB"):
        groups = superblock.groups_of(superblock.zone_of(number))
        unwritten = [group for at, group in enumerate(groups) if not raw[75 + 4 * at] & 1]
        return {block for group in unwritten for block in superblock.blocks_of(group)}
    return set()


def _needs(harm, finding):
    on_route = {number for _, number, _ in finding.route}
    return finding.blocks.union(*(f.blocks for f in _files(harm) if f.number in on_route))


def _by_inodes(harm, number, raw, finding):
    """The file's inode differs, or a directory above has another identity, mode or root node. Or
    the block has the inode that holds the file's extended attributes."""
    if _by_own_block(harm, number, raw, finding) and finding.route[-1][1] // 32 != number:
        return True
    for index, (_, inode, _) in enumerate(finding.route):
        if inode // 32 == number:
            at, is_above = inode % 32 * SLICE, index < len(finding.route) - 1
            for right in (harm.image.block_after(count, number) for count in harm.counts):
                if _inode_at(raw, at, is_above) != _inode_at(right, at, is_above):
                    return True
    return False


def _inode_at(raw, at, is_above):
    return unpack_from("<H6xI4xI60xQ", raw, at) if is_above else raw[at : at + SLICE]


def _by_directory(harm, number, raw, finding):
    """In the directory that has this node, the route takes a name that leads elsewhere today."""
    for state in harm.states:
        files = state.files | state.accounts
        for (_, inode, _), (name, *child) in zip(finding.route, finding.route[1:], strict=False):
            for path, folder in files.items():
                if folder.number == inode and number in folder.blocks:
                    right = files.get(path + b"/" + name)
                    if not right or [right.number, right.generation] != child:
                        return True
    return False


def _by_own_block(harm, number, raw, finding):
    inode = finding.route[-1][1] if finding.route else None
    return any(file.number == inode and number in file.own for file in _files(harm))


def _by_slices(harm, number, raw, finding):
    return harm.image.history.is_release_1 and _by_own_block(harm, number, raw, finding)


def _never(harm, number, raw, finding):
    return False


_MISLED = {b"INOD": _by_inodes, b"DIRN": _by_directory, b"FMAP": _by_own_block, b"SLIC": _by_slices}
_NAMES = {
    b"INOD": "older inode block",
    b"DIRN": "older directory node",
    b"FMAP": "older map node",
    b"SLIC": "older sliced block of release 1",
}
