"""Checking and repairing a volume that has grown, or whose disk has."""

import random
from contextlib import suppress

import pytest

from fsserver.offline import fsck
from fsserver.service.state import Service
from fsserver.storage.disk import Disk
from fsserver.storage.store import Settings
from fsserver.storage.traces import NoSuperblock
from protocol import fs
from tests.fsserver.faulty import ZEROS, FaultyDevice
from tests.fsserver.rig import SMALL, TINY, TWO_ZONES, Rig, check, problems

MIB = 1 << 20
HISTORIES = {
    "tiny": (TINY, [MIB, 9 * MIB]),
    "again within its last zone": (SMALL, [3 * MIB + 400_000, 3 * MIB + 900_000]),
    "two zones": (TWO_ZONES, [13 * MIB, 40 * MIB]),
}


async def volume(geometry, sizes):
    """Its files reach into its last group. Returns the device, the superblock and the tree."""
    rig, chance = await Rig.start(geometry), random.Random(1)
    for size in sizes:
        await rig(fs.Grow(size))
    await rig(fs.Create(b"/filler"))
    while (room := (await rig(fs.Statfs())).available_blocks - 12) > 0:
        await rig(fs.Write(b"/filler", None, None, bytes(min(room, 256) * 4096)))
    await rig.put(b"/far", chance.randbytes(30_000))
    await rig(fs.Setattr(b"/filler", size=10_000))
    superblock, tree = rig.store.superblock, await rig.tree()
    await rig.finish()
    return rig.device, superblock, tree


async def repaired(device):
    report = await check(device)
    assert report.problems
    await fsck.repair(Disk(device), report)
    assert await problems(device) == []
    return await Rig.start(device)


@pytest.mark.parametrize("history", HISTORIES)
async def test_lost_superblocks_are_rebuilt_from_a_backup(history):
    whole, superblock, tree = await volume(*HISTORIES[history])
    backup = superblock.first_block(superblock.first_zones)
    start = range(superblock.bitmap_block(0) + 1)
    for lost in ([0], [0, backup], start):
        device = whole.clone()
        for number in (*lost, superblock.blocks):
            device.poke(number, ZEROS)
        with suppress(NoSuperblock):  # A server leaves it to fsck, in one way or the other.
            assert not (await Service.attach(device.clone(), Settings())).has_volume
        rig = await repaired(device)
        assert rig.store.superblock == superblock and await rig.tree() == tree


@pytest.mark.parametrize("history", HISTORIES)
async def test_no_earlier_block_0_is_believed_even_if_the_copy_is_lost_too(history):
    geometry, sizes = HISTORIES[history]
    device, earlier = FaultyDevice(geometry), set()
    device.after_write = lambda: earlier.add(device.blocks[0])
    _, superblock, tree = await volume(device, sizes)
    assert len(earlier) == 2 + 2 * len(sizes)  # Formatting, ready; then growing, grown.
    for first in earlier - {superblock.encode()}:
        damaged = device.clone()
        damaged.poke(0, first)
        assert await (await Rig.start(damaged.clone())).tree() == tree
        damaged.poke(superblock.blocks, ZEROS)
        assert not (await Service.attach(damaged.clone(), Settings())).has_volume
        assert await (await repaired(damaged)).tree() == tree


@pytest.mark.parametrize("sizes", [[], [13 * MIB]])
async def test_the_copy_is_found_on_a_disk_that_is_larger_than_its_volume(sizes):
    device, superblock, tree = await volume(TWO_ZONES, sizes)
    device = FaultyDevice((1000, 64), device.blocks)
    device.poke(0, ZEROS)
    rig = await repaired(device)
    assert rig.store.superblock.blocks >= superblock.blocks and await rig.tree() == tree


@pytest.mark.parametrize("geometry", [TINY, TWO_ZONES])
async def test_no_layout_is_guessed_from_a_disk_that_the_volume_was_not_made_on(geometry):
    device, superblock, _ = await volume(geometry, [])
    device = FaultyDevice((1000, 64), device.blocks)
    for number in (0, superblock.blocks):
        device.poke(number, ZEROS)
    with pytest.raises(OSError, match="not made on a disk of this size"):
        await check(device)


async def test_the_backups_of_a_volume_that_was_formatted_over_are_not_believed():
    device, _, _ = await volume(TINY, [4 * MIB])
    rig = await Rig.start(device)
    await rig(fs.Format(force=True))
    await rig.put(b"/new", b"new")
    await rig.finish()
    for number in (0, 2, rig.store.superblock.blocks):
        device.poke(number, ZEROS)
    assert await (await repaired(device)).names(b"/") == [b"new"]


@pytest.mark.parametrize("lost", [[], [0]])
async def test_a_grown_image_that_is_cut_short_is_refused_with_its_size(lost):
    device, superblock, _ = await volume(SMALL, [8 * MIB])
    device = FaultyDevice((200, 32), device.blocks)
    for number in lost:
        device.poke(number, ZEROS)
    with pytest.raises(OSError, match=f"cut short.* truncate -s {superblock.geometry.size_bytes} "):
        await check(device)


async def test_an_image_that_is_cut_to_its_old_size_in_mid_growth_is_served_or_refused():
    """For a moment only the log knows the new size."""
    rig, moments, served, refused = await Rig.start(TINY), [], 0, 0
    await rig.put(b"/f", b"f" * 50_000)
    await rig(fs.DropCaches())
    old = rig.device.geometry
    rig.device.after_write = lambda: moments.append(rig.device.clone())
    await rig(fs.Grow(MIB))
    rig.kill()
    for whole in moments:
        kept = {n: raw for n, raw in whole.blocks.items() if n < old.size_bytes // 4096}
        device = FaultyDevice(old, kept)
        try:
            again = await Rig.start(device)
            served += 1
        except OSError as error:
            assert f"truncate -s {whole.geometry.size_bytes} " in error.strerror
            with pytest.raises(OSError, match="cut short"):
                await check(device)
            again = await repaired(FaultyDevice(whole.geometry, device.blocks))
            refused += 1
        assert await again.get(b"/f") == b"f" * 50_000
        await again.finish()
    assert served and refused


async def test_a_repair_at_any_moment_of_a_growth_keeps_the_files():
    rig, moments = await Rig.start(TINY), []
    await rig(fs.Grow(400_000))
    await rig.put(b"/f", b"f" * 150_000)
    await rig(fs.DropCaches())
    rig.device.after_write = lambda: moments.append(rig.device.clone())
    await rig(fs.Grow(MIB))
    assert len(moments) > 10
    for device in moments:
        device.poke(rig.store.superblock.bitmap_block(0), ZEROS)
        again = await repaired(device)
        assert again.store.superblock.geometry == device.geometry
        assert await again.get(b"/f") == b"f" * 150_000
        await again.finish()


async def test_a_volume_ends_before_a_zone_whose_log_its_disk_has_no_room_for():
    device, superblock, tree = await volume(SMALL, [3 * MIB + 400_000])
    end = superblock.first_block(superblock.zones)
    rig = await Rig.start(FaultyDevice((end + 10, 8), device.blocks))
    await rig(fs.Grow())
    assert rig.store.superblock.blocks == end
    await rig.finish()
    assert (await check(rig.device)).notes == []
    rig.device.poke(0, ZEROS)
    again = await repaired(rig.device)
    assert again.store.superblock == rig.store.superblock and await again.tree() == tree
