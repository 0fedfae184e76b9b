"""Damaged bookkeeping costs only its own part of the disk, and a full host only a pause."""

import asyncio
import errno
import itertools

import pytest

from protocol import fs
from tests.fsserver.crash.scenarios import SETUP
from tests.fsserver.crash.test_io_errors import WORKLOAD
from tests.fsserver.model import Model
from tests.fsserver.rig import MEDIUM, TINY, TWO_ZONES, Rig
from tests.fsserver.workload import apply_to_both


@pytest.mark.parametrize("unreadable", [False, True])
@pytest.mark.parametrize("place", ["used table", "unused table", "bitmap"])
async def test_the_rest_of_the_disk_goes_on(place, unreadable):
    rig = await Rig.start(MEDIUM)
    await rig.put(b"old", b"old" * 5000)
    free, superblock = (await rig(fs.Statfs())).free_blocks, rig.store.superblock
    await rig.finish()
    number = {
        "used table": superblock.table_block(0),
        "unused table": superblock.table_block(9),
        "bitmap": superblock.bitmap_block(0),
    }[place]
    if unreadable:
        rig.device.bad_sectors, rig.device.bad_for_good = {number * 8 + 1}, True
    else:
        rig.device.flip(number, 99)
    rig = await Rig.start(rig.device)
    seven = await rig.user(7)
    await seven.mkdir(b"d")
    await seven.put(b"d/new", b"new" * 5000)
    await seven(fs.DeleteRange(b"d/new", None, 0, 3))
    await rig(fs.DropCaches())
    assert (await rig.get(b"old"), await seven.get(b"d/new")) == (b"old" * 5000, b"new" * 4999)
    lost = free - await rig.figure("free_blocks")
    assert superblock.zone_blocks * 0.9 < lost < superblock.zone_blocks
    if place != "unused table":
        with pytest.raises(OSError, match=f"block {number} is damaged"):
            await rig(fs.Unlink(b"old"))
    await rig.service.close()


async def test_a_disk_that_is_full_but_for_a_damaged_part_points_to_fsck():
    rig = await Rig.start(TWO_ZONES)
    await rig.finish()
    rig.device.flip(rig.store.superblock.table_block(1), 99)
    rig = await Rig.start(rig.device)
    await rig.put(b"a", bytes(3 << 20))
    with pytest.raises(OSError, match=r"is damaged.*no space elsewhere: run platterfs-fsck"):
        await rig.put(b"b", bytes(3 << 20))
    await rig.service.close()


def fill_host(device, after_writes, *, lands=False):
    """From that write on the host is full. With `lands`, what it refuses arrives all the same."""
    write, count = device.write, itertools.count()

    async def refuse(extents):
        if device.host_is_full and next(count) >= after_writes:
            if lands:
                await write(extents)
            raise OSError(errno.ENOSPC, "the host's disk is full")
        await write(extents)

    device.write, device.host_is_full = refuse, True


@pytest.mark.parametrize("lands", [False, True])
async def test_work_goes_on_once_the_host_has_room_whichever_write_it_refused(lands):
    for nth in itertools.count():
        rig, model = await Rig.start(TINY), Model()
        for request in SETUP:
            await apply_to_both(rig, model, request)
        fill_host(rig.device, nth, lands=lands)
        refused = False
        for request in WORKLOAD:
            try:
                if isinstance(request, fs.Sync | fs.DropCaches):
                    await rig(request)
                else:
                    await apply_to_both(rig, model, request)
            except OSError as error:
                assert error.errno == errno.EROFS and "host's disk is full" in error.strerror
                with pytest.raises(OSError, match="read-only"):
                    await rig.put(b"/refused", b"")
                refused, rig.device.host_is_full = True, False
                await apply_to_both(rig, model, fs.Create(b"/resumed"))
        await rig(fs.Sync())
        rig.kill()
        again = await Rig.start(rig.device.after_cut([]))
        assert await again.tree() == model.tree()
        await again.finish()
        if not refused:
            break
    assert nth > 5


async def test_writers_who_wait_hear_of_a_full_host_and_a_dropped_file_is_freed_later():
    rig = await Rig.start(MEDIUM, cache_bytes=1 << 20)
    free = await rig.figure("free_blocks")
    handle = await rig(fs.Stage(b"f"))
    fill_host(rig.device, 0)
    writes = [rig(fs.Write(b"", handle, None, bytes(1 << 20))) for _ in range(6)]
    results = await asyncio.gather(*writes, return_exceptions=True)
    assert results[-1].errno == errno.EROFS
    await rig(fs.Logout())
    await rig(fs.Login(1))
    rig.device.host_is_full = False
    await rig(fs.Sync())
    assert await rig.figure("free_blocks") == free
    await rig.finish()


async def test_an_older_bitmap_is_not_allowed_to_give_away_a_files_blocks():
    rig = await Rig.start(TWO_ZONES)
    number = rig.store.superblock.bitmap_block(0)
    older = rig.device.blocks[number]
    await rig.put(b"old", b"old" * 5000)
    await rig(fs.DropCaches())
    rig.device.poke(number, older)
    await rig.put(b"new", b"new" * 5000)
    await rig(fs.DropCaches())
    assert (await rig.get(b"old"), await rig.get(b"new")) == (b"old" * 5000, b"new" * 5000)
    await rig.service.close()
