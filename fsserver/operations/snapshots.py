"""Taking and deleting a snapshot. Each changes only the list, and so takes constant time."""

import errno
from functools import partial
from typing import Final

from fsserver.format.errors import needs_repair
from fsserver.format.groups import GROUP_HAS_BITMAP
from fsserver.format.snapshots import MAX_SNAPSHOT_ID, Snapshot, SnapshotRoot
from fsserver.storage.stalls import NoSpace
from fsserver.storage.transaction import Transaction
from fsserver.structures import allocator, groups, snapshot_index
from protocol.errors import printable
from protocol.snapshots import MAX_NAME_BYTES, MAX_SNAPSHOTS

_HAS_NO_BITMAP: Final = bytes(flags for flags in range(256) if not flags & GROUP_HAS_BITMAP)


def check_may_take(txn: Transaction, name: bytes) -> None:
    snapshots = txn.snapshots
    _check_list(txn)
    if name in (b"", b".", b"..") or b"/" in name or b"\0" in name:
        raise OSError(errno.EINVAL, "a snapshot's name is not empty, . or .., and has no / or NUL")
    if len(name) > MAX_NAME_BYTES:
        raise OSError(errno.ENAMETOOLONG, f"a snapshot's name has at most {MAX_NAME_BYTES} bytes")
    if name in snapshots.by_name:
        raise OSError(errno.EEXIST, f"the snapshot {printable(name)} already exists")
    if len(snapshots.ids) >= MAX_SNAPSHOTS:
        raise OSError(errno.EMLINK, f"a volume can have at most {MAX_SNAPSHOTS} snapshots")
    if snapshots.root.last_id >= MAX_SNAPSHOT_ID:
        cause = "the snapshots have used up their numbers: delete all, and restart the server"
        raise OSError(errno.EOVERFLOW, cause)
    if damage := next(iter(txn.lost_groups.values()), None):
        raise needs_repair(damage.strerror)
    needed = allocator.room_for_copies(
        SnapshotRoot(blocks=snapshots.root.blocks, exposed=exposed_blocks(txn))
    )
    if groups.free_blocks(txn) < needed + 2:  # The root and the index may be new.
        txn.check_freeing_is_done()
        raise NoSpace(
            f"the disk is too full: a snapshot needs {needed + 2} free blocks,"
            " so that files can still be removed"
        )


def take(txn: Transaction, name: bytes, *, is_automatic: bool) -> None:
    check_may_take(txn, name)
    # With a commit of its own, no block that it uses counts as fresh, and is written over at once.
    txn.is_bookkeeping = txn.may_use_reserve = txn.ends_batch = True
    exposed = exposed_blocks(txn)
    if not txn.snapshots.root_block:
        snapshot_index.create_root(txn)
    root = snapshot_index.edit_root(txn)
    root.last_id += 1
    root.exposed, root.changed = exposed, False
    snapshot = Snapshot(root.last_id, name, max(txn.now_ns, 0), is_automatic)
    snapshot_index.insert(txn, snapshot.key(), snapshot.time_ns)
    txn.on_success.append(partial(txn.snapshots.add, snapshot))


def delete(txn: Transaction, name: bytes) -> None:
    """This allocates nothing. `jobs.reclaim` then frees what only that snapshot used."""
    snapshot = named(txn, name)
    txn.is_bookkeeping = True
    snapshot_index.remove(txn, snapshot.key())
    root = snapshot_index.edit_root(txn)
    root.garbage = True
    root.changed |= snapshot.id == txn.snapshots.newest
    txn.on_success.append(partial(txn.snapshots.remove, snapshot))


def named(txn: Transaction, name: bytes) -> Snapshot:
    _check_list(txn)
    if snapshot := txn.snapshots.by_name.get(name):
        return snapshot
    raise OSError(errno.ENOENT, f"there is no snapshot called {printable(name[:MAX_NAME_BYTES])}")


def exposed_blocks(txn: Transaction) -> int:
    """At most how many blocks removing files can edit: all that are in use but data and slices."""
    superblock, count = txn.superblock, -txn.snapshots.root.blocks
    for zone in range(superblock.zones):
        table, members = txn.table(zone), superblock.groups_of(zone)
        blocks = superblock.blocks_of(members[-1]).stop - superblock.allocatable(members[0]).start
        allocated = blocks - (len(members) - 1) - table.total_free
        bitmaps = len(table.flags.translate(None, _HAS_NO_BITMAP))
        count += allocated - table.file_blocks - table.sliced_blocks + bitmaps + bool(bitmaps)
    return max(count, 0)


def _check_list(txn: Transaction) -> None:
    if damage := txn.snapshots.damage:
        raise needs_repair(damage.strerror)
