"""The operations on holes: punching them, filling them, and copying a file around them.

Filling and copying have no bound, so each request does one step and says how far it got.
"""

import errno
from typing import Final

from fsserver.format.block import BLOCK_BYTES
from fsserver.format.inode import Inode
from fsserver.operations import access, paths
from fsserver.operations.attributes import modify, require_regular
from fsserver.operations.session import Session
from fsserver.storage.stalls import NoSpace
from fsserver.storage.transaction import Transaction
from fsserver.structures import allocator, charging, contents, filemap, snapshot_index
from protocol import fs, holes

STEP_BYTES: Final = 1 << 20


def punch(txn: Transaction, session: Session, request: holes.Punch) -> None:
    inode = _writable(txn, session, request.path, request.at)
    start, end = min(request.offset, inode.size), min(request.offset + request.size, inode.size)
    contents.punch(txn, modify(txn, session, inode, start, end), start, end)


def allocate(txn: Transaction, session: Session, request: holes.Allocate) -> int:
    inode = _writable(txn, session, request.path, request.at)
    start, end = request.offset, request.offset + request.size
    _check_end(end)
    _check_room(txn, inode, request.size - contents.used_bytes(inode))
    if request.keep_size:
        end = min(end, inode.size)
    if start >= end:
        modify(txn, session, inode, 0, 0)
        return request.size
    is_data, stop = _stretch_at(txn, inode, start, end)
    if is_data:
        modify(txn, session, inode, 0, 0)
    else:
        stop = min(stop, start - start % BLOCK_BYTES + STEP_BYTES)
        inode = modify(txn, session, inode, min(start, inode.size), stop)
        contents.write(txn, inode, start, bytes(stop - start))
    return stop - start


def copy_range(txn: Transaction, session: Session, request: holes.CopyRange) -> int:
    source = paths.browse(txn, session, request.path, request.at)
    paths.require_readable(txn, session, source, request.path, request.at)
    require_regular(source)
    start, is_live = request.offset, not txn.snapshot
    end = max(min(start + request.size, source.size), start)
    is_data, stop = _stretch_at(txn, source, start, end) if start < end else (False, end)
    size = min(stop - start, STEP_BYTES) if is_data else stop - start
    data = contents.read(txn, source, start, size) if is_data else b""

    snapshot_index.enter(txn, 0)
    target, offset = _writable(txn, session, request.new_path, request.new_at), request.new_offset
    if is_live and target.number == source.number and abs(offset - start) < end - start:
        raise OSError(errno.EINVAL, "the two ranges overlap")
    if not size:
        return 0
    _check_end(offset + size)
    target = modify(txn, session, target, min(offset, target.size), offset + size)
    if is_data:
        contents.write(txn, target, offset, data)
    else:
        contents.punch(txn, target, min(offset, target.size), min(offset + size, target.size))
        if offset + size > target.size:
            contents.truncate(txn, target, offset + size)
    return size


def _stretch_at(txn: Transaction, inode: Inode, start: int, end: int) -> tuple[bool, int]:
    """Whether there is data at `start`, and how far it stays that way for certain."""
    if start >= inode.size:
        return False, end
    if not inode.map:
        return True, min(end, inode.size)
    found, looked_to = filemap.extents(txn, inode.map, start, min(end, inode.size))
    if found and found[0][0] == start:
        return True, found[0][1]
    return False, found[0][0] if found else looked_to


def _writable(txn: Transaction, session: Session, path: bytes, at: fs.At) -> Inode:
    inode = paths.resolve(txn, session, path, at)
    require_regular(inode)
    paths.require_access(session, inode, path, at, access.WRITE)
    return inode


def _check_room(txn: Transaction, inode: Inode, size_bytes: int) -> None:
    """So that a range that cannot fit is refused before any of it is filled."""
    quota_bytes = charging.room_for(txn, inode.uid).size_bytes
    if quota_bytes is not None and size_bytes > quota_bytes:
        cause = f"user {inode.uid} has room for only {quota_bytes} more bytes"
        raise OSError(errno.EDQUOT, f"quota exceeded: {cause}")
    if size_bytes > allocator.available_blocks(txn) * BLOCK_BYTES:
        txn.check_freeing_is_done()
        raise NoSpace


def _check_end(end: int) -> None:
    if end > fs.MAX_FILE_BYTES:
        raise OSError(errno.EFBIG, f"a file can hold at most {fs.MAX_FILE_BYTES} bytes")
