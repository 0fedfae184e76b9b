"""How the volume's space is used. The group tables know it all, so this reads nothing."""

from fsserver.format.block import BLOCK_BYTES
from fsserver.format.groups import COUNTS
from fsserver.format.slices import SLICES_PER_BLOCK
from fsserver.operations.session import Session
from fsserver.storage.transaction import Transaction
from fsserver.structures import allocator, groups
from protocol import fs


def statfs(txn: Transaction, session: Session, request: fs.Statfs) -> fs.Usage:
    txn.check_freeing_is_done()
    free, available = groups.free_blocks(txn), allocator.available_blocks(txn)
    return fs.Usage(BLOCK_BYTES, _total_blocks(txn), free, available, _counts(txn)["inodes"])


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
