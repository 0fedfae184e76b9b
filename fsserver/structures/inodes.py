"""Inodes, made on demand. An inode block exists only while it holds one.

`load` gives an inode to look at, and `edit` one to change. After an `edit`, what an earlier `load`
of the same inode returned is out of date.
"""

import stat
from collections.abc import Iterable
from contextlib import suppress
from typing import Final

from fsserver.format.errors import Damaged
from fsserver.format.groups import (
    GROUP_INODE_ROOM,
    GROUP_ORPHANS,
    TAG_INODES,
    TAG_ORPHAN,
)
from fsserver.format.inode import INTERNAL, Inode, InodeBlock
from fsserver.format.slices import SLICES_PER_BLOCK
from fsserver.storage.stalls import Miss
from fsserver.storage.transaction import Transaction
from fsserver.structures import allocator, counts, groups, partly_used
from protocol.fs import SUPERUSER

_LAST_NS: Final = (1 << 63) - 1
_SCATTERED_BLOCKS: Final = 8
_MAX_PASSED_BLOCKS: Final = 256


def load(txn: Transaction, number: int) -> Inode:
    block, slot = divmod(number, SLICES_PER_BLOCK)
    inode = txn.read(block, InodeBlock).slots[slot]
    if inode is None:
        raise Damaged(block, f"inode {number} is in use, but marked free")
    return inode


def find(txn: Transaction, number: int, generation: int) -> Inode | None:
    """An inode that existed at some time since the start, unless it has been freed since."""
    block, slot = divmod(number, SLICES_PER_BLOCK)
    if txn.no_longer_holds_inodes(block):
        return None
    inode = txn.read(block, InodeBlock).slots[slot]
    return inode if inode and inode.generation == generation else None


def need(txn: Transaction, numbers: Iterable[int]) -> None:
    """Ask for many inodes at once, and for the inode blocks that the head passes between them."""
    blocks = {number // SLICES_PER_BLOCK for number in numbers}
    if txn.find_copy is not None:
        txn.need([txn.find_copy(block) or block for block in blocks])
        return
    absent = txn.absent(blocks)
    if not absent:
        return
    passed: list[int] = []
    if len(absent) >= _SCATTERED_BLOCKS:
        touched = sorted(
            {block // txn.superblock.group_blocks for block in absent} - txn.lost_groups.keys()
        )
        with suppress(Damaged):
            txn.need(map(txn.superblock.bitmap_block, touched))
            passed = [n for group in touched for n in groups.tagged_blocks(txn, group, TAG_INODES)]
    between = range(min(absent), max(absent))
    raise Miss(absent, [n for n in passed if n in between][:_MAX_PASSED_BLOCKS] or None)


def edit(txn: Transaction, inode: Inode) -> Inode:
    block, slot = divmod(inode.number, SLICES_PER_BLOCK)
    return txn.edit(block, InodeBlock).edit(slot)


def touch(txn: Transaction, inode: Inode) -> Inode:
    """Like `edit`, for a change that a client can see: it moves the change time on.

    That time never stands still or goes back, even if the clock does. So it is also the file's
    change counter: whoever has seen one value can tell whether the file has changed since.
    """
    inode = edit(txn, inode)
    if inode.ctime_ns != txn.now_ns:  # Or this transaction has touched it already.
        inode.ctime_ns = min(max(txn.now_ns, inode.ctime_ns + 1), _LAST_NS)
    return inode


def create(txn: Transaction, near: int, mode: int, uid: int, gid: int, flags: int = 0) -> Inode:
    """A new inode with one link, ready to change."""
    number = partly_used.find(txn, near, partly_used.FOR_INODE)
    if number is None:
        number = allocator.place(txn, near, InodeBlock())
    block = txn.edit(number, InodeBlock)
    slot = block.free_slot()
    if slot == SLICES_PER_BLOCK:
        raise Damaged(number, "it has less room than its tag says")
    generation = counts.next_generation(txn, number)
    now = txn.now_ns
    address = number * SLICES_PER_BLOCK + slot
    inode = Inode(address, mode, flags, generation, 1, uid, gid, 0, now, now, now, now)
    block.add(inode)
    counts.count_inode(txn, inode, counts.IN)
    if block.used == 1 | 1 << slot or block.free_slot() == SLICES_PER_BLOCK:
        _retag(txn, number, block)
    return inode


def create_internal(txn: Transaction, near: int) -> Inode:
    return create(txn, near, stat.S_IFREG | 0o600, SUPERUSER, SUPERUSER, INTERNAL)


def free(txn: Transaction, inode: Inode) -> None:
    """Free an inode that has no contents left."""
    number, slot = divmod(inode.number, SLICES_PER_BLOCK)
    block = txn.edit(number, InodeBlock)
    changes_tag = not inode.links or block.free_slot() == SLICES_PER_BLOCK
    block.remove(slot)
    counts.count_inode(txn, inode, counts.OUT)
    if block.used == 1:
        allocator.free(txn, number)
    elif changes_tag:
        _retag(txn, number, block)


def set_links(txn: Transaction, inode: Inode, links: int) -> Inode:
    """With no links the inode is listed as an orphan, to be freed at the next start at last."""
    inode = edit(txn, inode)
    was_orphan, inode.links = not inode.links, links
    if was_orphan or not links:
        _retag(txn, inode.block, txn.read(inode.block, InodeBlock))
    return inode


def orphans_in(txn: Transaction, group: int) -> list[int]:
    blocks = groups.tagged_blocks(txn, group, TAG_INODES | TAG_ORPHAN)
    txn.need(blocks)
    held = (inode for number in blocks for inode in txn.read(number, InodeBlock).inodes())
    return [inode.number for inode in held if not inode.links]


def groups_with_orphans(txn: Transaction, zone: int) -> list[int]:
    flags = zip(txn.superblock.groups_of(zone), txn.table(zone).flags, strict=True)
    return [group for group, flag in flags if flag & GROUP_ORPHANS]


def note_no_orphans(txn: Transaction, group: int) -> None:
    table, index = groups.edit_entry(txn, group)
    table.flags[index] &= ~GROUP_ORPHANS


def tag_of(block: InodeBlock) -> int:
    has_room = block.free_slot() < SLICES_PER_BLOCK
    has_orphan = 0 in [inode.links for inode in block.slots if inode]
    return TAG_INODES | has_room | (TAG_ORPHAN if has_orphan else 0)


def _retag(txn: Transaction, number: int, block: InodeBlock) -> None:
    tag = tag_of(block)
    groups.set_tag(txn, number, tag)
    table, index = groups.edit_entry(txn, number // txn.superblock.group_blocks)
    table.flags[index] |= GROUP_INODE_ROOM if tag & 1 else 0
    table.flags[index] |= GROUP_ORPHANS if tag & TAG_ORPHAN else 0
