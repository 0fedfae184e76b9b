"""The operations on names: list, create, link, remove and rename."""

import errno
import stat
from contextlib import suppress
from typing import Final

from fsserver.format.directory import entry_inode, entry_type
from fsserver.format.errors import Damaged
from fsserver.format.inode import FILE_TYPES, Inode
from fsserver.operations import access, entries, past, paths, pins
from fsserver.operations.attributes import describe
from fsserver.operations.paths import Place
from fsserver.operations.session import Session
from fsserver.storage.transaction import Transaction
from fsserver.structures import contents, directories, inodes
from protocol import fs, mounts
from protocol.snapshots import ID_SHIFT

_SNAPSHOTS_PER_PAGE: Final = 64

Entry = tuple[object, ...]
"""A name, its inode, its type, and its Stat or None. `mounts.Mount` adds one field more."""


def list_page(txn: Transaction, session: Session, request: fs.List) -> tuple[list[Entry], bool]:
    directory = paths.browse(txn, session, request.path, request.at)
    if not directory.is_directory:
        raise paths.not_a_directory()
    paths.require_readable(txn, session, directory, request.path, request.at)
    if directory.number == past.LIST_NUMBER:
        return _list_snapshots(txn, session, request)
    found = directories.page(txn, directory, request.after, request.limit + 1)
    page = [(name, entry_inode(value), entry_type(value)) for name, value in found[: request.limit]]
    with_stats = request.stat and _may_enter(txn, session, directory)
    if with_stats:
        inodes.need(txn, [number for _, number, _ in page])
    listed: list[Entry] = []
    for name, number, kind in page:
        described, has_xattrs = None, True
        if with_stats:
            try:
                inode = inodes.load(txn, number)
                described, has_xattrs = describe(txn, session, inode), inode.xattrs != 0
            except Damaged:
                pass  # Its neighbours can still be listed.
        listed.append(
            _entry(session, name, txn.snapshot << ID_SHIFT | number, kind, described, has_xattrs)
        )
    return listed, len(found) > request.limit


def _entry(
    session: Session, name: bytes, address: int, kind: int, found: fs.Stat | None, has_xattrs: bool
) -> Entry:
    if session.is_mount:
        return name, address, kind, found, has_xattrs
    return name, address, kind, found


def _may_enter(txn: Transaction, session: Session, directory: Inode) -> bool:
    with suppress(PermissionError):
        past.require(txn, session, directory, access.ENTER)
        return access.allows(session, directory, access.ENTER)
    return False


def _list_snapshots(
    txn: Transaction, session: Session, request: fs.List
) -> tuple[list[Entry], bool]:
    """Each root may be a read from the disk, so a page with Stats is a short one."""
    names = sorted([name for name in txn.snapshots.by_name if name > request.after])
    limit = min(request.limit, _SNAPSHOTS_PER_PAGE) if request.stat else request.limit
    listed: list[Entry] = []
    for name in names[:limit]:
        address = txn.snapshots.by_name[name].id << ID_SHIFT | txn.superblock.root_inode
        found = None
        with suppress(Damaged):
            if request.stat and (root := past.root_of(txn, name)):
                found = describe(txn, session, root)
        listed.append(_entry(session, name, address, stat.S_IFDIR, found, True))
    return listed, len(names) > limit


def create(txn: Transaction, session: Session, request: fs.Create) -> fs.Stat:
    mode, kind = request.mode, stat.S_IFMT(request.mode)
    if kind not in FILE_TYPES:
        raise OSError(errno.EINVAL, f"mode {mode:o} has no file type")
    if kind == stat.S_IFLNK:
        paths.check_path(request.target)
        if not request.target:
            raise OSError(errno.ENOENT, "a symbolic link needs a target")
        mode = kind | 0o777
    place = paths.locate(txn, session, request.path, request.at, follow=False)
    inode = create_at(txn, session, place, mode, request.owner)
    if kind == stat.S_IFLNK:
        contents.splice(txn, inode, 0, 0, request.target)
    elif kind in (stat.S_IFCHR, stat.S_IFBLK):
        access.require_superuser(session, "make a device node")
        inode.parent_or_device = request.device
    return describe(txn, session, inode)


def create_at(
    txn: Transaction, session: Session, place: Place, mode: int, owner: fs.Owner = None
) -> Inode:
    directory = free_name(session, place, for_directory=stat.S_ISDIR(mode))
    mode, uid, gid = inherit(session, directory, mode, owner)
    return entries.create(txn, directory, place.name, mode, uid, gid)


def inherit(session: Session, directory: Inode, mode: int, owner: fs.Owner) -> tuple[int, int, int]:
    """The mode, uid and gid of a new file in this directory."""
    if owner:
        access.require_superuser(session, "create a file for somebody else")
    uid, gid = owner or (access.require_login(session),) * 2
    if directory.mode & stat.S_ISGID:
        gid = directory.gid
        mode = mode | stat.S_ISGID if stat.S_ISDIR(mode) else access.grantable(session, mode, gid)
    return mode, uid, gid


def free_name(session: Session, place: Place, *, for_directory: bool = False) -> Inode:
    """The directory in which the caller may take this name."""
    if place.inode:
        raise _taken()
    if place.ends_in_slash and not for_directory:
        raise OSError(errno.ENOENT, "no such directory")
    access.require(session, place.parent(), access.WRITE)
    return place.parent()


def link(txn: Transaction, session: Session, request: fs.Link) -> fs.Stat:
    inode = paths.resolve(txn, session, request.path, request.at, follow=False)
    place = paths.locate(txn, session, request.new_path, request.new_at, follow=False)
    directory = free_name(session, place)
    if inode.is_directory:
        raise OSError(errno.EPERM, "a directory cannot have a hard link")
    access.require_linkable(session, inode)
    if not inode.links:
        if inode.number not in session.open_files.linkable:
            raise OSError(errno.ENOENT, "the file has been removed")
        number = inode.number
        txn.on_success.append(lambda: session.open_files.note_named(number))
    if inode.links >= fs.MAX_LINKS:
        raise OSError(errno.EMLINK, f"a file can have at most {fs.MAX_LINKS} names")
    inode = inodes.set_links(txn, inode, inode.links + 1)
    entries.attach(txn, directory, place.name, inode)
    return describe(txn, session, inode)


def readlink(txn: Transaction, session: Session, request: fs.Readlink) -> bytes:
    inode = paths.browse(txn, session, request.path, request.at, follow=False)
    if inode.type != stat.S_IFLNK:
        raise OSError(errno.EINVAL, "not a symbolic link")
    return contents.read(txn, inode)


def unlink(txn: Transaction, session: Session, request: fs.Unlink) -> None:
    place = paths.locate(txn, session, request.path, request.at, follow=False)
    inode = place.existing()
    if place.directory:
        access.require_removable(session, place.directory, inode)
    _check_removable_as(inode, is_directory=False)
    entries.detach(txn, place.parent(), place.name, inode)
    entries.drop_link(txn, session.open_files, inode)


def rmdir(txn: Transaction, session: Session, request: fs.Rmdir) -> None:
    place = paths.locate(txn, session, request.path, request.at, follow=False)
    inode, parent = place.existing(), place.parent()
    access.require_removable(session, parent, inode)
    _check_removable_as(inode, is_directory=True)
    entries.detach(txn, parent, place.name, inode)
    entries.drop_link(txn, session.open_files, inode)
    if session.cwd == (inode.number, inode.generation):
        txn.on_success.append(lambda: setattr(session, "cwd", (parent.number, parent.generation)))


def rename(txn: Transaction, session: Session, request: fs.Rename) -> None:
    source = paths.locate(txn, session, request.path, request.at, follow=False)
    target = paths.locate(txn, session, request.new_path, request.new_at, follow=False)
    moved = source.existing()
    other = target.existing() if request.exchange else target.inode
    if other and not request.replace:
        raise _taken()
    old_parent, new_parent = source.parent(), target.parent()
    if target.ends_in_slash and not moved.is_directory and not request.exchange:
        raise paths.not_a_directory()
    if other and other.number == moved.number:
        return

    _check_movable(txn, session, old_parent, moved, new_parent)
    if old_parent.number == new_parent.number:  # A listing could miss the file, or meet it twice.
        pins.note_change(txn, session, old_parent)
    if other is None:
        access.require(session, new_parent, access.WRITE)
        entries.detach(txn, old_parent, source.name, moved)
        entries.attach(txn, new_parent, target.name, moved)
    elif request.exchange:
        _check_movable(txn, session, new_parent, other, old_parent)
        entries.substitute(txn, old_parent, source.name, moved, other)
        entries.substitute(txn, new_parent, target.name, other, moved)
    else:
        access.require_removable(session, new_parent, other)
        _check_removable_as(other, is_directory=moved.is_directory)
        entries.detach(txn, old_parent, source.name, moved)
        entries.substitute(txn, new_parent, target.name, other, moved)
        entries.drop_link(txn, session.open_files, other)


def rename_whiteout(txn: Transaction, session: Session, request: mounts.RenameWhiteout) -> None:
    """An overlay file system hides the lower layer's file that way."""
    access.require_superuser(session, "make a whiteout")
    path, at, new_path, new_at, replace, owner = request
    rename(txn, session, fs.Rename(path, at, new_path, new_at, replace))
    place = paths.locate(txn, session, path, at, follow=False)
    if place.inode is None:  # Or both names were of one file, and nothing has moved.
        create_at(txn, session, place, stat.S_IFCHR, owner)


def _check_movable(
    txn: Transaction, session: Session, parent: Inode, moved: Inode, destination: Inode
) -> None:
    changes_parent = moved.is_directory and destination.number != parent.number
    ancestors = set()
    while changes_parent and destination.number not in ancestors:  # The root is its own parent.
        if destination.number == moved.number:
            raise OSError(errno.EINVAL, "a directory cannot move into itself")
        ancestors.add(destination.number)
        destination = paths.parent_of(txn, destination)
    access.require_removable(session, parent, moved)
    if changes_parent:
        access.require(session, moved, access.WRITE)  # Its `..` changes.


def _check_removable_as(inode: Inode, *, is_directory: bool) -> None:
    if inode.is_directory != is_directory:
        raise paths.not_a_directory() if is_directory else OSError(errno.EISDIR, "is a directory")
    if is_directory and inode.start:
        raise OSError(errno.ENOTEMPTY, "the directory is not empty")


def _taken() -> OSError:
    return OSError(errno.EEXIST, "the name already exists")
