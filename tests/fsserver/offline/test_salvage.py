"""What a repair saves when several blocks are lost, or one is an older version of itself."""

import errno
import random
import stat

import pytest

from fsserver.format.inode import InodeBlock
from fsserver.offline import fsck
from fsserver.operations import paths
from fsserver.storage.disk import Disk
from fsserver.structures import contents as contents_of
from fsserver.structures import inodes
from protocol import fs
from tests.fsserver.crash.harness import outcomes
from tests.fsserver.faulty import ZEROS
from tests.fsserver.offline.volumes import (
    close,
    contents,
    fill,
    full_disk_loses_a_directory_root,
    inode_of,
    repaired,
    zero_sector,
)
from tests.fsserver.rig import SMALL, TINY, TWO_ZONES, Rig, check, problems

either_release = pytest.mark.parametrize("release_1", [False, True])


async def with_files(count, folder=b"", geometry=TWO_ZONES):
    rig = await Rig.start(geometry)
    if folder:
        await rig.mkdir(folder)
    for number in range(count):
        await rig.put(b"%s/f%04d" % (folder, number), b"file %d." % number * 5)
    return rig, await contents(rig)


async def push_past_the_first_block(rig):
    for number in range(29):
        await rig.put(b"/pad%d" % number, b"pad %d" % number)


@either_release
@pytest.mark.parametrize("keep_log", [False, True])
@pytest.mark.parametrize("folder", [b"", b"/d"])
async def test_a_lost_bitmap_and_first_inodes_cost_only_those_inodes(release_1, keep_log, folder):
    rig, before = await with_files(1000, folder)
    device, superblock = await close(rig, release_1=release_1, keep_log=keep_log)
    for number in (superblock.bitmap_block(0), superblock.bitmap_block(0) + 1):
        device.poke(number, ZEROS)
    _, rig = await repaired(device)
    after = await contents(rig)
    assert len(set(after.values())) == 1000 - (28 if folder else 29)
    names = {data: path[-5:] for path, data in before.items()}
    assert all(path.endswith(names[data]) for path, data in after.items())
    if keep_log or not folder:
        assert after.items() <= before.items()


@either_release
async def test_a_large_directory_on_a_full_disk_survives_its_root_node(release_1):
    await full_disk_loses_a_directory_root(TWO_ZONES, 3000, release_1=release_1)


@either_release
async def test_one_bad_sector_of_an_inode_block_costs_four_inodes(release_1):
    rig, before = await with_files(80)
    block = (await inode_of(rig, b"/f0040")).block
    device, _ = await close(rig, release_1=release_1)
    device.bad_sectors = {block * 8 + 3}
    report, rig = await repaired(device)
    tree = await rig.tree()
    saved = {path: node for path, node in tree.items() if path.startswith(b"/lost+found/")}
    assert len(saved) == 27 and len(await contents(rig)) == 76
    for path, node in saved.items():
        assert (node[0], node[1], node[4]) == (stat.S_IFREG | 0o600, 1, before[b"/" + path[-5:]])
    assert all(move.endswith("(suspect)") for move in report.moves)


@either_release
async def test_one_bad_sector_of_a_sliced_block_costs_only_its_files(release_1):
    rig, before = await with_files(31)
    block = (await inode_of(rig, b"/f0000")).start // 32
    device, _ = await close(rig, release_1=release_1)
    zero_sector(device, block, 2)
    _, rig = await repaired(device)
    after = await contents(rig)
    assert len(after) == 27 and set(after.values()) <= set(before.values())
    assert len(after.items() & before.items()) == (0 if release_1 else 27)


async def test_inodes_are_found_with_no_header_no_bitmap_and_no_directory():
    rig, before = await with_files(80, b"/d")
    block, leaf = (await inode_of(rig, b"/d/f0040")).block, (await inode_of(rig, b"/d")).start
    device, superblock = await close(rig)
    zero_sector(device, block, 0)
    for number in (leaf, superblock.bitmap_block(0)):
        device.poke(number, ZEROS)
    _, rig = await repaired(device)
    saved = set((await contents(rig)).values())
    assert len(saved) == 77 and saved <= set(before.values())


async def test_a_file_that_holds_an_image_is_not_taken_for_inodes():
    rig, _ = await with_files(40, b"/d")
    inner, _ = await with_files(40)
    image = b"".join(data for _, data in sorted((await close(inner))[0].blocks.items()))
    await rig.put(b"/d/image", image)
    before, leaf = await contents(rig), (await inode_of(rig, b"/d")).start
    device, superblock = await close(rig)
    for number in (leaf, superblock.bitmap_block(0)):
        device.poke(number, ZEROS)
    _, rig = await repaired(device)
    assert sorted((await contents(rig)).values()) == sorted(before.values())


async def test_another_blocks_inodes_never_take_the_names_of_those_they_replace():
    rig, before = await with_files(91)
    one, other = [(await inode_of(rig, path)).block for path in (b"/f0030", b"/f0070")]
    device, _ = await close(rig)
    device.poke(one, device.blocks[other])
    _, rig = await repaired(device)
    after = await contents(rig)
    assert len(after) == 60 and after.items() <= before.items()


async def test_deleted_files_do_not_come_back_when_a_bitmap_is_lost():
    rig, _ = await with_files(200)
    await rig(fs.DropCaches())
    for number in range(20, 200):
        await rig(fs.Unlink(b"/f%04d" % number))
    before = await rig.tree()
    device, superblock = await close(rig)
    assert sum(block.startswith(b"INOD") for block in device.blocks.values()) > 5
    for lost in (
        [superblock.bitmap_block(0)],
        [superblock.table_block(0), superblock.bitmap_block(0)],
    ):
        damaged = device.clone()
        for number in lost:
            damaged.poke(number, ZEROS)
        report, rig = await repaired(damaged)
        assert await rig.tree() == before and not report.losses


@pytest.mark.parametrize("count", [1, 2, 3])
async def test_older_bookkeeping_loses_no_file_even_if_inodes_went_back_with_it(count):
    rig = await Rig.start(TWO_ZONES)
    await push_past_the_first_block(rig)
    await rig(fs.DropCaches())
    old = dict(rig.device.blocks)
    await rig.mkdir(b"/new")
    for number in range(100):
        await rig.put(b"/new/%d" % number, b"%d." % number * 2000)
    before = await contents(rig)
    device, superblock = await close(rig)
    for number in range(superblock.table_block(0), superblock.table_block(0) + count):
        device.poke(number, old[number])
    _, rig = await repaired(device)
    after = await contents(rig)
    assert after == before if count < 3 else set(after.values()) == set(before.values())


async def test_an_older_leaf_leaves_no_file_under_a_name_that_was_anothers():
    rig = await Rig.start(SMALL)
    for folder in (b"/public", b"/private"):
        await rig.mkdir(folder)
        await rig.put(folder + b"/kept", folder)
    await rig.put(b"/public/notice", b"notice")
    leaf, slot = (await inode_of(rig, b"/public")).start, await inode_of(rig, b"/public/notice")
    await rig(fs.DropCaches())
    old = rig.device.blocks[leaf]
    await rig(fs.Unlink(b"/public/notice"))
    await rig.put(b"/private/secret", b"secret")
    assert (await inode_of(rig, b"/private/secret")).number == slot.number
    device, _ = await close(rig)
    device.poke(leaf, old)
    _, rig = await repaired(device)
    assert await rig.names(b"/public") == []
    assert await rig.get(b"/private/secret") == b"secret"
    assert b"/public" in (await contents(rig)).values()


@pytest.mark.parametrize("keep_log", [False, True])
async def test_a_lost_root_and_home_are_rebuilt_closed_and_the_home_works(keep_log):
    rig = await Rig.start(TWO_ZONES)
    seven = await rig.user(7)
    await push_past_the_first_block(rig)
    await seven.mkdir(b"notes")
    await seven.put(b"notes/today", b"today")
    await seven.put(b"diary", b"diary")
    device, superblock = await close(rig, keep_log=keep_log)
    device.poke(superblock.root_inode // 32, ZEROS)
    report, rig = await repaired(device)
    seven, eight = await rig.user(7), await rig.user(8)
    assert (await seven.get(b"diary"), await seven.get(b"notes/today")) == (b"diary", b"today")
    assert any("closes directories" in line and "/7" in line for line in report.advice)
    await rig(fs.Setattr(b"/", mode=0o755))
    with pytest.raises(PermissionError):
        await eight.get(b"/7/diary")


async def test_subdirectories_go_back_to_a_parent_that_has_lost_its_names():
    rig = await Rig.start(SMALL)
    seven = await rig.user(7)
    await seven.put(b"diary", b"diary")
    await rig.mkdir(b"/docs")
    await rig.put(b"/docs/a", b"a")
    leaf, docs = (await inode_of(rig, b"/")).start, (await inode_of(rig, b"/docs")).number
    device, _ = await close(rig)
    device.poke(leaf, ZEROS)
    _, rig = await repaired(device)
    assert await contents(rig) == {b"/7/diary": b"diary", b"/#%d/a" % docs: b"a"}


async def test_a_leaf_that_could_be_either_directorys_goes_into_neither():
    rig = await Rig.start(TWO_ZONES)
    await push_past_the_first_block(rig)
    for folder in (b"/a", b"/b"):
        await rig.mkdir(folder)
    block = (await inode_of(rig, b"/a")).block
    for number in range(29):
        await rig.put(b"/more%d" % number, b"")
    for folder in (b"/a", b"/b"):
        await rig.put(folder + b"/same", folder)
    device, _ = await close(rig, keep_log=False)
    device.poke(block, ZEROS)
    _, rig = await repaired(device)
    assert await rig.names(b"/a") == await rig.names(b"/b") == []
    found = await contents(rig)
    saved = sorted(data for path, data in found.items() if path.endswith(b"same"))
    assert saved == [b"/a", b"/b"]


@pytest.mark.parametrize("lost", ["record", "names"])
async def test_a_damaged_password_is_put_back_or_locks_its_account_and_says_so(lost):
    rig = await Rig.start(SMALL)
    await rig(fs.Passwd(b"hunter2", 7))
    device, _ = await close(rig)
    kind = b"SLIC" if lost == "record" else b"DIRN"
    device.poke(next(n for n, data in device.blocks.items() if data.startswith(kind)), ZEROS)
    report, rig = await repaired(device)
    with pytest.raises(OSError, match="has a password"):
        await rig.user(7)
    if lost == "names":
        await rig.user(7, b"hunter2")
    else:
        assert any("--reset-password 7" in line for line in report.advice)
        await rig(fs.Passwd(b"new", 7))
        await rig.user(7, b"new")
    await rig.finish()


async def test_one_repair_is_enough_for_a_password_that_has_a_name_but_no_link():
    rig = await Rig.start(SMALL)
    await rig(fs.Passwd(b"hunter2", 7))
    device, superblock = await close(rig)
    number, volume_id = superblock.passwords_inode // 32, superblock.volume_id
    block = InodeBlock.decode(device.blocks[number], volume_id, number)
    [record] = [inode for inode in block.inodes() if inode.uid == 7]
    block.edit(record.number % 32).links = 0
    device.poke(number, block.encode(volume_id, number))
    report, rig = await repaired(device)
    assert any("--reset-password 7" in line for line in report.advice)
    with pytest.raises(OSError, match="has a password"):
        await rig.user(7)
    await rig.finish()


async def too_full_to_repair():
    """Not even the reserve is free, and a damaged file needs a place in /lost+found."""
    rig = await Rig.start(TINY)
    for number in range(6):
        await rig.put(b"/f%d" % number, b"%d" % number * 4096)
    await rig.put(b"/filler", b"")
    await fill(rig)

    def take_the_reserve(txn):
        txn.may_use_reserve = True
        filler = inodes.edit(txn, paths.resolve(txn, rig.peer, b"/filler", None))
        contents_of.write(txn, filler, filler.size, bytes(4096))

    with pytest.raises(OSError, match="no space"):
        while True:
            await rig.store.run(take_the_reserve)
    block = (await inode_of(rig, b"/f0")).map.entries[0].block
    device, _ = await close(rig)
    device.flip(block, 0)
    return device


async def test_a_repair_that_cannot_fit_changes_nothing_and_says_how_to_get_the_files_out():
    device = await too_full_to_repair()
    before = dict(device.blocks)
    with pytest.raises(OSError, match="--extract DIR") as refusal:
        await fsck.repair(Disk(device), await check(device))
    assert refusal.value.errno == errno.ENOSPC and device.blocks == before


async def test_a_sector_that_stays_bad_stops_a_repair_before_it_locks_the_volume():
    rig, _ = await with_files(80)
    block = (await inode_of(rig, b"/f0040")).block
    device, _ = await close(rig)
    device.bad_sectors, device.bad_for_good = {block * 8 + 3}, True
    with pytest.raises(OSError, match="ddrescue"):
        await fsck.repair(Disk(device), await check(device))
    assert await (await Rig.start(device)).get(b"/f0000")


@either_release
async def test_a_repair_of_many_commits_can_be_cut_short_anywhere(release_1, monkeypatch):
    rig, before = await with_files(100, b"/d", SMALL)
    await rig.put(b"/d/large", b"x" * 9000)
    inode, large = await inode_of(rig, b"/d/f0040"), await inode_of(rig, b"/d/large")
    device, superblock = await close(rig, release_1=release_1)
    zero_sector(device, inode.block, 3)
    device.flip(large.map.entries[0].block, 0)
    device.poke(superblock.bitmap_block(0), ZEROS)
    monkeypatch.setattr(fsck, "_commits", lambda _, blocks: ({n: b} for n, b in blocks.items()))
    moments = []
    device.after_write = lambda: moments.append(device.clone(keep_unflushed=True))
    await fsck.repair(Disk(device), await check(device))
    device.after_write = None
    expected = set((await contents(await Rig.start(device))).values())
    assert len(expected) == 97 and len(moments) > 10
    chance = random.Random(1)
    for moment in moments:
        outcome = chance.choice(list(outcomes(moment, chance)))
        if (report := await check(outcome)).problems:
            await fsck.repair(Disk(outcome), report)
        assert await problems(outcome) == []
        after = await contents(await Rig.start(outcome))
        assert set(after.values()) == expected
        assert {p: d for p, d in after.items() if b"/#" not in p}.items() <= before.items()
