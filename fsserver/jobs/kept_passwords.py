"""Carries the passwords across a rollback, which would otherwise bring the old ones back.

They wait in the snapshots' index, which a rollback leaves alone.
"""

from collections import defaultdict
from functools import partial

from fsserver.format.errors import Damaged
from fsserver.format.snapshots import PASSWORD_KEYS, parse_password, password_keys
from fsserver.jobs.sweep import step
from fsserver.operations import accounts
from fsserver.storage.store import Store
from fsserver.storage.transaction import Transaction
from fsserver.structures import directories, inodes, snapshot_index

_PAGE_ENTRIES = 256


async def save(store: Store) -> None:
    for uid in await _users_with_passwords(store):
        await step(store, partial(_save, uid))


async def restore(store: Store) -> None:
    """Those that go are removed first, to make room for those that come."""
    saved = await _saved(store)
    for uid in await _users_with_passwords(store):
        if uid not in saved:
            await step(store, partial(_set, uid, None))
    for uid, hashed in saved.items():
        await step(store, partial(_set, uid, hashed))


def _save(uid: int, txn: Transaction) -> None:
    txn.is_bookkeeping = txn.may_use_reserve = True
    hashed = accounts.password_hash(txn, uid) or b""
    for key in password_keys(uid, hashed):
        snapshot_index.insert(txn, key, 0)
    snapshot_index.edit_root(txn).garbage = True  # In case the rollback gets no further.


def _set(uid: int, hashed: bytes | None, txn: Transaction) -> None:
    """The rollback cannot turn back. These fitted before it, if only beside smaller reserves."""
    txn.may_use_reserve = txn.may_use_every_block = True
    if accounts.password_hash(txn, uid) != hashed:
        accounts.set_password_hash(txn, uid, hashed)


async def _saved(store: Store) -> dict[int, bytes]:
    saved: defaultdict[int, bytes] = defaultdict(bytes)
    after = b""
    listing = partial(snapshot_index.page, sort=PASSWORD_KEYS, limit=_PAGE_ENTRIES)
    while page := await step(store, partial(listing, after=after)):
        try:
            for key, _ in page:
                uid, piece = parse_password(key)
                saved[uid] += piece
        except ValueError:
            raise Damaged(store.snapshots.root.index, "a saved password is not whole") from None
        after = page[-1][0]
    return saved


async def _users_with_passwords(store: Store) -> list[int]:
    names: list[bytes] = []

    def next_page(txn: Transaction) -> list[tuple[bytes, int]]:
        passwords = inodes.load(txn, txn.superblock.passwords_inode)
        return directories.page(txn, passwords, names[-1] if names else b"", _PAGE_ENTRIES)

    while page := await step(store, next_page):
        names += [name for name, _ in page]
    return [int(name) for name in names if name.isdigit()]
