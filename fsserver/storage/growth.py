"""Growing the disk, and the volume over it, while both are in use.

A power cut leaves the old size or the new, for the disk and the volume alike. The superblock says
"growing" before the disk changes, and a start that finds it so extends the volume over whatever
the disk then has.
"""

import asyncio
import errno
import logging
from dataclasses import replace
from functools import partial

from fsserver.format import growth
from fsserver.format.block import BLOCK_BYTES, Block
from fsserver.format.errors import Damaged, needs_repair
from fsserver.format.groups import GROUP_HAS_BITMAP, ROOT_ZONES, Bitmap, GroupTable
from fsserver.format.superblock import GROWN_FEATURE, Superblock
from fsserver.storage.disk import HostFull
from fsserver.storage.label import empty_table, first_marker, watch_label, write_label
from fsserver.storage.store import Store
from fsserver.storage.transaction import Transaction
from protocol.errors import error_message
from protocol.units import SECTOR_BYTES, Geometry

log = logging.getLogger(__name__)


async def grow(store: Store, size_bytes: int | None) -> None:
    """Make the disk at least this large, if a size is given, and extend the volume over it all."""
    async with store.growth_lock:
        old, device = store.superblock, store.disk.device
        wanted_bytes = _disk_bytes_for(store, size_bytes)
        store.committer.check_writable()
        await store.run(_old_end)  # Damage there is met now, while nothing has changed.

        # 1. Note the intent, and name the feature so that no older release replays what follows.
        await store.change_superblock(
            lambda now: replace(now.with_feature(GROWN_FEATURE), growing=1)
        )

        # 2. Enlarge the disk.
        try:
            await device.grow(wanted_bytes)
            _check_gain(old, device.geometry, size_bytes)
        except OSError:
            if not old.growing:  # An earlier try may have enlarged the disk.
                await store.change_superblock(_without_intent)
            raise
        await finish_growth(store, device.geometry)


async def finish_growth(store: Store, geometry: Geometry) -> None:
    """The superblock says "growing", and the disk has its final size."""
    old = store.superblock
    new = growth.grown(old, geometry)
    if new is old:
        await store.change_superblock(_without_intent)
        return

    # 3. Lay out the new zones. Nothing refers to them yet, so clients carry on.
    tables = await _write_new_zones(store, old, new)

    # 4. Hold back changes, and send all that there are home.
    store.end_of_growth = asyncio.Event()
    try:
        await store.committer.checkpoint()
        table, bitmap = await store.run(_old_end)
        switch = partial(_switch, store, new, tables, table, bitmap)
        await store.committer.write_between_commits(switch)
    finally:
        store.end_of_growth.set()
        store.end_of_growth = None
    log.info("the volume has grown from %s to %s", old.geometry, geometry)


async def _switch(
    store: Store,
    size: Superblock,
    tables: dict[int, GroupTable],
    table: GroupTable,
    bitmap: Bitmap | None,
) -> None:
    """No other commit can run, and if this fails the volume turns read-only."""
    old, journal = store.superblock, store.committer.journal
    new = growth.with_size_of(old, size)  # It may have gained a feature meanwhile.
    table = growth.longer_table(table, old, new)
    changed: dict[int, Block] = {old.table_block(old.zones - 1): table}
    if bitmap:
        last = old.groups - 1
        changed[old.bitmap_block(last)] = growth.longer_bitmap(bitmap, len(new.blocks_of(last)))
    try:
        if old.zones < ROOT_ZONES:  # The second table says where the roots are too.
            place = new.table_block(1)
            tables[place].snapshot_root = table.snapshot_root
            tables[place].quota_root = table.quota_root
            await journal.write_direct({place: tables[place].encode(old.volume_id, place)})

        # 5. One commit holds the new size, with the table and the bitmap that must agree with it.
        blocks = {number: block.encode(old.volume_id, number) for number, block in changed.items()}
        await journal.commit({0: new.encode(), **blocks})
        del journal.logged[0]
        _adopt(store, new, {old.table_block(old.zones - 1): table, **tables}, list(changed))

        # 6. The superblocks follow. Only then may a marker or a commit go to a new zone.
        await write_label(store.disk, new)
        store.committer.extend_to(new)
        await journal.checkpoint(everywhere=True)
        await watch_label(store.disk, new)
    except HostFull as error:  # To wait for room and carry on would skip the steps that are left.
        raise OSError(errno.EIO, error_message(error)) from None


def _adopt(store: Store, new: Superblock, tables: dict[int, GroupTable], stale: list[int]) -> None:
    """In one step, so that no reader sees a table or a bitmap of the wrong size."""
    store.superblock = new
    store.table_blocks = [new.table_block(zone) for zone in range(new.zones)]
    store.tables.update(tables)
    store.snapshots.shared.clear()
    store.fetcher.volume_blocks = new.blocks
    store.fetcher.overtake({}, stale)
    for number in stale:
        store.cache.discard(number)


async def _write_new_zones(store: Store, old: Superblock, new: Superblock) -> dict[int, GroupTable]:
    """Returns their tables, by block."""
    tables = {}
    # The host finds room for the superblock's copy now, while a refusal does no harm.
    blocks = {new.blocks: bytes(BLOCK_BYTES)}
    for zone in range(old.zones, new.zones):
        await asyncio.sleep(0)
        place = new.table_block(zone)
        tables[place] = empty_table(new, zone)
        blocks[place] = tables[place].encode(new.volume_id, place)
        blocks[new.marker_block(zone)] = first_marker(new, zone)
        if new.first_block(zone) != old.blocks:  # The old copy is needed still, and will do.
            blocks[new.first_block(zone)] = new.encode()
    await store.disk.write(blocks)
    await store.committer.write_between_commits(store.disk.flush)
    return tables


def _old_end(txn: Transaction) -> tuple[GroupTable, Bitmap | None]:
    """The last zone's table, and the last group's bitmap if it has one."""
    superblock = txn.superblock
    last = superblock.groups - 1
    if damage := txn.lost_groups.get(last):
        raise needs_repair(f"the volume cannot grow while {damage.strerror}")
    table = txn.table(superblock.zones - 1)
    if not table.flags[-1] & GROUP_HAS_BITMAP:
        return table, None
    bitmap = txn.read(superblock.bitmap_block(last), Bitmap)
    if len(bitmap.tags) != len(superblock.blocks_of(last)):
        raise Damaged(superblock.bitmap_block(last), "the bitmap is not the size of its group")
    return table, bitmap


def _disk_bytes_for(store: Store, size_bytes: int | None) -> int:
    """How large to make the disk. A size that the volume cannot have is refused."""
    superblock, disk = store.superblock, store.disk.device.geometry
    if size_bytes is None:
        return disk.size_bytes
    has = superblock.geometry
    if growth.is_smaller(size_bytes, superblock):
        cause = f"a volume cannot shrink: it has {has.size_bytes} bytes, and not {size_bytes}"
        raise OSError(errno.EINVAL, cause)
    if size_bytes <= has.size_bytes:
        return disk.size_bytes
    cylinder_bytes = disk.sectors * SECTOR_BYTES
    most = growth.largest_bytes(superblock) // cylinder_bytes * cylinder_bytes
    if size_bytes > most:
        raise OSError(errno.EFBIG, f"this volume can grow to at most {most} bytes")
    return growth.disk_for(superblock, disk, size_bytes).size_bytes


def _check_gain(old: Superblock, disk: Geometry, size_bytes: int | None) -> None:
    """Only its own server can enlarge an NBD export, so the disk may not be as large as asked."""
    if size_bytes is not None and size_bytes <= old.geometry.size_bytes:
        return
    if size_bytes is not None and disk.size_bytes < size_bytes:
        advice = "enlarge the export first, and restart its server if that still shows the old size"
        cause = f"the disk has only {disk.size_bytes} bytes: {advice}"
        raise OSError(errno.ENOSPC, cause)
    if growth.grown(old, disk) is old:
        if disk.size_bytes <= old.geometry.size_bytes:
            raise OSError(errno.ENOSPC, "the disk has gained nothing: give a size, or enlarge it")
        least = growth.disk_for(old, disk, disk.size_bytes).size_bytes
        raise OSError(errno.ENOSPC, f"the disk has gained too little: enlarge it to {least} bytes")


def _without_intent(superblock: Superblock) -> Superblock:
    """A volume that has not grown after all is again one that release 1 opens."""
    names = [
        name for name in superblock.features if name != GROWN_FEATURE or superblock.first_zones
    ]
    return replace(superblock, growing=0, incompatible=b",".join(names))
