"""Files with no name yet, and what else lets a mount answer before the server has."""

import errno
import stat
from typing import Final

from fsserver.format.block import BLOCK_BYTES
from fsserver.format.inode import Inode
from fsserver.operations import access, entries, names, paths
from fsserver.operations.attributes import describe, require_regular
from fsserver.operations.files import access_for
from fsserver.operations.session import Handle, Session
from fsserver.storage.transaction import Transaction
from fsserver.structures import allocator, charging, inodes
from protocol import fs, holes, mounts

_KEPT_BACK_BYTES: Final = 1 << 20


def open_unnamed(
    txn: Transaction, session: Session, request: holes.OpenUnnamed
) -> tuple[int, fs.Stat]:
    handle = session.next_handle()
    directory = _directory_for(txn, session, request.path, request.at)
    inode = _create(txn, session, directory, request.mode, request.owner)
    inode = inodes.set_links(txn, inode, 0)
    opened = Handle(inode.number, access_for(request.flags), may_link=True)
    txn.on_success.append(lambda: session.open(opened))
    return handle, describe(txn, session, inode)


def make_spares(
    txn: Transaction, session: Session, request: mounts.MakeSpares
) -> list[tuple[int, fs.Stat]]:
    if not session.may_have_spares:
        raise OSError(errno.EINVAL, "only the holder of the delegation has spares")
    if session.handles_left() < request.number:
        raise OSError(errno.EMFILE, "too many files are open")
    first = session.next_handle()
    directory = inodes.edit(txn, _directory_for(txn, session, b"", request.at))
    made = []
    for _ in range(request.number):
        inode = inodes.set_links(txn, _create(txn, session, directory, 0o600, request.owner), 0)
        directory.goal = inode.block
        made.append(inode)

    def open_them() -> None:
        for index, inode in enumerate(made):
            session.open(Handle(inode.number, access.READ | access.WRITE, may_link=True))
            session.spares.add(first + index)

    txn.on_success.append(open_them)
    return [(first + index, describe(txn, session, inode)) for index, inode in enumerate(made)]


def name_spare(txn: Transaction, session: Session, request: mounts.NameSpare) -> None:
    if request.handle not in session.spares:
        raise OSError(errno.EBADF, f"handle {request.handle} is not a spare")
    place = paths.locate(txn, session, request.path, request.at, follow=False)
    directory = names.free_name(session, place)
    inode = inodes.load(txn, session.handle(request.handle).inode)
    if inode.links:
        raise OSError(errno.EINVAL, "the spare has a name already")
    inode = inodes.set_links(txn, inode, 1)
    inode.mode = stat.S_IFREG | access.grantable(session, request.mode, inode.gid)
    inode.atime_ns = inode.mtime_ns = inode.ctime_ns = inode.birthtime_ns = txn.now_ns
    entries.attach(txn, directory, place.name, inode)

    def keep() -> None:
        session.spares.discard(request.handle)
        session.open_files.note_named(inode.number)

    txn.on_success.append(keep)


def reopen(txn: Transaction, session: Session, request: mounts.Reopen) -> None:
    session.next_handle()
    if request.handle in session.handles:
        raise OSError(errno.EINVAL, f"handle {request.handle} is in use")
    inode, wanted = paths.resolve(txn, session, b"", request.at), access_for(request.flags)
    require_regular(inode)
    access.require(session, inode, wanted)
    txn.on_success.append(lambda: session.open_as(request.handle, Handle(inode.number, wanted)))


def sure_room_bytes(session: Session, owners: tuple[int, ...], txn: Transaction) -> int:
    """What a mount may promise to its callers. Half is kept back, for what it cannot foresee."""
    if txn.lost_groups:
        return 0
    room_bytes = allocator.available_blocks(txn) * BLOCK_BYTES
    for uid in owners:
        if session.uid not in (fs.SUPERUSER, uid) and txn.quota_root:
            return 0  # Another's quota is no business of this login's.
        quota = charging.room_for(txn, uid)
        if quota.size_bytes is not None:
            room_bytes = min(room_bytes, quota.size_bytes)
        if quota.files is not None:
            room_bytes = min(room_bytes, quota.files * mounts.CHANGE_BYTES)
    return max(room_bytes - _KEPT_BACK_BYTES, 0) // 2


def _directory_for(txn: Transaction, session: Session, path: bytes, at: fs.At) -> Inode:
    directory = paths.resolve(txn, session, path, at)
    if not directory.is_directory:
        raise paths.not_a_directory()
    if not directory.links:
        raise OSError(errno.ENOENT, "the directory has been removed")
    access.require(session, directory, access.ENTER)
    access.require(session, directory, access.WRITE)
    return directory


def _create(
    txn: Transaction, session: Session, directory: Inode, permissions: int, owner: fs.Owner
) -> Inode:
    mode, uid, gid = names.inherit(session, directory, stat.S_IFREG | permissions, owner)
    return inodes.create(txn, entries.goal_in(directory), mode, uid, gid)
