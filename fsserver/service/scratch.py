"""Copies a live volume for the crash lab. It writes nothing, and holds nobody up.

The blocks are read while other clients go on changing them. So every change is noted meanwhile, and
those are handed over last. Together they give the volume as it was when the copy ended.
"""

import errno
from collections.abc import AsyncGenerator, Mapping

from fsserver.format.block import BLOCK_BYTES
from fsserver.format.errors import needs_repair
from fsserver.format.groups import Bitmap
from fsserver.jobs.sweep import table_of, written_groups
from fsserver.storage.cache import Value
from fsserver.storage.store import Store
from fsserver.storage.transaction import Transaction
from fsserver.views.places import fixed_blocks
from platterfs_shared.display.styles import size

MAX_DISK_BYTES = 32 << 30
MAX_USED_BYTES = 64 << 20
MAX_INODES = 2000
_BLOCKS_AT_ONCE = 64

Blocks = dict[int, bytes]


def check_size(store: Store) -> None:
    """Every cut reads the whole volume again, so a large one is refused."""
    superblock = store.superblock
    tables = [table_of(store, zone) for zone in range(superblock.zones)]
    if store.lost_groups or None in tables:
        raise needs_repair("the volume is damaged already")
    if (disk_bytes := store.disk.device.geometry.size_bytes) > MAX_DISK_BYTES:
        raise _too_large(f"a disk of up to {size(MAX_DISK_BYTES)}", size(disk_bytes))
    room = sum(len(superblock.allocatable(group)) for group in range(superblock.groups))
    used_bytes = BLOCK_BYTES * (room - sum(table.total_free for table in tables if table))
    if used_bytes > MAX_USED_BYTES:
        raise _too_large(f"a volume with up to {size(MAX_USED_BYTES)} in use", size(used_bytes))
    if (inodes := sum(table.inodes for table in tables if table)) > MAX_INODES:
        raise _too_large(f"a volume with up to {MAX_INODES:,} inodes", f"{inodes:,}")


def _too_large(limit: str, has: str) -> OSError:
    cause = f"the crash lab takes {limit}, and this one has {has}"
    return OSError(errno.EFBIG, f"{cause}: try it in platterfs --temp")


async def copy_blocks(store: Store) -> AsyncGenerator[Blocks, None]:
    """All but the logs and their markers. A later version of a block replaces an earlier one."""
    superblock = store.superblock
    changed: dict[int, Value] = {}

    def note(txn: Transaction) -> None:
        if len(changed) * BLOCK_BYTES <= MAX_USED_BYTES:
            changed.update(txn.changed)

    store.observers.append(note)
    try:
        changed.update(store.tables)
        numbers = await _blocks_in_use(store)
        for at in range(0, len(numbers), _BLOCKS_AT_ONCE):
            yield await _read(store, numbers[at : at + _BLOCKS_AT_ONCE])
    finally:
        # A new list, since the store may be going through the old one.
        store.observers = [observer for observer in store.observers if observer is not note]
    if store.superblock is not superblock or len(changed) * BLOCK_BYTES > MAX_USED_BYTES:
        raise OSError(errno.EBUSY, "other clients are changing the volume too much to copy it")
    latest = list(changed.items())
    for at in range(0, len(latest), _BLOCKS_AT_ONCE):
        yield _encoded(store, dict(latest[at : at + _BLOCKS_AT_ONCE]))


async def _blocks_in_use(store: Store) -> list[int]:
    superblock = store.superblock
    numbers = [superblock.blocks]
    for group in range(superblock.groups):
        fixed = fixed_blocks(superblock, group)
        numbers += [first for kind, first, _ in fixed if kind == "superblock"]
    for group in written_groups(store):
        place, start = superblock.bitmap_block(group), superblock.blocks_of(group).start
        used = Bitmap.decode((await _read(store, [place]))[place], superblock.volume_id, place).used
        numbers += [place, *(n for n in superblock.allocatable(group) if used[n - start])]
    return sorted(numbers)


async def _read(store: Store, numbers: list[int]) -> Blocks:
    """The newest version of each. This goes past the cache, and so leaves it as it is."""
    not_home = {number: value for number in numbers if (value := store.committer.find(number))}
    at_home = [number for number in numbers if number not in not_home]
    return _encoded(store, not_home) | (await store.disk.read(at_home) if at_home else {})


def _encoded(store: Store, values: Mapping[int, Value]) -> Blocks:
    volume_id = store.superblock.volume_id
    return {
        number: value if isinstance(value, bytes) else value.encode(volume_id, number)
        for number, value in values.items()
    }
