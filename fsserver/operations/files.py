"""The operations on a file's contents: open, read, write, replace, insert and delete."""

import errno
import stat

from fsserver.format.inode import Inode
from fsserver.operations import access, entries, names, past, paths, pins
from fsserver.operations.attributes import describe, modify, require_regular
from fsserver.operations.readahead import read_ahead
from fsserver.operations.session import Handle, Pin, Session
from fsserver.storage.stalls import Miss
from fsserver.storage.transaction import Transaction
from fsserver.structures import charging, contents, filemap, inodes
from protocol import fs, mounts
from protocol.framing import MAX_DATA_BYTES

_READ, _WRITE, _CREATE, _EXCLUSIVE, _TRUNCATE = map(int, fs.OpenFlag)  # An enum is slow to test.


def open_file(txn: Transaction, session: Session, request: fs.Open) -> tuple[int, fs.Stat]:
    handle, wanted = session.next_handle(), access_for(request.flags)
    if request.flags & ~_READ:
        inode = _open_to_change(txn, session, request)
    else:
        inode = paths.browse(txn, session, request.path, request.at)
        if not inode.is_directory:
            require_regular(inode)
        if wanted:
            access.require(session, inode, wanted)
            past.require(txn, session, inode, wanted)
    opened = Handle(past.address_of(txn, inode), wanted)
    txn.on_success.append(lambda: session.open(opened))
    return handle, describe(txn, session, inode)


def _open_to_change(txn: Transaction, session: Session, request: fs.Open) -> Inode:
    flags = request.flags
    exclusive = flags & _CREATE and flags & _EXCLUSIVE
    place = paths.locate(txn, session, request.path, request.at, follow=not exclusive)
    if exclusive or (flags & _CREATE and not place.inode):
        return names.create_at(txn, session, place, stat.S_IFREG | request.mode, request.owner)
    inode = place.existing()
    require_regular(inode)
    if wanted := access_for(flags):
        access.require(session, inode, wanted)
    if flags & _TRUNCATE:
        access.require(session, inode, access.WRITE)
        inode = modify(txn, session, inode)
        contents.truncate(txn, inode, 0)
    return inode


def check_past(txn: Transaction, session: Session, request: mounts.CheckPast) -> None:
    access.require_superuser(session, "ask what another user may read")
    other = Session(session.open_files)
    other.uid = request.uid
    inode = paths.browse(txn, session, b"", request.at)
    past.require(txn, other, inode, access.ENTER if request.entering else access.READ)


def pin(txn: Transaction, session: Session, request: fs.Pin) -> tuple[int, fs.Stat]:
    handle, wanted = session.next_handle(), access_for(request.flags)
    if wanted & access.WRITE:
        inode = paths.resolve(txn, session, request.path, request.at)
    else:
        inode = paths.browse(txn, session, request.path, request.at)
    if not inode.is_directory or wanted & access.WRITE:
        require_regular(inode)
    paths.require_access(session, inode, request.path, request.at, wanted)
    past.require(txn, session, inode, wanted)
    start = inode.size if request.offset is None else request.offset
    end = pins.NO_END if request.size is None else start + request.size
    if wanted == access.READ and not inode.is_directory:
        end = min(end, inode.size)
    opened = Handle(past.address_of(txn, inode), wanted, pin=Pin(start, end))
    txn.on_success.append(lambda: session.open(opened))
    return handle, describe(txn, session, inode)


def stage(txn: Transaction, session: Session, request: fs.Stage) -> int:
    handle = session.next_handle()
    place = paths.locate(txn, session, request.path, request.at, follow=True)
    if place.inode:
        near = _check_writable(session, place.inode, request).block
    else:
        near = entries.goal_in(names.free_name(session, place))
    uid = access.require_login(session)
    if place.inode:
        charging.allow_for_replacing(txn, uid)
    inode = inodes.set_links(txn, inodes.create(txn, near, stat.S_IFREG | 0o600, uid, uid), 0)
    opened = Handle(inode.number, access.READ | access.WRITE, staged=True)
    txn.on_success.append(lambda: session.open(opened))
    return handle


def close(txn: Transaction, session: Session, request: fs.Close) -> None:
    if session.is_stale(request.handle):
        return
    session.handle(request.handle)
    txn.on_success.append(lambda: txn.orphans.extend(session.close(request.handle)))


def read(txn: Transaction, session: Session, request: fs.Read) -> bytes:
    inode, file_end = _readable(txn, session, request)
    end = min(request.offset + request.size, file_end)
    _check_amount(end - request.offset)
    if end < file_end:
        if request.whole:
            raise OSError(errno.EFBIG, f"the file has {inode.size} bytes, more than were asked for")
        read_ahead(txn, session, inode, request.offset, end)
    return contents.read(txn, inode, request.offset, end - request.offset)


def read_files(txn: Transaction, session: Session, request: mounts.ReadFiles) -> list[bytes | None]:
    """A miss does not end the try, so that all the missing blocks are asked for together."""
    found: list[bytes | None] = []
    missing: list[int] = []
    room_bytes = MAX_DATA_BYTES
    for node in request.nodes:
        data = None
        try:
            inode, size = _readable(txn, session, fs.Read(b"", node, 0, 0))
            if size <= room_bytes:
                room_bytes -= size
                data = contents.read(txn, inode)
        except Miss as miss:
            missing += miss.numbers
        except OSError:
            pass  # The file's own read will say why.
        found.append(data)
    if missing:
        raise Miss(sorted(set(missing)))
    return found


def extents(
    txn: Transaction, session: Session, request: fs.Extents
) -> tuple[list[tuple[int, int]], int]:
    inode, end = _readable(txn, session, request)
    if request.offset >= end:
        return [], end
    if not inode.map:
        return [(request.offset, end)], end
    return filemap.extents(txn, inode.map, request.offset, end)


def write(txn: Transaction, session: Session, request: fs.Write) -> int:
    _check_amount(len(request.data))
    inode = _check_writable(session, paths.resolve(txn, session, request.path, request.at), request)
    if request.data:
        offset = inode.size if request.offset is None else request.offset
        end = offset + len(request.data)
        if own := pins.pin_of(session, request.path, request.at):
            pins.advance(txn, own, offset, end)
        inode = modify(txn, session, inode, offset, end)
        txn.streamed = offset == inode.size and not txn.could_cache(offset)
        contents.write(txn, inode, offset, request.data)
    return inode.size


def replace(txn: Transaction, session: Session, request: fs.Replace) -> None:
    place = paths.locate(txn, session, request.path, request.at, follow=True)
    if place.inode is None and request.create_mode is not None:
        inode = names.create_at(txn, session, place, stat.S_IFREG | request.create_mode)
    else:
        inode = modify(txn, session, _check_writable(session, place.existing(), request))
    _fill(txn, session, inode, request)


def write_new(txn: Transaction, session: Session, request: fs.WriteNew) -> None:
    place = paths.locate(txn, session, request.path, request.at, follow=True)
    inode = names.create_at(txn, session, place, stat.S_IFREG | request.create_mode)
    _fill(txn, session, inode, request)


def _fill(
    txn: Transaction, session: Session, inode: Inode, request: fs.Replace | fs.WriteNew
) -> None:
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
        txn.discarded = handle.inode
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
        contents.splice(txn, modify(txn, session, inode, start), start, end, data)


def access_for(flags: int) -> int:
    return (access.READ if flags & _READ else 0) | (access.WRITE if flags & _WRITE else 0)


def _readable(
    txn: Transaction, session: Session, request: fs.Read | fs.Extents
) -> tuple[Inode, int]:
    """The file, and where it ends for this reader."""
    inode = paths.browse(txn, session, request.path, request.at)
    paths.require_readable(txn, session, inode, request.path, request.at)
    require_regular(inode)
    own = pins.pin_of(session, request.path, request.at)
    return inode, min(inode.size, own.end) if own else inode.size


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
