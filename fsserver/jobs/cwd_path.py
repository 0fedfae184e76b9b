"""Finds the path of a working directory, which may have been moved since it was entered."""

import errno

from fsserver.format.directory import entry_inode
from fsserver.operations import past, paths
from fsserver.operations.session import Identity, Session
from fsserver.storage.store import Store
from fsserver.storage.transaction import Transaction
from fsserver.structures import directories
from protocol import fs
from protocol.snapshots import DIRECTORY, ID_SHIFT, INODE_MASK

_MAX_ATTEMPTS = 8


async def find_path(store: Store, session: Session) -> bytes:
    """The path is usually where it was. If not, each ancestor is searched, a page at a time."""
    for _ in range(_MAX_ATTEMPTS):
        if await store.run(lambda txn: _leads_to_cwd(txn, session)):
            return session.cwd_path
        names: list[bytes] = []
        here = session.cwd
        while here and here[0] != store.superblock.root_inode:
            name, here = await _name_in_parent(store, here)
            names.insert(0, name)
            paths.check_path(b"/".join(names))
        session.cwd_path = b"/" + b"/".join(names)
    raise OSError(errno.EAGAIN, "the working directory keeps moving")


def _leads_to_cwd(txn: Transaction, session: Session) -> bool:
    directory = paths.working_directory(txn, session)
    wanted = past.address_of(txn, directory)
    is_in_the_past = wanted > INODE_MASK or wanted == past.LIST_NUMBER
    here = paths.root(txn)
    for name in filter(None, session.cwd_path.split(b"/")):
        child = paths.child_of(txn, here, name)
        if past.names_the_list(txn, here, name) and is_in_the_past:
            child = past.the_list(txn)
        if child is None or not child.is_directory:
            return False
        here = child
    return past.address_of(txn, here) == wanted


async def _name_in_parent(store: Store, child: Identity) -> tuple[bytes, Identity | None]:
    """The parent is None if the child moved or went while it was being looked for."""
    root = store.superblock.root_inode
    if child[0] == past.LIST_NUMBER:
        return DIRECTORY, (root, 0)
    if child[0] & INODE_MASK == root:
        snapshot = store.snapshots.by_id.get(child[0] >> ID_SHIFT)
        return (snapshot.name, (past.LIST_NUMBER, 0)) if snapshot else (b"", None)
    after = b""

    def next_page(txn: Transaction) -> tuple[list[tuple[bytes, int]], Identity | None]:
        inode = paths.find(txn, *child)
        if inode is None or not inode.links:
            return [], None
        parent = paths.parent_of(txn, inode)
        page = directories.page(txn, parent, after, fs.MAX_PAGE_ENTRIES)
        return page, (past.address_of(txn, parent), parent.generation)

    while True:
        page, parent = await store.run(next_page)
        if not page:
            return b"", None
        for name, value in page:
            if entry_inode(value) == child[0] & INODE_MASK:
                return name, parent
        after = page[-1][0]
