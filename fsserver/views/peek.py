"""Looking at the volume without leaving a trace: nothing is read, cached, counted or reordered.

An ordinary transaction would do all four. So a peek runs in a scratch store, which borrows from the
real store's memory each block that it misses, and gives up if the block is not there.
"""

from collections.abc import Callable, Coroutine
from contextlib import closing
from typing import Any, TypeVar

from fsserver.storage.cache import Value
from fsserver.storage.fetcher import Fetcher
from fsserver.storage.journal import Journal
from fsserver.storage.store import Settings, Store

T = TypeVar("T")


class _NotInMemory(Exception):
    pass


def in_memory(store: Store, number: int) -> Value | None:
    return store.cache.peek(number) or store.committer.find(number)


def peek(store: Store, look: Callable[[Store], Coroutine[Any, Any, T]], limit: int) -> T | None:
    """What `look` makes of the store. None if it needs the disk, or more than `limit` blocks.

    `look` must only read. It is run to its end here, with no turn for other clients, so that all
    that it borrows is from one moment.
    """
    with closing(look(_scratch_store(store, limit))) as steps:
        try:
            while steps.send(None) is None:  # Anything else is something that it would wait for.
                pass
        except StopIteration as end:
            result: T = end.value
            return result
        except _NotInMemory:
            pass
    return None


def _scratch_store(store: Store, limit: int) -> Store:
    disk, superblock = store.disk, store.superblock
    scratch = Store(disk, superblock, Journal(disk, superblock), Settings(cache_blocks=4 * limit))
    scratch.tables, scratch.lost_groups = dict(store.tables), dict(store.lost_groups)
    scratch.former_inode_blocks, scratch.snapshots = store.former_inode_blocks, store.snapshots

    def borrow(number: int) -> Value:
        """A fetcher asks this before it reads a block from the disk, and so it never does."""
        value = in_memory(store, number)
        if value is None or len(scratch.cache) >= limit:
            raise _NotInMemory
        scratch.cache.update({number: value})
        return value

    scratch.fetcher = Fetcher(disk, superblock, scratch.cache, borrow)
    scratch.fetcher.most_ahead = 0
    return scratch
