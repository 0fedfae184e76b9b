"""Who may do what: the POSIX rules. A user's only group has the user's own number."""

import errno
import stat
from typing import Final

from fsserver.format.inode import Inode
from fsserver.operations.session import Session
from protocol.fs import SUPERUSER

READ, WRITE, ENTER = 4, 2, 1

_VERBS: Final = {READ: "read", WRITE: "write", READ | WRITE: "read and write", ENTER: "enter"}


def allows(session: Session, inode: Inode, wanted: int) -> bool:
    uid = session.uid
    if uid == SUPERUSER:
        return True
    shift = 6 if uid == inode.uid else 3 if uid == inode.gid else 0
    return inode.mode >> shift & wanted == wanted


def require(session: Session, inode: Inode, wanted: int) -> None:
    if not allows(session, inode, wanted):
        verb = "change" if inode.is_directory and wanted == WRITE else _VERBS[wanted]
        what = "a directory" if inode.is_directory else "a file"
        raise OSError(
            errno.EACCES,
            f"permission denied: user {session.uid} may not {verb} {what}"
            f" of user {inode.uid} with mode {stat.S_IMODE(inode.mode):03o}",
        )


def owns(session: Session, inode: Inode) -> bool:
    return session.uid in (SUPERUSER, inode.uid)


def require_owner(session: Session, inode: Inode) -> None:
    if not owns(session, inode):
        cause = f"only its owner, user {inode.uid}, or the superuser may do that"
        raise OSError(errno.EPERM, f"permission denied: {cause}")


def require_login(session: Session) -> int:
    if session.uid is None:
        raise OSError(errno.EACCES, "permission denied: nobody is logged in; use login UID")
    return session.uid


def require_superuser(session: Session, action: str) -> None:
    if require_login(session) != SUPERUSER:
        raise OSError(errno.EPERM, f"permission denied: only the superuser (login 1) may {action}")


def require_removable(session: Session, directory: Inode, inode: Inode) -> None:
    require(session, directory, WRITE)
    if not directory.mode & stat.S_ISVTX or owns(session, directory) or owns(session, inode):
        return
    # A symbolic link's mode is always 777, and gives nobody leave to write it.
    if inode.type == stat.S_IFLNK or not allows(session, inode, WRITE):
        cause = f"it belongs to user {inode.uid}, and its directory is sticky"
        raise OSError(errno.EPERM, f"permission denied: {cause}")


def require_linkable(session: Session, inode: Inode) -> None:
    """A second name would outlast its owner's closing of the directory that holds the first."""
    plain = inode.type == stat.S_IFREG and inode.mode == without_privileges(inode.mode)
    if not (owns(session, inode) or (plain and allows(session, inode, READ | WRITE))):
        cause = f"only its owner, user {inode.uid}, or one who may read and write it can link it"
        raise OSError(errno.EPERM, f"permission denied: {cause}")


def grantable(session: Session, mode: int, gid: int) -> int:
    """Nobody hands out the rights of a group that is not theirs."""
    return mode if session.uid in (SUPERUSER, gid) else mode & ~stat.S_ISGID


def without_privileges(mode: int) -> int:
    """The mode of a program that somebody has changed, or given away."""
    return mode & ~(stat.S_ISUID | (stat.S_ISGID if mode & stat.S_IXGRP else 0))
