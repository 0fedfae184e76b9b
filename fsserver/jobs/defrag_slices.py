"""Packs small files into fewer sliced blocks.

Files move only into blocks that are sliced already, so this needs no free space and the count of
sliced blocks never grows. A plan is only advice: each move is checked again when it is made.
"""

import asyncio
from bisect import bisect_left
from collections.abc import AsyncIterator, Iterator
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from fsserver.format.groups import TAG_ROOM, TAG_SLICED
from fsserver.format.slices import SLICES_PER_BLOCK, SlicedBlock, slice_mask, slices_for
from fsserver.jobs.sweep import step, sweep, written_groups
from fsserver.operations.session import Identity
from fsserver.storage.store import Store
from fsserver.storage.transaction import Transaction
from fsserver.structures import groups, inodes, preservation, slices

WINDOW_BLOCKS = 2048
"""Blocks that are planned together. It bounds the memory, and how far a file can move."""
_CAPACITY = SLICES_PER_BLOCK - 1
_READ_AT_ONCE = 64


class SmallFile(NamedTuple):
    start: int
    """The address of its first slice."""
    slices: int
    identity: Identity


class Move(NamedTuple):
    file: SmallFile
    target: int
    """A block. If it is the file's own, the file slides towards the block's start."""


class Stage(NamedTuple):
    blocks: int
    """How many more sliced blocks it deals with."""
    moves: list[Move]
    shared_blocks: int = 0
    """Those of them that have room, and must stay because a snapshot uses them."""


async def plan(store: Store) -> AsyncIterator[Stage]:
    window: list[int] = []
    remaining = written_groups(store)[::-1]
    while remaining:
        with suppress(OSError):  # Nothing can move in a group whose bitmap is damaged.
            stage, roomy = await step(store, partial(_sliced_blocks, remaining.pop()))
            window += roomy
            yield stage
        while len(window) >= WINDOW_BLOCKS or (window and not remaining):
            numbers, window = window[:WINDOW_BLOCKS], window[WINDOW_BLOCKS:]
            contents = await _find_files(store, numbers)
            fills = []
            for moves in pack(contents):
                fills.append(moves)
                await asyncio.sleep(0)
            if len(fills) == len(contents):
                fills = []  # It would free nothing.
            for moves in fills:
                yield Stage(1, moves)
            yield Stage(len(numbers) - len(fills), [])


def pack(contents: dict[int, list[SmallFile]]) -> Iterator[list[Move]]:
    """For each block that stays, the moves that fill it from those not yet filled.

    The blocks with the largest files are filled first, while there are small ones to go with them.
    """
    loose: list[list[SmallFile]] = [[] for _ in range(_CAPACITY + 1)]
    for file in sorted(file for files in contents.values() for file in files):
        loose[file.slices].append(file)
    moved: set[SmallFile] = set()
    for target in sorted(contents, key=lambda n: (-max(file.slices for file in contents[n]), n)):
        own = sorted(file for file in contents[target] if file not in moved)
        if not own:
            continue
        for file in own:
            del loose[file.slices][bisect_left(loose[file.slices], file)]
        sizes = _best_fill(loose, _CAPACITY - sum(file.slices for file in own))
        incoming = [_take_nearest(loose[size], target * SLICES_PER_BLOCK) for size in sizes]
        moved.update(incoming)
        yield [Move(file, target) for file in own + incoming] if incoming else []


def _best_fill(loose: list[list[SmallFile]], room: int) -> list[int]:
    """The sizes that leave the least room, and of those the largest: a subset sum, in bit sets."""
    sizes = [n for n in range(1, room + 1) for _ in range(min(len(loose[n]), room // n))]
    reachable = [1]
    for size in sizes:
        reachable.append((reachable[-1] | reachable[-1] << size) & ((2 << room) - 1))
    left, chosen = reachable.pop().bit_length() - 1, []
    for size, without in zip(reversed(sizes), reversed(reachable), strict=True):
        if size <= left and without >> (left - size) & 1:
            chosen.append(size)
            left -= size
    return chosen


def _take_nearest(files: list[SmallFile], address: int) -> SmallFile:
    after = bisect_left(files, address, key=lambda file: file.start)
    near = [index for index in (after - 1, after) if 0 <= index < len(files)]
    return files.pop(min(near, key=lambda index: abs(files[index].start - address)))


def carry_out(move: Move, txn: Transaction) -> bool:
    """Returns whether the file went to another block. Clients may have overtaken the plan."""
    inode = inodes.find(txn, *move.file.identity)
    if inode is None or inode.start != move.file.start:
        return False
    source, first = divmod(inode.start, SLICES_PER_BLOCK)
    if _is_shared(txn, source) or _is_shared(txn, move.target):
        return False
    count = slices_for(inode.size)
    group, index = divmod(move.target, txn.superblock.group_blocks)
    tag = groups.read_bitmap(txn, group).tags[index]
    if source == move.target:
        if txn.read(source, SlicedBlock).used >> (first - 1) & 1:
            return False
    elif tag & ~TAG_ROOM != TAG_SLICED or tag & TAG_ROOM < count:
        return False

    inodes.edit(txn, inode).start = slices.move(txn, inode.start, inode.size, move.target)
    return source != move.target


def _is_shared(txn: Transaction, number: int) -> bool:
    """A snapshot would keep the block as it is, so packing it would only take more space."""
    return bool(preservation.shared_among(txn, range(number, number + 1)))


def _sliced_blocks(group: int, txn: Transaction) -> tuple[Stage, list[int]]:
    """The group's sliced blocks that are full or in a snapshot, and the numbers of the others."""
    numbers, tags = (
        groups.tagged_blocks(txn, group, TAG_SLICED),
        groups.read_bitmap(txn, group).tags,
    )
    roomy = [number for number in numbers if tags[number % txn.superblock.group_blocks] & TAG_ROOM]
    movable = [number for number in roomy if not _is_shared(txn, number)]
    return Stage(len(numbers) - len(movable), [], len(roomy) - len(movable)), movable


async def _find_files(store: Store, numbers: list[int]) -> dict[int, list[SmallFile]]:
    """A block is left out unless it can be read, and all its files are found."""
    used: dict[int, int] = {}
    for at in range(0, len(numbers), _READ_AT_ONCE):
        batch = numbers[at : at + _READ_AT_ONCE]
        with suppress(OSError):
            await step(store, partial(Transaction.need, numbers=batch))
        for number in batch:
            with suppress(OSError):
                block = await store.run(partial(Transaction.read, number=number, kind=SlicedBlock))
                used[number] = block.used & ~1

    contents: dict[int, list[SmallFile]] = {number: [] for number in used}
    async for swept in sweep(store, near=numbers[len(numbers) // 2]):
        for inode in swept.inodes:
            number, first = divmod(inode.start, SLICES_PER_BLOCK)
            if number in used and not inode.is_directory:
                file = SmallFile(
                    inode.start, slices_for(inode.size), (inode.number, inode.generation)
                )
                if (mask := slice_mask(first, file.slices)) & used[number] == mask:
                    contents[number].append(file)
                    used[number] ^= mask
                    if not used[number]:
                        del used[number]
        if not used:
            break
    return {number: files for number, files in contents.items() if number not in used}
