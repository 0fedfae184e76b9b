"""Damage in every kind of block gives the right bytes or a named error, and fsck mends it."""

import asyncio
import errno
import random
import re
import stat
from contextlib import contextmanager
from unittest import mock

import pytest

from fsserver.format.block import SECTORS_PER_BLOCK
from fsserver.format.groups import Bitmap
from fsserver.offline import fsck
from fsserver.storage.disk import Disk
from protocol import fs
from tests.fsserver import specimen
from tests.fsserver.crash.harness import outcomes
from tests.fsserver.rig import SMALL, TINY, Rig, check, problems

KINDS = [b"Plat", b"MARK", b"GTAB", b"BMAP", b"INOD", b"SLIC", b"DIRN", b"FMAP", b"data"]


@pytest.fixture(scope="module")
def whole():
    """A closed specimen, its tree, and the blocks that it uses by kind."""

    async def make():
        rig = await specimen.build()
        tree, superblock = await rig.tree(), rig.store.superblock
        await rig.finish()
        place = superblock.bitmap_block(0)
        claimed = Bitmap.decode(rig.device.blocks[place], superblock.volume_id, place).used
        used = [n for n in claimed.search(1) if n > superblock.table_block(0)]
        fixed = [0, superblock.blocks]
        fixed += [at(z) for z in (0, 1) for at in (superblock.marker_block, superblock.table_block)]
        by_kind = {kind: [] for kind in KINDS}
        for number in used + fixed:
            by_kind.get(rig.device.blocks[number][:4], by_kind[b"data"]).append(number)
        return rig.device, tree, by_kind

    return asyncio.run(make())


def damaged_copies(whole, kind):
    device, _, by_kind = whole
    chance = random.Random(kind)
    numbers = by_kind[kind]
    for number in {numbers[0], numbers[-1], *chance.sample(numbers, min(len(numbers), 4))}:
        flipped, wiped = device.clone(), device.clone()
        flipped.flip(number, chance.randrange(512 * 8 if kind == b"Plat" else 4096 * 8))
        wiped.poke(number, chance.choice([bytes(4096), chance.randbytes(4096)]))
        yield from ((number, flipped), (number, wiped))


async def repair(device):
    report = await check(device)
    if report.problems:
        await fsck.repair(Disk(device), report)
    return report


def regular_files(tree):
    return {path: node[4] for path, node in tree.items() if stat.S_ISREG(node[0])}


@pytest.mark.parametrize("kind", KINDS)
async def test_damage_gives_right_bytes_or_an_error_that_names_the_block(whole, kind):
    files = regular_files(whole[1])
    for number, device in damaged_copies(whole, kind):
        rig = await Rig.start(device)
        holds_root = number == rig.store.superblock.root_inode // 32
        rig.peer.uid = 1
        failed = []
        for path, expected in files.items():
            try:
                assert await rig.get(path) == expected
            except OSError as error:
                assert error.errno == errno.EIO
                assert error.strerror.startswith(f"{path.decode()}: block {number} is damaged")
                failed.append(path)
        rig.kill()
        if kind in (b"Plat", b"MARK", b"GTAB", b"BMAP"):
            assert failed == []
        elif kind in (b"data", b"FMAP"):
            assert len(set(failed) - {b"/hard"}) <= 1
        elif kind == b"SLIC" or (kind == b"INOD" and not holds_root):
            assert len(failed) < len(files)


@pytest.mark.parametrize("kind", KINDS)
async def test_fsck_finds_damage_and_a_repair_leaves_only_whole_files_in_place(whole, kind):
    files = regular_files(whole[1])
    for number, device in damaged_copies(whole, kind):
        before = dict(device.blocks)
        found = await problems(device)
        assert device.blocks == before
        # A marker is written eight times over, so one flipped bit leaves seven.
        assert kind == b"MARK" or any(re.search(rf"block {number}\b", text) for text in found)

        report = await repair(device)
        assert await problems(device) == []
        rig = await Rig.start(device)
        after = regular_files(await rig.tree())
        in_place = {path: data for path, data in after.items() if b"/#" not in path}
        assert in_place.items() <= files.items()
        assert in_place == files or report.losses
        if kind in (b"Plat", b"MARK", b"GTAB", b"BMAP"):
            assert after == files and not report.losses
        if kind == b"DIRN":
            assert set(after.values()) == set(files.values())
        await rig.put(b"/new", b"n" * 50_000)
        await rig.finish()


@pytest.mark.parametrize("kind", [b"BMAP", b"DIRN", b"INOD", b"data"])
async def test_a_repair_can_be_cut_short_at_any_write_and_run_again(whole, kind):
    device = whole[0].clone()
    device.flip(whole[2][kind][-1], 999)
    moments = []
    device.after_write = lambda: moments.append(device.clone(keep_unflushed=True))
    await repair(device)
    device.after_write = None
    rig = await Rig.start(device)
    expected = regular_files(await rig.tree())
    rig.kill()
    chance = random.Random(kind)
    for moment in moments:
        outcome = chance.choice(list(outcomes(moment, chance)))
        await repair(outcome)
        rig = await Rig.start(outcome)
        found = regular_files(await rig.tree())
        assert sorted(found.values()) == sorted(expected.values())
        assert {path for path in found if b"/#" not in path} <= expected.keys()
        await rig.finish()


async def test_a_server_refuses_a_volume_whose_repair_was_cut_short(whole):
    device = whole[0].clone()
    device.flip(whole[2][b"BMAP"][0], 99)
    report = await check(device)
    device.fail_at(6, persistently=True)
    with pytest.raises(OSError, match="made to fail"):
        await fsck.repair(Disk(device), report)
    with pytest.raises(OSError, match="platterfs-fsck --repair"):
        await Rig.start(device.clone())


async def test_a_file_that_lost_bytes_is_saved_under_its_old_name_for_the_superuser_alone(whole):
    device = whole[0].clone()
    number = next(n for n in whole[2][b"data"] if device.blocks[n].startswith(b"tall 0 "))
    device.flip(number, 0)
    report = await repair(device)
    assert report.losses == ["part of /docs/tall"]
    rig = await Rig.start(device)
    (name,) = await rig.names(b"/lost+found")
    assert re.fullmatch(rb"#\d+-tall", name)
    assert (await rig.get(b"/lost+found/" + name))[1:] == whole[1][b"/docs/tall"][4][1:]
    with pytest.raises(PermissionError):
        await (await rig.user(7)).names(b"/lost+found")
    await rig.finish()


@pytest.mark.parametrize("bit", [70, 300 * 8])
async def test_a_damaged_commit_is_never_skipped_in_silence(bit):
    rig = await Rig.start(SMALL)
    for name in (b"one", b"two", b"three"):
        await rig.put(name, name)
        await rig(fs.Sync())
    rig.kill()
    log = range(rig.store.superblock.log_start(0), rig.store.superblock.table_block(0))
    starts = [n for n in log if rig.device.blocks.get(n, b"").startswith(b"LOGR")]
    device = rig.device.clone()
    device.flip(starts[1], bit)
    with pytest.raises(OSError, match=r"commit 1 in the log is damaged.*--repair"):
        await Rig.start(device)
    assert "the last 2 commits" in (await repair(device)).losses[0]
    rig = await Rig.start(device)
    assert await rig.names(b"/") == [b"one"]
    await rig.finish()


async def test_the_log_is_replayed_even_if_its_marker_is_gone():
    rig = await Rig.start(SMALL)
    await rig.put(b"kept", b"kept")
    await rig(fs.Sync())
    rig.kill()
    rig.device.poke(rig.store.superblock.marker_block(0), bytes(4096))
    rig = await Rig.start(rig.device)
    assert await rig.get(b"kept") == b"kept"
    await rig.finish()


async def test_a_block_in_the_wrong_place_or_from_another_volume_is_damage(whole):
    first, second = whole[2][b"SLIC"][:2]
    other = await specimen.build()
    await other.finish()
    for stray in (whole[0].blocks[second], other.device.blocks[first]):
        device = whole[0].clone()
        device.poke(first, stray)
        assert f"block {first} is damaged (wrong checksum)" in (await problems(device))[0]


async def test_with_both_superblocks_damaged_the_disk_is_left_alone():
    rig = await Rig.start(TINY)
    await rig.finish()
    for number in (0, rig.store.superblock.blocks):
        rig.device.flip(number, 400)
    before = dict(rig.device.blocks)
    with pytest.raises(OSError, match="platterfs-fsck --repair"):
        await (await Rig.start(rig.device))(fs.List(b"/"))
    assert rig.device.blocks == before


@contextmanager
def unreadable(device, block):
    read = device.read

    async def read_around_a_bad_sector(spans):
        if any(first <= block * SECTORS_PER_BLOCK < first + count for first, count in spans):
            raise OSError(errno.EIO, "bad sector")
        return await read(spans)

    with mock.patch.object(device, "read", read_around_a_bad_sector):
        yield


async def test_an_unreadable_sector_fails_only_the_file_that_it_holds(rig):
    for index in range(12):
        await rig.put(b"%d" % index, bytes([index + 1]) * 8192)
    for _ in range(6):  # Scattered enough that each try at it would read its region whole.
        for name in (b"0", b"1"):
            await rig(fs.Write(name, None, None, (await rig.get(name))[:4096]))
    await rig.cold()
    bad = next(n for n, data in rig.device.blocks.items() if data == b"\x0c" * 4096)
    with unreadable(rig.device, bad):
        for index in range(11):
            assert set(await rig.get(b"%d" % index)) == {index + 1}
        with pytest.raises(OSError, match="11: bad sector"):
            await rig.get(b"11")


async def test_a_listing_over_an_unreadable_inode_block_ends_in_an_error(rig):
    made = [await rig(fs.Create(b"%d" % index)) for index in range(400)]
    await rig.cold()
    with unreadable(rig.device, made[200].inode // 32), pytest.raises(OSError, match="bad sector"):
        await rig(fs.List(b"/", stat=True))


async def test_a_damaged_sliced_block_stops_neither_removal_nor_new_files(rig):
    await rig.put(b"victim", b"victim")
    await rig.cold()
    rig.device.flip(max(n for n, data in rig.device.blocks.items() if data[:4] == b"SLIC"), 2000)
    for name in (b"one", b"two"):
        await rig.put(name, name)
    await rig(fs.Unlink(b"victim"))
    assert await rig.names(b"/") == [b"one", b"two"]
    assert await rig.figure("sliced_blocks") == 2
    await rig(fs.DropCaches())
    mended = rig.device.clone()
    await repair(mended)
    assert await problems(mended) == []
    rig.device.flip(min(n for n, data in rig.device.blocks.items() if data[:4] == b"SLIC"), 2000)
    rig.store.cache.clear()


async def test_files_below_a_damaged_directory_root_stay_where_they_were(whole):
    device = whole[0].clone()
    device.flip(max(whole[2][b"DIRN"], key=lambda number: device.blocks[number][8]), 200)
    assert (await repair(device)).losses == []
    rig = await Rig.start(device)
    assert await rig.tree() == whole[1]
    await rig.finish()
