"""Frees inodes that nothing names. A large one goes in steps, as an orphan, so that no step is
unbounded and a crash between two steps leaks nothing.
"""

from typing import Final

from fsserver.format.errors import Damaged
from fsserver.format.inode import Inode
from fsserver.storage.transaction import Transaction
from fsserver.structures import allocator, contents, inodes

_FEW_BLOCKS: Final = 8


def dispose(txn: Transaction, inode: Inode) -> None:
    """Free the inode now if that is quick. If not, add it to `txn.orphans` for `free_step`."""
    is_large = inode.map and inode.map.height
    if is_large or _may_not_be_affordable(txn, inode) or _has_damaged_slices(txn, inode):
        txn.orphans.append(inodes.set_links(txn, inode, 0).number)
    else:
        free_step(txn, inode)


def free_step(txn: Transaction, inode: Inode) -> bool:
    """Free some of the inode, and say whether it is gone."""
    inode = inodes.edit(txn, inode)
    if not inode.is_directory:
        contents.free_some(txn, inode)
        if inode.size:
            return False
    if xattrs := inode.xattrs:
        inode.xattrs = 0
        dispose(txn, inodes.load(txn, xattrs))
    inodes.free(txn, inode)
    return True


def _may_not_be_affordable(txn: Transaction, inode: Inode) -> bool:
    """Freeing slices takes a copy of their block if a snapshot shares it. On a full disk the file
    loses its name all the same, and stays an orphan until there is room."""
    is_small_file = inode.start and not inode.is_directory
    if not (txn.snapshots.newest and is_small_file):
        return False
    return allocator.available_blocks(txn) < _FEW_BLOCKS


def _has_damaged_slices(txn: Transaction, inode: Inode) -> bool:
    """Such a file can still lose its name. It then stays an orphan until fsck has run."""
    try:
        if inode.start and not inode.is_directory:
            contents.read(txn, inode)
    except Damaged:
        return True
    return False
