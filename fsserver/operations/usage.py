"""How the volume's space is used. The group tables know it all, but for a user's quota."""

from fsserver.format.block import BLOCK_BYTES, blocks_for
from fsserver.format.errors import Damaged
from fsserver.format.groups import COUNTS
from fsserver.format.slices import SLICES_PER_BLOCK
from fsserver.operations import access
from fsserver.operations.session import Session
from fsserver.storage.transaction import Transaction
from fsserver.structures import allocator, charging, groups
from protocol import fs
from protocol.quotas import NAME_BYTES, LimitedUsage


def statfs(txn: Transaction, session: Session, request: fs.Statfs) -> tuple[int, ...]:
    txn.check_freeing_is_done()
    free, available = groups.free_blocks(txn), allocator.available_blocks(txn)
    usage = fs.Usage(BLOCK_BYTES, _total_blocks(txn), free, available, _counts(txn)["inodes"])
    try:
        return _within_quota(txn, access.require_login(session), usage)
    except Damaged:
        return usage._replace(available_blocks=0)


def _within_quota(txn: Transaction, uid: int, usage: fs.Usage) -> tuple[int, ...]:
    """To a user with a limit, the volume is as large as that limit, and holds only their files."""
    room = charging.room_for(txn, uid)
    if room.size_bytes is None and room.files is None:
        return usage
    use = charging.use_of(txn, uid)
    total, free, available = usage.total_blocks, usage.free_blocks, usage.available_blocks
    if room.size_bytes is not None:
        in_one_new_file = max(room.size_bytes - NAME_BYTES, 0) // BLOCK_BYTES
        free, available = min(free, room.size_bytes // BLOCK_BYTES), min(available, in_one_new_file)
        total = blocks_for(use.size_bytes) + free
    if room.files is None:
        return fs.Usage(BLOCK_BYTES, total, free, available, use.files)
    return LimitedUsage(BLOCK_BYTES, total, free, available, use.files, room.files)


def figures(txn: Transaction) -> dict[str, int | float]:
    txn.check_freeing_is_done()
    counts, free = _counts(txn), groups.free_blocks(txn)
    data_bytes = counts["file_bytes"] % (1 << 64)
    used_bytes = (counts["file_blocks"] + counts["sliced_blocks"]) * BLOCK_BYTES
    return {
        "total_blocks": _total_blocks(txn),
        "free_blocks": free,
        "used_blocks": _total_blocks(txn) - free,
        "snapshot_blocks": txn.snapshots.root.blocks,
        "snapshot_reserve_blocks": allocator.snapshot_reserve(txn),
        "sliced_blocks": counts["sliced_blocks"],
        "total_free_slices": counts["sliced_blocks"] * (SLICES_PER_BLOCK - 1)
        - counts["used_slices"],
        "inodes": counts["inodes"],
        "files": counts["files"],
        "small_files": counts["small_files"],
        "total_data_size": data_bytes,
        "total_used_size": used_bytes,
        "efficiency": data_bytes / used_bytes if used_bytes else 0.0,
    }


def _total_blocks(txn: Transaction) -> int:
    return txn.superblock.blocks + 1  # With the superblock's copy.


def _counts(txn: Transaction) -> dict[str, int]:
    tables = txn.sound_tables()
    return {name: sum(getattr(table, name) for table in tables) for name in COUNTS}
