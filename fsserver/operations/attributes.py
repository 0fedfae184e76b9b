"""The operations on an inode's attributes: stat, mode, level, owner, size and times."""

import errno
import stat
from typing import Any, Final

from fsserver.format.inode import Inode
from fsserver.operations import access, past, paths, pins
from fsserver.operations.session import Session
from fsserver.storage.transaction import Transaction
from fsserver.structures import contents, inodes
from protocol import fs

_FILE_LEVELS: Final = (0o000, 0o044, 0o066)
_DIRECTORY_LEVELS: Final = (0o000, 0o055, 0o077 | stat.S_ISVTX)


def describe(txn: Transaction, session: Session, inode: Inode) -> fs.Stat:
    address = past.address_of(txn, inode)
    return fs.Stat(
        address,
        inode.generation,
        inode.mode,
        inode.links,
        inode.uid,
        inode.gid,
        inode.size,
        contents.used_bytes(inode),
        0 if inode.is_directory else inode.parent_or_device,
        inode.atime_ns,
        inode.mtime_ns,
        inode.ctime_ns,
        inode.birthtime_ns,
        session.node_of(address, inode.generation),
    )


def require_regular(inode: Inode) -> None:
    if inode.type != stat.S_IFREG:
        if inode.is_directory:
            raise OSError(errno.EISDIR, "is a directory")
        raise OSError(errno.EINVAL, "not a regular file")


def modify(
    txn: Transaction, session: Session, inode: Inode, start: int = 0, end: int = pins.NO_END
) -> Inode:
    """The inode of a file whose bytes from `start` to `end` are about to change or move."""
    pins.note_change(txn, session, inode, start, end)
    inode = inodes.touch(txn, inode)
    inode.mtime_ns = txn.now_ns
    if session.uid != fs.SUPERUSER:
        inode.mode = access.without_privileges(inode.mode)
    return inode


def lookup(txn: Transaction, session: Session, request: fs.Lookup) -> fs.Stat:
    inode = paths.browse(txn, session, request.path, request.at, follow=request.follow)
    return describe(txn, session, inode)


def set_attributes(txn: Transaction, session: Session, request: fs.Setattr) -> fs.Stat:
    inode = paths.resolve(txn, session, request.path, request.at, follow=request.follow)
    if request.size is not None:
        require_regular(inode)
        paths.require_access(session, inode, request.path, request.at, access.WRITE)
        inode = modify(txn, session, inode, min(inode.size, request.size))
        contents.truncate(txn, inode, request.size)
    if request.uid is not None or request.gid is not None:
        inode = _set_owner(txn, session, inode, request.uid, request.gid)
    if request.mode is not None:
        inode = _set_mode(txn, session, inode, request.mode)
    if request.atime_ns is not None or request.mtime_ns is not None:
        inode = _set_times(txn, session, inode, request)
    return describe(txn, session, inode)


def set_level(txn: Transaction, session: Session, request: fs.SetLevel) -> None:
    inode = paths.resolve(txn, session, request.path, request.at)
    levels = _DIRECTORY_LEVELS if inode.is_directory else _FILE_LEVELS
    _set_mode(txn, session, inode, inode.mode & 0o6700 | levels[request.level])


def _set_mode(txn: Transaction, session: Session, inode: Inode, permissions: int) -> Inode:
    access.require_owner(session, inode)
    if inode.type == stat.S_IFLNK:
        raise OSError(errno.ENOTSUP, "a symbolic link has no mode of its own")
    inode = inodes.touch(txn, inode)
    inode.mode = inode.type | access.grantable(session, permissions, inode.gid)
    return inode


def _set_owner(
    txn: Transaction, session: Session, inode: Inode, uid: int | None, gid: int | None
) -> Inode:
    access.require_owner(session, inode)
    if uid not in (None, inode.uid) or gid not in (None, inode.gid, session.uid):
        access.require_superuser(session, "give a file away")
    inode = inodes.touch(txn, inode)
    inode.uid = inode.uid if uid is None else uid
    inode.gid = inode.gid if gid is None else gid
    if not inode.is_directory:
        inode.mode = access.without_privileges(inode.mode)
    return inode


def _set_times(txn: Transaction, session: Session, inode: Inode, request: fs.Setattr) -> Inode:
    # Compiled code would turn True into 1 if these were typed as numbers.
    atime: Any = request.atime_ns
    mtime: Any = request.mtime_ns
    if atime is False or mtime is False:
        raise OSError(errno.EINVAL, "a time is a number of nanoseconds, or true for now")
    if type(atime) is int or type(mtime) is int:
        access.require_owner(session, inode)
    elif not access.owns(session, inode):
        paths.require_access(session, inode, request.path, request.at, access.WRITE)
    inode = inodes.touch(txn, inode)
    if atime is not None:
        inode.atime_ns = txn.now_ns if atime is True else atime
    if mtime is not None:
        inode.mtime_ns = txn.now_ns if mtime is True else mtime
    return inode
