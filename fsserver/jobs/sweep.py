"""Visits every inode of a live volume, in bounded steps between which other clients run.

An inode that exists throughout a sweep is visited once. Damage is reported, and never ends it.
"""

import asyncio
import errno
from collections.abc import AsyncIterator, Awaitable, Callable
from functools import partial
from typing import NamedTuple, TypeVar

from fsserver.format.errors import Damaged
from fsserver.format.groups import GROUP_HAS_BITMAP, TAG_INODES, GroupTable
from fsserver.format.inode import Inode, InodeBlock
from fsserver.storage.store import Store
from fsserver.storage.transaction import Transaction
from fsserver.structures import groups, snapshot_index
from protocol.errors import error_message

T = TypeVar("T")

_BLOCKS_AT_ONCE = 8


class Swept(NamedTuple):
    """Some inode blocks, as they are at the moment when this is yielded."""

    blocks: list[int]
    inodes: list[Inode]
    damage: str | None = None
    """If this is set there is one block, and it cannot be read."""


async def step(store: Store, operation: Callable[[Transaction], T], snapshot: int = 0) -> T:
    """Give other clients a turn, then run one transaction. None runs between it and the return.

    Given a snapshot's id, the transaction reads that snapshot's tree.
    """
    await asyncio.sleep(0)
    return await store.run(partial(_in_snapshot, snapshot, operation) if snapshot else operation)


def _in_snapshot(snapshot: int, operation: Callable[[Transaction], T], txn: Transaction) -> T:
    if snapshot not in txn.snapshots.by_id:
        raise OSError(errno.ESTALE, "its snapshot has been deleted")
    snapshot_index.enter(txn, snapshot)
    return operation(txn)


def tags_of(group: int, txn: Transaction) -> bytearray:
    """The tags of a group's blocks, in the tree that the transaction reads."""
    number = txn.superblock.bitmap_block(group)
    copy = snapshot_index.copy_for(txn, txn.snapshot, number) if txn.snapshot else None
    return (snapshot_index.bitmap_in(txn, copy) if copy else groups.read_bitmap(txn, group)).tags


def cause_of(error: OSError) -> str:
    """What is wrong with a block, without its number."""
    return (
        error.cause if isinstance(error, Damaged) else f"it cannot be read: {error_message(error)}"
    )


def table_of(store: Store, zone: int) -> GroupTable | None:
    table = store.tables[store.table_blocks[zone]]
    return table if isinstance(table, GroupTable) else None


def written_groups(store: Store) -> list[int]:
    """The cylinder groups that may hold something. That is all those of a damaged table."""
    found: list[int] = []
    for zone in range(store.superblock.zones):
        table, members = table_of(store, zone), store.superblock.groups_of(zone)
        if table is None:
            found += members
        else:
            flags = zip(members, table.flags, strict=True)
            found += [group for group, flag in flags if flag & GROUP_HAS_BITMAP]
    return found


async def sweep(
    store: Store,
    near: int = 0,
    unlisted: Callable[[int], Awaitable[list[int]]] | None = None,
    snapshot: int = 0,
) -> AsyncIterator[Swept]:
    """The groups nearest block `near` come first.

    Where a bitmap cannot be read, `unlisted` is asked for that group's inode blocks.
    """
    first = near // store.superblock.group_blocks
    for group in sorted(written_groups(store), key=lambda group: abs(group - first)):
        try:
            tags = await step(store, partial(tags_of, group), snapshot)
            base = store.superblock.blocks_of(group).start
            numbers = [number for number, tag in enumerate(tags, base) if tag & TAG_INODES]
        except OSError:
            numbers = await unlisted(group) if unlisted else []
        for at in range(0, len(numbers), _BLOCKS_AT_ONCE):
            async for swept in _visit(store, numbers[at : at + _BLOCKS_AT_ONCE], snapshot):
                yield swept


async def _visit(store: Store, numbers: list[int], snapshot: int) -> AsyncIterator[Swept]:
    try:
        swept = await step(store, partial(_read, numbers), snapshot)
    except OSError as error:
        if len(numbers) == 1:
            yield Swept(numbers, [], cause_of(error))
        else:
            for number in numbers:
                async for swept in _visit(store, [number], snapshot):
                    yield swept
    else:
        yield swept


def _read(numbers: list[int], txn: Transaction) -> Swept:
    alive = [number for number in numbers if not txn.no_longer_holds_inodes(number)]
    txn.need([txn.find_copy(n) or n for n in alive] if txn.find_copy else alive)
    return Swept(alive, [inode for n in alive for inode in txn.read(n, InodeBlock).inodes()])
