"""Setting limits, and telling a user's limits and use."""

import errno

from fsserver.format.quotas import (
    BYTES,
    DEFAULT_KEYS,
    FILES,
    LIMIT_KEYS,
    NO_LIMIT,
    NONE_COUNTED,
    NOTHING,
    USE_KEYS,
    Use,
    limit_key,
    uid_in,
)
from fsserver.storage.transaction import Transaction
from fsserver.structures import allocator, charging, quota_tree
from protocol.errors import printable
from protocol.fs import SUPERUSER
from protocol.quotas import DEFAULT, KEEP, Quota, SetQuota

Limits = dict[bytes, int | None]
"""Keys of the tree, each with its new value, or None if it is to go."""


def whose(uid: int | str) -> int | None:
    """None stands for the default."""
    if isinstance(uid, int):
        return uid
    if uid != DEFAULT:
        raise OSError(errno.EINVAL, f"a user is a number or default, not {printable(uid[:40])}")
    return None


def limits_in(request: SetQuota) -> Limits:
    uid = whose(request.uid)
    limits: Limits = {}
    for what, limit in ((BYTES, request.max_bytes), (FILES, request.max_files)):
        if isinstance(limit, int):
            if uid == SUPERUSER:
                raise OSError(errno.EINVAL, "the superuser cannot have a limit")
            limits[limit_key(uid, what)] = limit
        elif limit is None:
            limits[limit_key(uid, what)] = None if uid in (None, SUPERUSER) else NO_LIMIT
        elif limit == DEFAULT:
            if uid is not None:
                limits[limit_key(uid, what)] = None
        elif limit != KEEP:
            cause = f"a limit is a number, none, default or keep, not {printable(limit[:40])}"
            raise OSError(errno.EINVAL, cause)
    return limits


def set_limits(txn: Transaction, limits: Limits) -> None:
    """The first limit switches quotas on, and the last switches them off: see `jobs.quota_count`.

    A full disk is when a limit is wanted most, so this may take from the reserve. The first
    takes only the tree's root, and may have it even if a snapshot has claimed that reserve.
    """
    if damage := txn.quotas.damage:
        raise damage
    txn.is_bookkeeping = True
    txn.may_use_every_block = was_off = not txn.quota_root
    with allocator.using_the_reserve(txn):
        for key, value in limits.items():
            quota_tree.put(txn, key, value)
        if txn.quota_root and (was_off or not has_limits(txn)):
            quota_tree.set_counted(txn, NONE_COUNTED)


def has_limits(txn: Transaction) -> bool:
    return any(quota_tree.keys(txn, sort, b"", 1) for sort in (DEFAULT_KEYS, LIMIT_KEYS))


def describe(txn: Transaction, uid: int | None) -> Quota:
    use = NOTHING if uid is None else charging.use_of(txn, uid)
    return Quota(
        uid,
        use.size_bytes,
        quota_tree.limit_of(txn, uid, BYTES),
        use.files,
        quota_tree.limit_of(txn, uid, FILES),
        uid != SUPERUSER and (uid is None or quota_tree.get(txn, limit_key(uid, BYTES)) is None),
        uid != SUPERUSER and (uid is None or quota_tree.get(txn, limit_key(uid, FILES)) is None),
    )


def unlimited(uid: int, use: Use) -> Quota:
    """While quotas are off."""
    return Quota(uid, use.size_bytes, None, use.files, None, uid != SUPERUSER, uid != SUPERUSER)


def page(txn: Transaction, first: int, limit: int) -> list[Quota]:
    uids = {uid for uid in txn.quotas.users_with_unnamed_files() if uid >= first}
    for sort in (LIMIT_KEYS, USE_KEYS):
        after = b"%b%010d" % (sort, min(first, 1 << 32))
        uids.update([uid_in(key) for key in quota_tree.keys(txn, sort, after, 2 * limit)])
    return [describe(txn, uid) for uid in sorted(uids)[:limit]]
