"""The operations on a file's contents: open, read, write, replace, insert and delete."""

import errno
import stat

from fsserver.format.inode import Inode
from fsserver.operations import access, entries, names, paths
from fsserver.operations.attributes import describe, modify, require_regular
from fsserver.operations.paths import Place
from fsserver.operations.readahead import read_ahead
from fsserver.operations.session import Handle, Session
from fsserver.storage.transaction import Transaction
from fsserver.structures import contents, inodes
from protocol import fs
from protocol.framing import MAX_DATA_BYTES

_READ, _WRITE, _CREATE, _EXCLUSIVE, _TRUNCATE = map(int, fs.OpenFlag)  # An enum is slow to test.


def open_file(txn: Transaction, session: Session, request: fs.Open) -> tuple[int, fs.Stat]:
    flags, handle = request.flags, session.next_handle()
    wanted = (access.READ if flags & _READ else 0) | (access.WRITE if flags & _WRITE else 0)
    exclusive = flags & _CREATE and flags & _EXCLUSIVE
    place = paths.locate(txn, session, request.path, request.at, follow=not exclusive)
    if exclusive or (flags & _CREATE and not place.inode):
        inode = names.create_at(txn, session, place, stat.S_IFREG | request.mode, request.owner)
    else:
        inode = place.existing()
        if not inode.is_directory or flags & ~_READ:
            require_regular(inode)
        if wanted:
            access.require(session, inode, wanted)
        if flags & _TRUNCATE:
            access.require(session, inode, access.WRITE)
            inode = modify(txn, session, inode)
            contents.truncate(txn, inode, 0)
    txn.on_success.append(lambda: session.open(Handle(inode.number, wanted)))
    return handle, describe(session, inode)


def stage(txn: Transaction, session: Session, request: fs.Stage) -> int:
    handle = session.next_handle()
    place = paths.locate(txn, session, request.path, request.at, follow=True)
    if place.inode:
        near = _check_writable(session, place.inode, request).block
    else:
        near = entries.goal_in(names.free_name(session, place))
    uid = access.require_login(session)
    inode = inodes.set_links(txn, inodes.create(txn, near, stat.S_IFREG | 0o600, uid, uid), 0)
    opened = Handle(inode.number, access.READ | access.WRITE, staged=True)
    txn.on_success.append(lambda: session.open(opened))
    return handle


def close(txn: Transaction, session: Session, request: fs.Close) -> None:
    session.handle(request.handle)
    txn.on_success.append(lambda: txn.orphans.extend(session.close(request.handle)))


def read(txn: Transaction, session: Session, request: fs.Read) -> bytes:
    inode = paths.resolve(txn, session, request.path, request.at)
    paths.require_access(session, inode, request.path, request.at, access.READ)
    require_regular(inode)
    _check_amount(min(request.size, inode.size - request.offset))
    end = request.offset + request.size
    if request.whole and inode.size > end:
        raise OSError(errno.EFBIG, f"the file has {inode.size} bytes, more than were asked for")
    if end < inode.size:
        read_ahead(txn, session, inode, request.offset, end)
    return contents.read(txn, inode, request.offset, request.size)


def write(txn: Transaction, session: Session, request: fs.Write) -> int:
    _check_amount(len(request.data))
    inode = _check_writable(session, paths.resolve(txn, session, request.path, request.at), request)
    if request.data:
        inode = modify(txn, session, inode)
        offset = inode.size if request.offset is None else request.offset
        txn.streamed = offset == inode.size and not txn.store.cache.could_keep(offset)
        contents.write(txn, inode, offset, request.data)
    return inode.size


def replace(txn: Transaction, session: Session, request: fs.Replace) -> None:
    place = paths.locate(txn, session, request.path, request.at, follow=True)
    inode = _replaced(txn, session, place, request)
    if isinstance(request.data, bytes):
        _check_amount(len(request.data))
        contents.splice(txn, inode, 0, inode.size, request.data)
    else:
        handle = session.handle(request.data)
        if not handle.staged or handle.inode == inode.number:
            raise OSError(errno.EINVAL, f"handle {request.data} is not a staged file")
        if session.open_files.handles[handle.inode] > 1:  # That one would get the old contents.
            raise OSError(errno.EBUSY, "the staged file has another handle open")
        contents.swap(txn, inode, inodes.edit(txn, inodes.load(txn, handle.inode)))
        close(txn, session, fs.Close(request.data))
    if request.atime_ns is not None and access.owns(session, inode):
        inode.atime_ns = request.atime_ns
    if request.mtime_ns is not None and access.owns(session, inode):
        inode.mtime_ns = request.mtime_ns


def insert(txn: Transaction, session: Session, request: fs.Insert) -> None:
    _check_amount(len(request.data))
    _splice(txn, session, request, 0, request.data)


def delete_range(txn: Transaction, session: Session, request: fs.DeleteRange) -> None:
    _splice(txn, session, request, request.size, b"")


def _splice(
    txn: Transaction, session: Session, request: fs.Insert | fs.DeleteRange, size: int, data: bytes
) -> None:
    inode = _check_writable(session, paths.resolve(txn, session, request.path, request.at), request)
    start, end = min(request.offset, inode.size), min(request.offset + size, inode.size)
    if data or start < end:
        contents.splice(txn, modify(txn, session, inode), start, end, data)


def _replaced(txn: Transaction, session: Session, place: Place, request: fs.Replace) -> Inode:
    if place.inode is None and request.create_mode is not None:
        return names.create_at(txn, session, place, stat.S_IFREG | request.create_mode)
    return modify(txn, session, _check_writable(session, place.existing(), request))


def _check_writable(
    session: Session,
    inode: Inode,
    request: fs.Stage | fs.Write | fs.Replace | fs.Insert | fs.DeleteRange,
) -> Inode:
    require_regular(inode)
    paths.require_access(session, inode, request.path, request.at, access.WRITE)
    return inode


def _check_amount(size_bytes: int) -> None:
    if size_bytes > MAX_DATA_BYTES:
        raise OSError(errno.EINVAL, f"one request moves at most {MAX_DATA_BYTES} bytes")
