import dataclasses
import errno
import zlib
from unittest import mock

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fsserver.format.superblock import State, Superblock
from fsserver.offline import fsck
from fsserver.storage.disk import Disk
from protocol import fs
from protocol.units import Geometry
from tests.fsserver.faulty import FaultyDevice
from tests.fsserver.rig import SMALL, TINY, TWO_ZONES, Rig, check, problems

TEBIBYTE = (1 << 21, 1024)


@pytest.mark.parametrize(
    "geometry", [(64, 8), (1024, 63), (100, 100), (1, 1300), (513, 1), (642, 64)]
)
async def test_any_geometry_formats_and_can_be_filled_to_its_last_block(geometry):
    rig = await Rig.start(geometry)
    await rig.put(b"f", b"")
    for size in (1 << 20, 1 << 15, 4096):
        with pytest.raises(OSError, match="no space"):
            while True:
                await rig(fs.Write(b"f", None, None, b"x" * size))
    assert (await rig(fs.Statfs())).available_blocks <= 2
    await rig.finish()


@given(st.integers(512, 1 << 35) | st.integers(512, 1 << 18))
def test_every_size_has_a_layout_that_decodes(sectors):
    superblock = Superblock.plan(Geometry(-(-sectors // 16), 16))
    assert Superblock.decode(superblock.encode(), 0) == superblock
    assert superblock.allocatable(superblock.groups - 1).stop == superblock.blocks


async def test_formatting_a_tebibyte_writes_under_a_mebibyte():
    rig = await Rig.start(TEBIBYTE)
    assert len(rig.device.blocks) < 256
    await rig.put(b"f", b"x")
    await rig.finish()


async def test_a_disk_that_is_too_small_is_refused_untouched():
    device = FaultyDevice((63, 8))
    with pytest.raises(OSError, match="256 KiB"):
        await Rig.start(device)
    assert not device.blocks


async def test_an_unknown_disk_is_left_alone_until_the_superuser_formats_it():
    device = FaultyDevice(TWO_ZONES, {1500: b"\1" * 4096})
    rig = await Rig.start(device)
    for request in (fs.List(b"/"), fs.Login(7), fs.Format(force=False)):
        with pytest.raises(OSError, match=r"not (hold )?PlatterFS"):
            await rig(request)
    assert await rig(fs.ReadSector(187, 32)) == b"\1" * 512
    assert list(device.blocks) == [1500]
    await rig(fs.Format(force=True))
    assert await rig(fs.Getcwd()) == b"/"
    await rig.finish()


async def test_a_file_system_made_over_ours_is_not_taken_for_a_damaged_one():
    rig = await Rig.start(TWO_ZONES)
    await rig.finish()
    for number in range(4):
        rig.device.poke(number, b"ext4" * 1024)
    before = dict(rig.device.blocks)
    assert not (await Rig.start(rig.device)).service.has_volume
    assert rig.device.blocks == before


async def test_formatting_ends_every_handle_and_working_directory(rig):
    seven = await rig.user(7)
    handle, info = await seven(fs.Open(b"f", None, fs.OpenFlag.CREATE | fs.OpenFlag.READ))
    with pytest.raises(OSError, match="holds files"):
        await rig(fs.Format(force=False))
    await rig(fs.Format(force=True))
    assert await rig.names(b"/") == []
    await rig.user(7)
    for at, expected in ((handle, errno.EBADF), (info.node, errno.ESTALE), (None, errno.ENOENT)):
        with pytest.raises(OSError) as caught:
            await seven(fs.Lookup(b"." if at is None else b"", at))
        assert caught.value.errno == expected


async def relabelled(**changes):
    rig = await Rig.start(TINY)
    await rig.finish()
    superblock = dataclasses.replace(rig.store.superblock, **changes)
    for number in (0, superblock.blocks):
        rig.device.poke(number, superblock.encode())
    return rig.device


async def assert_refused_untouched(device, cause):
    before = dict(device.blocks)
    for opening in (Rig.start, problems):
        with pytest.raises(OSError, match=cause):
            await opening(device)
    assert device.blocks == before


async def test_an_unknown_incompatible_feature_is_refused_by_name():
    await assert_refused_untouched(await relabelled(incompatible=b"holograms"), "feature holograms")


async def test_a_newer_format_is_refused_by_name():
    device = await relabelled()
    sector = device.blocks[0][:8] + b"\2" + device.blocks[0][9:508]
    device.poke(0, (sector + zlib.crc32(sector).to_bytes(4, "little")).ljust(4096, b"\0"))
    await assert_refused_untouched(device, "format version 2")


async def test_an_image_that_was_cut_short_is_refused():
    device = await relabelled()
    rig = await Rig.start(TWO_ZONES)
    await rig.finish()
    await assert_refused_untouched(FaultyDevice(device.geometry, rig.device.blocks), "330x64")


async def test_an_unknown_compatible_feature_is_kept():
    device = await relabelled(compatible=b"quotas", reserved=b"\0\1")
    label = device.blocks[0]
    device.flip(0, 300)
    rig = await Rig.start(device)
    await rig.put(b"f", b"x")
    await rig.finish()
    assert device.blocks[0] == label


@pytest.mark.parametrize("copy_too", [False, True])
async def test_a_disk_with_traces_of_a_volume_is_pointed_to_fsck_which_loses_nothing(copy_too):
    rig = await Rig.start(TWO_ZONES)
    await rig.put(b"kept", b"kept")
    await rig.finish()
    for number in [0, 1, 2] + [rig.store.superblock.blocks] * copy_too:
        rig.device.poke(number, bytes(4096))
    before = dict(rig.device.blocks)
    again = await Rig.start(rig.device)
    for request in (fs.List(b"/"), fs.Login(7), fs.Format(force=False)):
        with pytest.raises(OSError, match=r"run platterfs-fsck --repair$"):
            await again(request)
    assert rig.device.blocks == before
    await fsck.repair(Disk(rig.device), await check(rig.device))
    again = await Rig.start(rig.device)
    assert await again.tree() == {b"/kept": mock.ANY} and await again.get(b"kept") == b"kept"
    await again.finish()


@pytest.mark.parametrize("copy_too", [False, True])
@pytest.mark.parametrize("lost_write", ["ready", "the whole format"])
async def test_a_lost_write_to_block_0_costs_no_file(lost_write, copy_too):
    rig = await Rig.start(TWO_ZONES)
    earlier = rig.store.superblock
    await rig(fs.Format(force=True))
    await rig.put(b"kept", b"kept")
    await rig.finish()
    superblock = rig.store.superblock
    formatting = dataclasses.replace(superblock, state=State.FORMATTING)
    rig.device.poke(0, (formatting if lost_write == "ready" else earlier).encode())
    if copy_too:
        lost = superblock.blocks if lost_write == "ready" else superblock.marker_block(0)
        rig.device.poke(lost, bytes(4096))
    assert "block 0" in (await problems(rig.device))[0]
    again = await Rig.start(rig.device)
    assert await again.get(b"kept") == b"kept"
    await again.finish()


@pytest.mark.parametrize("unreadable", [False, True])
async def test_the_superblock_is_rebuilt_with_no_copy_marker_log_or_table(unreadable):
    rig = await Rig.start(SMALL)
    await rig.put(b"kept", b"kept")
    await rig.finish()
    superblock, device = rig.store.superblock, rig.device
    for number in (*range(superblock.bitmap_block(0)), superblock.blocks):
        device.poke(number, bytes(4096))
    device.bad_sectors = {0} if unreadable else set()
    with pytest.raises(OSError, match=r"run platterfs-fsck --repair$"):
        await (await Rig.start(device))(fs.List(b"/"))
    await fsck.repair(Disk(device), await check(device))
    again = await Rig.start(device)
    assert await again.get(b"kept") == b"kept"
    await again.finish()
