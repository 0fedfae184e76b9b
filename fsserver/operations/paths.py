"""From a path to an inode. Every way to a file leads through here, and is checked on the way."""

import errno
import stat
from typing import Final

from fsserver.format.directory import entry_inode
from fsserver.format.errors import Damaged
from fsserver.format.inode import Inode
from fsserver.operations import access, past
from fsserver.operations.session import Session
from fsserver.storage.transaction import Transaction
from fsserver.structures import contents, directories, inodes
from protocol.fs import MAX_NAME_BYTES, MAX_PATH_BYTES, MAX_SYMLINK_HOPS, At

MAX_LINKED_BYTES: Final = 4 * MAX_PATH_BYTES
"""The targets of all the symbolic links on one path, together."""


class Place:
    """Where a path ends."""

    def __init__(
        self,
        directory: Inode | None,
        name: bytes,
        inode: Inode | None,
        ends_in_slash: bool = False,
        names_the_list: bool = False,
    ) -> None:
        self.directory = directory
        """None if the path does not end in a name of its own: it is empty, `/`, `.` or `..`."""
        self.name = name
        self.inode = inode
        """None if the name is free."""
        self.ends_in_slash = ends_in_slash
        self.names_the_list = names_the_list
        """It is /.snapshots. That name is free, since a real entry wins."""

    def existing(self) -> Inode:
        if self.inode is None:
            raise past.read_only() if self.names_the_list else _missing()
        return self.inode

    def parent(self) -> Inode:
        """The directory that holds the name, for an operation that changes it."""
        if self.directory is None:
            if self.name == b"/":
                raise OSError(errno.EBUSY, "the root directory cannot be moved or removed")
            raise OSError(errno.EINVAL, "give its own name, not . or ..")
        return self.directory


def locate(txn: Transaction, session: Session, path: bytes, at: At, *, follow: bool) -> Place:
    """For an operation that may change something, so a place in a snapshot is refused.

    `follow` applies to a symbolic link at the end. Those on the way are always followed.
    """
    place = _walk(txn, session, path, at, follow)
    reached = place.inode or place.directory
    if txn.snapshot or (reached and reached.number == past.LIST_NUMBER):
        raise past.read_only()
    return place


def _walk(txn: Transaction, session: Session, path: bytes, at: At, follow: bool) -> Place:
    if not path:
        if at is None:
            raise OSError(errno.ENOENT, "the name is empty")
        return Place(None, b"", _origin(txn, session, at))
    check_path(path)
    directory = root(txn) if path.startswith(b"/") else _origin(txn, session, at)
    ends_in_slash = path.endswith(b"/")
    pending = _names_last_first(path)
    hops = linked_bytes = 0
    while pending:
        name = pending.pop()
        inode = _step(txn, session, directory, name)
        if inode is None and past.names_the_list(txn, directory, name):
            if not pending:
                return Place(directory, name, None, ends_in_slash, True)
            inode = past.the_list(txn)
        if inode and (pending or follow) and inode.type == stat.S_IFLNK:
            hops += 1
            target = contents.read(txn, inode)
            linked_bytes += len(target)
            if hops > MAX_SYMLINK_HOPS or linked_bytes > MAX_LINKED_BYTES:
                raise OSError(errno.ELOOP, "too many levels of symbolic links")
            ends_in_slash |= not pending and target.endswith(b"/")
            pending += _names_last_first(target)
            directory = root(txn) if target.startswith(b"/") else directory
        elif not pending:
            if ends_in_slash and inode and not inode.is_directory:
                raise not_a_directory()
            return Place(None if name in (b".", b"..") else directory, name, inode, ends_in_slash)
        elif inode:
            directory = inode
        else:
            raise _missing()
    return Place(None, b"/", directory)


def resolve(
    txn: Transaction, session: Session, path: bytes, at: At, *, follow: bool = True
) -> Inode:
    return locate(txn, session, path, at, follow=follow or path.endswith(b"/")).existing()


def browse(
    txn: Transaction, session: Session, path: bytes, at: At, *, follow: bool = True
) -> Inode:
    """Like `resolve`, for an operation that only reads. It may leave `txn` turned to a snapshot,
    where the caller needs `past.require` as well as the mode to read a file's contents."""
    place = _walk(txn, session, path, at, follow or path.endswith(b"/"))
    return past.the_list(txn) if place.names_the_list else place.existing()


def require_readable(txn: Transaction, session: Session, inode: Inode, path: bytes, at: At) -> None:
    require_access(session, inode, path, at, access.READ)
    past.require(txn, session, inode, access.READ)


def require_access(session: Session, inode: Inode, path: bytes, at: At, wanted: int) -> None:
    """Through a handle, what counts is how it was opened. Otherwise it is the mode."""
    if path or not isinstance(at, int):
        access.require(session, inode, wanted)
        return
    handle = session.handle(at)
    if lacking := wanted & ~handle.access:
        purpose = "reading" if lacking & access.READ else "writing"
        raise OSError(errno.EBADF, f"the file is not open for {purpose}")
    if handle.pin and handle.pin.broken:
        what = "a name in the directory was moved" if inode.is_directory else "the file was changed"
        raise OSError(errno.EBUSY, f"{what} meanwhile; try again")


def root(txn: Transaction) -> Inode:
    return _load(txn, txn.superblock.root_inode)


def parent_of(txn: Transaction, directory: Inode) -> Inode:
    if txn.snapshot and directory.number == txn.superblock.root_inode:
        return past.the_list(txn)
    parent = inodes.load(txn, directory.parent_or_device)
    if not parent.is_directory:
        raise Damaged(directory.block, f"the parent of inode {directory.number} is no directory")
    return parent


def child_of(txn: Transaction, directory: Inode, name: bytes) -> Inode | None:
    if directory.number == past.LIST_NUMBER:
        return past.root_of(txn, name)
    value = directories.lookup(txn, directory, name)
    return None if value is None else inodes.load(txn, entry_inode(value))


def find(txn: Transaction, address: int, generation: int) -> Inode | None:
    """Like `inodes.find`, in whichever tree the address is in."""
    number = past.enter(txn, address)
    return (
        past.the_list(txn) if number == past.LIST_NUMBER else inodes.find(txn, number, generation)
    )


def working_directory(txn: Transaction, session: Session) -> Inode:
    cwd = session.cwd
    try:
        inode = None if cwd is None else find(txn, cwd[0], cwd[1])
    except OSError as error:
        if error.errno != errno.ESTALE:
            raise
        inode = None
    if inode is None or not inode.links:
        raise OSError(errno.ENOENT, "the working directory has been removed; cd to another")
    return inode


def check_path(path: bytes) -> None:
    if len(path) >= MAX_PATH_BYTES:
        raise OSError(errno.ENAMETOOLONG, f"a path must be under {MAX_PATH_BYTES} bytes")
    if b"\0" in path:
        raise OSError(errno.EINVAL, "a name cannot hold a NUL byte")


def not_a_directory() -> OSError:
    return OSError(errno.ENOTDIR, "not a directory")


def _origin(txn: Transaction, session: Session, at: At) -> Inode:
    if at is None:
        return working_directory(txn, session)
    if isinstance(at, int):
        return _load(txn, session.handle(at).inode)
    address, generation = session.identity_of(at)
    inode = find(txn, address, generation)
    if inode is None or not (inode.links or inode.number in session.open_files.handles):
        raise OSError(errno.ESTALE, "the file has been removed")
    return inode


def _load(txn: Transaction, address: int) -> Inode:
    number = past.enter(txn, address)
    return past.the_list(txn) if number == past.LIST_NUMBER else inodes.load(txn, number)


def _step(txn: Transaction, session: Session, directory: Inode, name: bytes) -> Inode | None:
    if not directory.is_directory:
        raise not_a_directory()
    if not directory.links:
        raise _missing()
    access.require(session, directory, access.ENTER)
    if txn.snapshot:
        past.require(txn, session, directory, access.ENTER)
    if name == b".":
        return directory
    if name == b"..":
        return parent_of(txn, directory)
    if len(name) > MAX_NAME_BYTES:
        cause = f"a name has {len(name)} bytes, and may have at most {MAX_NAME_BYTES}"
        raise OSError(errno.ENAMETOOLONG, cause)
    return child_of(txn, directory, name)


def _names_last_first(path: bytes) -> list[bytes]:
    return [name for name in reversed(path.split(b"/")) if name]


def _missing() -> OSError:
    return OSError(errno.ENOENT, "no such file or directory")
