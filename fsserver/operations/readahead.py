"""Keeps the disk a few megabytes ahead of a client that reads a file in order."""

from contextlib import suppress

from fsserver.format.block import BLOCK_BYTES
from fsserver.format.errors import Damaged
from fsserver.format.inode import Inode
from fsserver.operations.session import Reading, Session
from fsserver.storage.transaction import Transaction
from fsserver.structures import blocks, filemap

_LEAST_WINDOW_BYTES = 1 << 20
_LEAF_SHARE = 16
"""Leaves of the map take about four times their size in memory, and leave room for the data."""


def read_ahead(txn: Transaction, session: Session, inode: Inode, start: int, end: int) -> None:
    """For a read from `start` to `end`. When less than a window lies ready, fetch another."""
    last = session.last_read
    in_order = (last.inode, last.end) == (inode.number, start)
    ready = max(last.fetched_to, end) if in_order else end
    window = min(max(4 * (end - start), _LEAST_WINDOW_BYTES), txn.most_ahead * BLOCK_BYTES // 2)
    stop = ready
    txn.streamed = in_order and end % BLOCK_BYTES == 0 and not txn.could_cache(inode.size)
    if inode.map and (in_order or not start) and ready - end < window and ready < inode.size:
        stop = min(ready + window, inode.size)
        with suppress(Damaged):  # The reader may never get that far.
            for offset in (start, stop):
                filemap.load_leaves_ahead(txn, inode.map, offset, txn.most_ahead // _LEAF_SHARE)
            txn.read_ahead(blocks.block_numbers(txn, inode.map, ready, stop))
    txn.on_success.append(lambda: setattr(session, "last_read", Reading(inode.number, end, stop)))
