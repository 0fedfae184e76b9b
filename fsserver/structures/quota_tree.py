"""The tree of each user's limits and use. It lies outside the file tree, so no snapshot has it.

Lowering a figure never allocates: its key is there already, and goes when the figure reaches 0.
"""

from contextlib import suppress
from functools import partial
from typing import Final

from fsserver.format.block import Block
from fsserver.format.errors import Damaged
from fsserver.format.groups import ROOT_ZONES, TAG_QUOTA
from fsserver.format.quotas import (
    BYTES,
    COUNTED_KEY,
    FILES,
    NO_LIMIT,
    QuotaNode,
    Use,
    is_possible_key,
    limit_key,
    use_key,
)
from fsserver.storage.transaction import Transaction
from fsserver.structures import allocator, groups
from fsserver.structures.btree import BTrees
from protocol.fs import SUPERUSER


def _place_node(txn: Transaction, near: int, node: Block) -> int:
    number = allocator.place(txn, near, node)
    groups.set_tag(txn, number, TAG_QUOTA)
    return number


_TREE: Final = BTrees(QuotaNode, _place_node, allocator.free)


def get(txn: Transaction, key: bytes) -> int | None:
    return _TREE.lookup(txn, txn.quota_root, key)


def put(txn: Transaction, key: bytes, value: int | None) -> None:
    """With None, the key is removed."""
    root, old = txn.quota_root, get(txn, key)
    if value == old:
        return
    if value is None:
        root = _TREE.remove(txn, root, key)
    elif old is None:
        root = _TREE.insert(txn, root, txn.superblock.bitmap_block(0), key, value)
    else:
        _TREE.repoint(txn, root, key, value)
    if root != txn.quota_root:
        _point_at(txn, root)


def keys(txn: Transaction, sort: bytes, after: bytes, limit: int) -> list[bytes]:
    """The next keys of one sort."""
    found = [key for key, _ in _TREE.page(txn, txn.quota_root, max(after, sort), limit)]
    if not all(map(is_possible_key, found)):
        raise Damaged(txn.quota_root, "the tree of quotas has an impossible entry")
    return [key for key in found if key.startswith(sort)]


def _point_at(txn: Transaction, root: int) -> None:
    for zone in range(min(ROOT_ZONES, txn.superblock.zones)):
        with suppress(Damaged):  # The other table will do until a repair.
            txn.edit_table(zone).quota_root = root
    txn.quota_root = root
    txn.on_success.append(partial(txn.quotas.note_root, root))


def set_counted(txn: Transaction, counted: int) -> None:
    put(txn, COUNTED_KEY, counted)
    txn.on_success.append(partial(txn.quotas.note_counted, counted))


def named_use(txn: Transaction, uid: int) -> Use:
    return Use(get(txn, use_key(uid, BYTES)) or 0, get(txn, use_key(uid, FILES)) or 0)


def set_named_use(txn: Transaction, uid: int, use: Use) -> None:
    """A figure can be out of range only after damage, which a repair will count away."""
    put(txn, use_key(uid, BYTES), min(max(use.size_bytes, 0), NO_LIMIT) or None)
    put(txn, use_key(uid, FILES), min(max(use.files, 0), NO_LIMIT) or None)


def limit_of(txn: Transaction, uid: int | None, what: bytes) -> int | None:
    """The user's own, or else the default. The superuser has none."""
    if uid == SUPERUSER:
        return None
    limit = get(txn, limit_key(uid, what))
    if limit is None:
        limit = get(txn, limit_key(None, what))
    return None if limit == NO_LIMIT else limit
