"""/.snapshots, and who may read what under it.

That directory is on no disk: it is made up from the list of snapshots. A file below it is known by
its *address*, which is its inode's number with the snapshot's id above it.
"""

import errno
import stat
from typing import Final

from fsserver.format.errors import needs_repair
from fsserver.format.groups import TAG_INODES
from fsserver.format.inode import Inode
from fsserver.format.superblock import SNAPSHOTS_FEATURE
from fsserver.operations import access
from fsserver.operations.session import Session
from fsserver.storage.transaction import Transaction
from fsserver.structures import groups, inodes, snapshot_index
from protocol.fs import SUPERUSER
from protocol.snapshots import DIRECTORY, ID_SHIFT, INODE_MASK

LIST_NUMBER: Final = 1
"""The inode number of /.snapshots. No real inode lies in block 0."""


def address_of(txn: Transaction, inode: Inode) -> int:
    return txn.snapshot << ID_SHIFT | inode.number if txn.snapshot else inode.number


def enter(txn: Transaction, address: int) -> int:
    """Turn the transaction to the tree that an address is in. Returns the inode's number."""
    snapshot_id = address >> ID_SHIFT
    if snapshot_id and snapshot_id not in txn.snapshots.by_id:
        raise OSError(errno.ESTALE, "its snapshot has been deleted")
    snapshot_index.enter(txn, snapshot_id)
    return address & INODE_MASK


def names_the_list(txn: Transaction, directory: Inode, name: bytes) -> bool:
    """A volume that has never had a snapshot has no such directory."""
    if name != DIRECTORY or txn.snapshot or directory.number != txn.superblock.root_inode:
        return False
    return SNAPSHOTS_FEATURE in txn.superblock.features


def the_list(txn: Transaction) -> Inode:
    snapshots = txn.snapshots
    if snapshots.damage:
        raise needs_repair(snapshots.damage.strerror)
    snapshot_index.enter(txn, 0)
    count, when = len(snapshots.ids), snapshots.listed_ns
    return Inode(
        LIST_NUMBER, stat.S_IFDIR | 0o755, 0, 0, 2 + count, SUPERUSER, SUPERUSER, count,
        when, when, when, txn.superblock.created_ns, txn.superblock.root_inode,
    )  # fmt: skip


def root_of(txn: Transaction, name: bytes) -> Inode | None:
    """Turn the transaction to the snapshot of that name, if there is one."""
    snapshot = txn.snapshots.by_name.get(name)
    if snapshot is None:
        return None
    snapshot_index.enter(txn, snapshot.id)
    return inodes.load(txn, txn.superblock.root_inode)


def require(txn: Transaction, session: Session, inode: Inode, wanted: int) -> None:
    """What a snapshot asks beyond the mode of that time, so that closing a file closes its past.

    A file is for its owner alone. Another's directory is as open as it is today; if it is gone, or
    has moved out of reach, a user may still pass through it to their own files.
    """
    if not txn.snapshot or access.owns(session, inode):
        return
    if inode.is_directory:
        today = _as_it_is_today(txn, inode)
        if today and wanted != access.ENTER and not _is_in_reach(txn, session, today):
            today = None
        if access.allows(session, today, wanted) if today else wanted == access.ENTER:
            return
        cause = f"a directory of user {inode.uid} has been closed or removed since the snapshot"
    else:
        cause = f"in a snapshot, only user {inode.uid} may read a file that was theirs"
    raise OSError(errno.EACCES, f"permission denied: {cause}")


def read_only() -> OSError:
    return OSError(errno.EROFS, "a snapshot is read-only")


def _as_it_is_today(txn: Transaction, inode: Inode) -> Inode | None:
    group, index = divmod(inode.block, txn.superblock.group_blocks)
    if not groups.read_bitmap(txn, group).tags[index] & TAG_INODES:
        return None
    snapshot_id = txn.snapshot
    snapshot_index.enter(txn, 0)
    today = inodes.find(txn, inode.number, inode.generation)
    snapshot_index.enter(txn, snapshot_id)
    return today


def _is_in_reach(txn: Transaction, session: Session, directory: Inode) -> bool:
    """Whether the user may enter every directory above this live one."""
    snapshot_id, passed = txn.snapshot, set()
    snapshot_index.enter(txn, 0)
    is_open = bool(directory.links)
    while is_open and directory.number != txn.superblock.root_inode:
        passed.add(directory.number)  # Damage may have made a loop.
        directory = inodes.load(txn, directory.parent_or_device)
        is_open = directory.number not in passed and access.allows(session, directory, access.ENTER)
    snapshot_index.enter(txn, snapshot_id)
    return is_open
