"""Extended attributes. `user.` ones follow the file's mode; only the superuser sets others."""

import errno
import stat
from typing import Final

from fsserver.format.errors import Damaged
from fsserver.format.inode import Inode
from fsserver.format.xattrs import pack_xattrs, unpack_xattrs
from fsserver.operations import access, past, paths
from fsserver.operations.session import Session
from fsserver.storage.transaction import Transaction
from fsserver.structures import contents, inodes, orphans
from protocol import fs

_NAMESPACES: Final = (b"user.", b"trusted.", b"security.")


def get(txn: Transaction, session: Session, request: fs.Getxattr) -> bytes:
    inode = paths.browse(txn, session, request.path, request.at)
    _check_name(request.name)
    if request.name.startswith(b"user."):
        access.require(session, inode, access.READ)
        past.require(txn, session, inode, access.READ)
    value = _visible(txn, session, inode).get(request.name)
    if value is None:
        raise _absent()
    return value


def list_names(txn: Transaction, session: Session, request: fs.Listxattr) -> list[bytes]:
    return list(_visible(txn, session, paths.browse(txn, session, request.path, request.at)))


def put(txn: Transaction, session: Session, request: fs.Setxattr) -> None:
    inode = paths.resolve(txn, session, request.path, request.at)
    _check_name(request.name)
    _check_settable(session, inode, request.name)
    attributes = _load(txn, inode)
    if request.name in attributes:
        if request.exists is False:
            raise OSError(errno.EEXIST, "the attribute already exists")
    elif request.exists or request.value is None:
        raise _absent()
    if request.value is None:
        del attributes[request.name]
    else:
        attributes[request.name] = request.value
    _store(txn, inodes.touch(txn, inode), pack_xattrs(attributes))


def _load(txn: Transaction, inode: Inode) -> dict[bytes, bytes]:
    if not inode.xattrs:
        return {}
    holder = inodes.load(txn, inode.xattrs)
    try:
        if holder.type != stat.S_IFREG:
            raise ValueError("extended attributes are not in a regular file")
        return unpack_xattrs(contents.read(txn, holder, 0, fs.MAX_XATTR_BYTES))
    except ValueError as error:
        raise Damaged(holder.block, str(error)) from None


def _store(txn: Transaction, inode: Inode, packed: bytes) -> None:
    if len(packed) > fs.MAX_XATTR_BYTES:
        cause = f"a file's extended attributes may take at most {fs.MAX_XATTR_BYTES} bytes"
        raise OSError(errno.ENOSPC, cause)
    if not inode.xattrs:
        inode.xattrs = inodes.create_internal(txn, inode.block).number
    holder = inodes.edit(txn, inodes.load(txn, inode.xattrs))
    if packed:
        contents.splice(txn, holder, 0, holder.size, packed)
    else:
        inode.xattrs = 0
        orphans.dispose(txn, holder)


def _visible(txn: Transaction, session: Session, inode: Inode) -> dict[bytes, bytes]:
    return {
        name: value
        for name, value in _load(txn, inode).items()
        if session.uid == fs.SUPERUSER or not name.startswith(b"trusted.")
    }


def _check_name(name: bytes) -> None:
    if not 0 < len(name) <= fs.MAX_NAME_BYTES:
        raise OSError(errno.ERANGE, f"an attribute's name has 1 to {fs.MAX_NAME_BYTES} bytes")
    if not name.startswith(_NAMESPACES):
        raise OSError(errno.ENOTSUP, "an attribute's name starts with user., trusted. or security.")
    if name in _NAMESPACES or b"\0" in name:
        raise OSError(errno.EINVAL, "an attribute's name is empty, or holds a NUL byte")


def _check_settable(session: Session, inode: Inode, name: bytes) -> None:
    if not name.startswith(b"user."):
        access.require_superuser(session, "set that attribute")
        return
    if inode.type not in (stat.S_IFREG, stat.S_IFDIR):
        raise OSError(errno.EPERM, "only files and directories have user attributes")
    if inode.is_directory and inode.mode & stat.S_ISVTX:
        access.require_owner(session, inode)
    access.require(session, inode, access.WRITE)


def _absent() -> OSError:
    return OSError(errno.ENODATA, "no such attribute")
