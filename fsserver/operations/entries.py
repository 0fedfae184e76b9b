"""Adding and removing a directory's entries, with the link counts and times that go with them.

Nothing here checks permissions.
"""

import stat

from fsserver.format.directory import entry_value
from fsserver.format.inode import INTERNAL, Inode
from fsserver.operations.session import OpenFiles
from fsserver.storage.transaction import Transaction
from fsserver.structures import directories, inodes, orphans, placement


def create(txn: Transaction, directory: Inode, name: bytes, mode: int, uid: int, gid: int) -> Inode:
    """A new inode under a free name, beside the directory's last new file."""
    directory = inodes.edit(txn, directory)
    flags = directory.flags & INTERNAL
    if stat.S_ISDIR(mode):
        near = placement.for_directory(txn, goal_in(directory))
        inode = inodes.create(txn, near, mode, uid, gid, flags)
    else:
        inode = inodes.create(txn, goal_in(directory), mode, uid, gid, flags)
        directory.goal = inode.block
    inode.links += inode.is_directory
    attach(txn, directory, name, inode)
    return inode


def goal_in(directory: Inode) -> int:
    return directory.goal or directory.block


def attach(txn: Transaction, directory: Inode, name: bytes, inode: Inode) -> None:
    """Enter an inode under a free name. Its own link count is the caller's affair."""
    directory = _modify(txn, directory)
    directories.insert(txn, directory, name, entry_value(inode.number, inode.type))
    _adopt(txn, directory, inode)


def detach(txn: Transaction, directory: Inode, name: bytes, inode: Inode) -> None:
    directory = _modify(txn, directory)
    directories.remove(txn, directory, name)
    if directory.block <= inode.block < directory.goal:
        directory.goal = inode.block  # New files fill the gaps that old ones leave.
    _disown(directory, inode)


def substitute(txn: Transaction, directory: Inode, name: bytes, old: Inode, new: Inode) -> None:
    directory = _modify(txn, directory)
    directories.repoint(txn, directory, name, entry_value(new.number, new.type))
    _disown(directory, old)
    _adopt(txn, directory, new)


def drop_link(txn: Transaction, open_files: OpenFiles, inode: Inode) -> None:
    """One of the inode's names is gone. With the last, so is the inode, unless it is open."""
    inode = inodes.touch(txn, inode)
    if inode.links > 1 and not inode.is_directory:
        inode.links -= 1
    elif inode.number in open_files.handles:
        inodes.set_links(txn, inode, 0)
        txn.on_success.append(lambda: open_files.unnamed.add(inode.number))
    else:
        orphans.dispose(txn, inode)


def _modify(txn: Transaction, directory: Inode) -> Inode:
    directory = inodes.touch(txn, directory)
    directory.mtime_ns = txn.now_ns
    return directory


def _adopt(txn: Transaction, directory: Inode, inode: Inode) -> None:
    inode = inodes.touch(txn, inode)
    if inode.is_directory:
        inode.parent_or_device = directory.number
        directory.links += 1


def _disown(directory: Inode, inode: Inode) -> None:
    if inode.is_directory:
        directory.links = max(directory.links - 1, 2)
