"""Keeps the disk a few megabytes ahead of a client that reads a file in order."""

from contextlib import suppress
from typing import Final

from fsserver.format.block import BLOCK_BYTES
from fsserver.format.errors import Damaged
from fsserver.format.filemap import MAX_RUN_BLOCKS
from fsserver.format.inode import Inode
from fsserver.operations.session import Reading, Session
from fsserver.storage.transaction import Transaction
from fsserver.structures import blocks, filemap

_LEAST_WINDOW_BYTES: Final = 1 << 20
_LEAF_SHARE: Final = 16
"""Leaves of the map take about four times their size in memory, and leave room for the data."""


def read_ahead(txn: Transaction, session: Session, inode: Inode, start: int, end: int) -> None:
    """For a read from `start` to `end`. When less than a window lies ready, fetch another."""
    last = session.last_read
    in_order = (last.inode, last.end) == (inode.number, start)
    ready = max(last.fetched_to, end) if in_order else end
    window = min(max(4 * (end - start), _LEAST_WINDOW_BYTES), txn.most_ahead * BLOCK_BYTES // 2)
    stop = ready
    # A mount's kernel has a cache of its own.
    is_stream = not txn.could_cache(inode.size) or (session.is_mount and inode.size > window)
    txn.streamed = in_order and end % BLOCK_BYTES == 0 and is_stream
    if inode.map and (in_order or not start) and ready - end < window and ready < inode.size:
        stop = min(ready + window, inode.size)
        with suppress(Damaged):  # The reader may never get that far.
            for offset in (start, stop):
                filemap.load_leaves_ahead(txn, inode.map, offset, txn.most_ahead // _LEAF_SHARE)
            # Runs are used only if they hold all of a read, and are kept only if they fit.
            runs_fit = window >= max(end - start, MAX_RUN_BLOCKS * BLOCK_BYTES)
            if is_stream and runs_fit and not txn.is_observed:
                runs = [run for _, run in filemap.runs(txn, inode.map, ready, stop) if run.block]
                txn.read_runs_ahead([range(run.block, run.block + run.data_blocks) for run in runs])
            else:
                txn.read_ahead(blocks.block_numbers(txn, inode.map, ready, stop))
    txn.on_success.append(lambda: setattr(session, "last_read", Reading(inode.number, end, stop)))
