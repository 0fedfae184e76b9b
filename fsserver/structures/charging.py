"""Charges each change to the owners of the files, and refuses one that takes an owner past a limit.

An operation works as if there were no quotas. Then `charge` sets each inode that it changed beside
what that inode was. So no operation can forget to pay, and use changes in the same commit as files.
"""

import errno
from functools import partial
from typing import Final, NamedTuple

from fsserver.format.errors import Damaged, needs_repair
from fsserver.format.inode import INTERNAL, Inode, InodeBlock
from fsserver.format.quotas import BYTES, FILES, NOTHING, Use, cost_of, is_on_record
from fsserver.format.slices import SLICES_PER_BLOCK
from fsserver.storage.transaction import Transaction
from fsserver.structures import inodes, quota_tree
from protocol.fs import SUPERUSER

SPARE_STAGED_FILES: Final = 8
"""A user at the limit on files may have this many staged, to replace files that exist."""

_NO_INODES: Final = InodeBlock()


class Room(NamedTuple):
    """How much more a user may have. None stands for no limit."""

    size_bytes: int | None
    files: int | None


def room_for(txn: Transaction, uid: int) -> Room:
    """`format.quotas.cost_of` says how much of it a file takes."""
    if not txn.quota_root or uid == SUPERUSER:
        return Room(None, None)
    try:
        use = use_of(txn, uid)
        max_bytes = quota_tree.limit_of(txn, uid, BYTES)
        max_files = quota_tree.limit_of(txn, uid, FILES)
    except Damaged:
        return Room(0, 0)
    return Room(
        None if max_bytes is None else max(max_bytes - use.size_bytes, 0),
        None if max_files is None else max(max_files - use.files, 0),
    )


def use_of(txn: Transaction, uid: int) -> Use:
    if damage := txn.quotas.damage:
        raise Damaged(damage.block, damage.cause)
    named = quota_tree.named_use(txn, uid) if txn.quotas.counted else NOTHING
    return named.plus(txn.quotas.unnamed_use(uid))


def cost_now(txn: Transaction, inode: Inode) -> Use:
    return cost_of(inode, _xattr_bytes(txn, inode, as_it_was=False))


def allow_for_replacing(txn: Transaction, uid: int) -> None:
    """The file that is being staged will leave the user with no more files than before."""
    txn.ignores_file_limit = txn.quotas.unnamed_use(uid).files < SPARE_STAGED_FILES


class _Bill:
    """What one transaction changes for one user."""

    def __init__(self) -> None:
        self.total = NOTHING
        self.named = NOTHING
        """The part of it that the tree records."""


def charge(txn: Transaction) -> None:
    if not txn.quota_root or txn.is_bookkeeping:
        return
    bills: dict[int, _Bill] = {}
    edited = [number for number, block in txn.changed.items() if type(block) is InodeBlock]
    freed = [number for number in txn.freed if type(txn.before(number)) is InodeBlock]
    for number in {*edited, *freed}:
        before, after = _slots(txn.before(number)), _slots(txn.changed.get(number))
        for slot in range(1, SLICES_PER_BLOCK):
            if before[slot] is not after[slot]:
                _bill_for(txn, bills, before[slot], after[slot])
    for uid, bill in bills.items():
        if bill.total != NOTHING or bill.named != NOTHING:
            _pay(txn, uid, bill)


def _slots(block: object) -> list[Inode | None]:
    return block.slots if isinstance(block, InodeBlock) else _NO_INODES.slots


def _bill_for(
    txn: Transaction, bills: dict[int, _Bill], old: Inode | None, new: Inode | None
) -> None:
    quotas = txn.quotas
    was_unnamed = old is not None and old.number in quotas.unnamed
    if old and was_unnamed:
        _enter(txn, bills, old, quotas.unnamed[old.number][1], -1)
        txn.on_success.append(partial(quotas.release, [old.number]))
    elif old and is_on_record(old):
        _enter(txn, bills, old, cost_of(old, _xattr_bytes(txn, old, as_it_was=True)), -1)
    if new is None or new.flags & INTERNAL:
        return

    if not new.links:
        was_going = old is not None and not old.links and not was_unnamed
        if was_going or new.number in txn.orphans or new.number == txn.discarded:
            return
    cost = cost_now(txn, new)
    _enter(txn, bills, new, cost, 1)
    if not new.links:
        txn.on_success.append(partial(quotas.note_unnamed, new.number, new.uid, cost))
    if old and old.generation == new.generation and old.uid != new.uid:
        # Only the superuser gives files away, and always may.
        txn.ignores_byte_limit = txn.ignores_file_limit = True


def _enter(txn: Transaction, bills: dict[int, _Bill], inode: Inode, cost: Use, sign: int) -> None:
    bill = bills.get(inode.uid)
    if bill is None:
        bill = bills[inode.uid] = _Bill()
    bill.total = bill.total.plus(cost, sign)
    if inode.links and inode.number < txn.quotas.counted:  # Otherwise the count will come to it.
        bill.named = bill.named.plus(cost, sign)


def _xattr_bytes(txn: Transaction, inode: Inode, *, as_it_was: bool) -> int:
    """Their holder changes size only in a transaction that changes their inode too."""
    if not inode.xattrs:
        return 0
    number, slot = divmod(inode.xattrs, SLICES_PER_BLOCK)
    found = txn.before(number)
    try:
        if as_it_was and isinstance(found, InodeBlock):
            holder = found.slots[slot]
            return holder.size if holder else 0
        return inodes.load(txn, inode.xattrs).size
    except Damaged:
        return 0


def _pay(txn: Transaction, uid: int, bill: _Bill) -> None:
    more_bytes = bill.total.size_bytes > 0 and not txn.ignores_byte_limit
    more_files = max(bill.total.files, bill.named.files) > 0 and not txn.ignores_file_limit
    try:
        use = use_of(txn, uid)
        max_bytes = quota_tree.limit_of(txn, uid, BYTES) if more_bytes else None
        max_files = quota_tree.limit_of(txn, uid, FILES) if more_files else None
    except Damaged as damage:
        if uid == SUPERUSER or not (more_bytes or more_files):
            return  # The repair will count again.
        cause = f"{damage.strerror}, so the quota of user {uid} is not known"
        raise needs_repair(cause) from None
    if max_bytes is not None and use.size_bytes + bill.total.size_bytes > max_bytes:
        cause = f"user {uid} uses {use.size_bytes} bytes, the limit is {max_bytes}"
        raise _exceeded(f"{cause}, and this needs {bill.total.size_bytes} more")
    if max_files is not None and use.files + bill.total.files > max_files:
        files = "1 file" if use.files == 1 else f"{use.files} files"
        raise _exceeded(f"user {uid} has {files}, and the limit is {max_files}")
    if bill.named != NOTHING:
        named = use.plus(txn.quotas.unnamed_use(uid), -1)
        quota_tree.set_named_use(txn, uid, named.plus(bill.named))


def _exceeded(cause: str) -> OSError:
    return OSError(errno.EDQUOT, f"quota exceeded: {cause}")
