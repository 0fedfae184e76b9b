"""What the model cannot judge of snapshots: their cost, their sessions, and a full disk."""

import asyncio
import errno
import random
import stat

import pytest

from fsserver.service.schedule import Schedule
from fsserver.structures import inodes
from protocol import fs
from protocol.snapshots import (
    MAX_SNAPSHOTS,
    DeleteSnapshot,
    ListSnapshots,
    Rollback,
    TakeSnapshot,
)
from tests.fsserver.operations.test_access import refusal
from tests.fsserver.rig import SMALL, TWO_ZONES, Rig


async def names(rig):
    return [name for name, *_ in await rig(ListSnapshots())]


async def fill(rig):
    for size in (1 << 20, 40_000, 4096, 1):
        with pytest.raises(OSError, match="no space left"):
            for number in range(10_000):
                await rig.put(b"/fill%d.%d" % (size, number), bytes(size))


@pytest.mark.parametrize("files", [10, 3000])
async def test_taking_one_reads_and_writes_only_a_few_blocks(rig, files):
    for number in range(files):
        await rig.put(b"/%d" % number, b"x" * 200)
    for name in (b"first", b"second"):
        await rig.cold()
        await rig(TakeSnapshot(name))
        figures = await rig(fs.Stats())
        assert 0 < figures["sectors_written"] * 512 <= 32 << 10
        assert figures["sectors_read"] * 512 <= 16 << 10


async def test_a_small_insert_into_a_large_file_holds_a_few_blocks_more(rig):
    await rig.put(b"/f", b"")
    for _ in range(20):
        await rig(fs.Write(b"/f", None, None, b"0123456789abcdef" * (1 << 18)))
    before = await rig.figure("used_blocks")
    await rig(TakeSnapshot(b"s"))
    await rig(fs.Insert(b"/f", None, 50_000_001, b"NEW"))
    assert (await rig.figure("used_blocks") - before) * 4096 <= 64 << 10
    assert await rig(fs.Read(b"/f", None, 50_000_000, 6)) == b"0NEW12"
    assert await rig(fs.Read(b"/.snapshots/s/f", None, 50_000_000, 6)) == b"012345"


async def test_removing_everything_takes_no_second_copy_of_it(rig):
    for number in range(600):
        await rig.put(b"/%d" % number, b"x" * 900)
    before = await rig.figure("used_blocks")
    await rig(TakeSnapshot(b"s"))
    for number in random.Random(1).sample(range(600), 600):
        await rig(fs.Unlink(b"/%d" % number))
    assert await rig.figure("used_blocks") - before <= 6
    assert len(await rig.tree(b"/.snapshots/s")) == 600


@pytest.mark.parametrize("cache_blocks", [1, None])
async def test_on_a_full_disk_every_file_can_be_removed_in_the_worst_order(cache_blocks):
    """The first removals each touch another block of inodes, of slices and of names."""
    rig = await Rig.start((128, 64), cache_blocks=cache_blocks)
    empty = await rig.figure("used_blocks")
    paths = [b"/%040d" % number for number in range(1500)]
    for path in paths:
        await rig.put(path, path * 20)
    await rig(TakeSnapshot(b"s"))
    await fill(rig)
    for path in [path for start in range(31) for path in paths[start::31]]:
        await rig(fs.Unlink(path))
    assert rig.store.freeing.postponed
    assert await rig.get(b"/.snapshots/s" + paths[7]) == paths[7] * 20
    await rig(DeleteSnapshot(b"s"))
    for name in await rig.names(b"/"):
        await rig(fs.Unlink(b"/" + name))
    assert await rig.figure("used_blocks") == empty
    await rig.finish()


async def test_using_a_new_zone_takes_nothing_from_the_reserve():
    rig = await Rig.start(SMALL)
    await rig.mkdir(b"/d")
    await rig.put(b"/d/old", b"")
    await rig(TakeSnapshot(b"s"))
    await rig(fs.Grow(8 << 20))
    await rig.put(b"/large", bytes(2 << 20))
    before = rig.store.snapshots.root.exposed
    table = rig.store.superblock.table_block(1)
    await rig.run(lambda txn: inodes.create(txn, table, stat.S_IFREG, 1, 1))
    assert rig.store.snapshots.root.exposed == before > 0


async def test_a_writer_waits_for_the_space_of_a_deleted_snapshot():
    rig = await Rig.start(SMALL)
    await rig.put(b"/f", bytes(600_000))
    await rig(TakeSnapshot(b"s"))
    await rig(fs.Unlink(b"/f"))
    with pytest.raises(OSError, match="deleting snapshots"):
        await rig.put(b"/g", bytes(600_000))
    await rig(DeleteSnapshot(b"s"))
    await rig.put(b"/g", bytes(600_000))
    await rig.finish()


async def test_a_refused_first_snapshot_leaves_the_volume_without_the_feature():
    rig = await Rig.start(SMALL)
    for name, number in [(b"", errno.EINVAL), (b"a/b", errno.EINVAL), (b"..", errno.EINVAL)]:
        assert await refusal(rig, TakeSnapshot(name)) == number
    assert await refusal(rig, TakeSnapshot(b"n" * 129)) == errno.ENAMETOOLONG
    with pytest.raises(OSError, match="no space"):
        for number in range(10_000):
            await rig(fs.Create(b"/%d" % number))
    assert await refusal(rig, TakeSnapshot(b"s")) == errno.ENOSPC
    assert rig.store.superblock.features == []
    assert await refusal(rig, fs.List(b"/.snapshots")) == errno.ENOENT
    await rig.finish()


async def test_there_is_a_limit_to_their_number(rig):
    for number in range(MAX_SNAPSHOTS):
        await rig(TakeSnapshot(b"%d" % number))
    assert await refusal(rig, TakeSnapshot(b"one more")) == errno.EMLINK
    assert len(await rig.names(b"/.snapshots")) == MAX_SNAPSHOTS
    await rig(Rollback(b"1", force=True))
    assert await names(rig) == [b"0", b"1"]


async def test_each_snapshot_is_of_one_moment_while_others_write():
    rig = await Rig.start(TWO_ZONES, cache_blocks=2)

    async def count_up(path):
        """At every moment `a` is ahead of `b` by one at most."""
        user = await rig.user(1)
        await user.mkdir(path)
        for count in range(60):
            for name in (b"/a", b"/b"):
                await user.put(path + name, b"%05d" % count * 1000)
                await asyncio.sleep(0)

    writers = asyncio.gather(*(count_up(b"/w%d" % number) for number in range(3)))
    taken = []
    while not writers.done():
        taken.append(b"s%d" % len(taken))
        await rig(TakeSnapshot(taken[-1]))
        if len(taken) % 3 == 0:
            await rig(DeleteSnapshot(taken[-2]))
    await writers
    counts = set()
    for name in await names(rig):
        tree = await rig.tree(b"/.snapshots/" + name)
        for path in [path for path in tree if path.endswith(b"/b")]:
            a, b = (int(tree[path[:-1] + end][4][:5]) for end in (b"a", b"b"))
            assert a - b in (0, 1)
            counts.add(a)
    assert len(counts) > 5
    await rig.finish()


async def test_a_real_entry_called_snapshots_wins(rig):
    await rig(TakeSnapshot(b"s"))
    assert await rig.names(b"/") == []
    assert await refusal(rig, fs.Rmdir(b"/.snapshots")) == errno.EROFS
    assert await refusal(rig, fs.Create(b"/.snapshots/t")) == errno.EROFS
    await rig.mkdir(b"/.snapshots")
    await rig.put(b"/.snapshots/s", b"real")
    assert await rig.get(b"/.snapshots/s") == b"real"
    await rig(fs.Rename(b"/.snapshots", None, b"/moved"))
    assert stat.S_ISDIR((await rig(fs.Lookup(b"/.snapshots/s"))).mode)


async def test_what_leads_into_a_deleted_snapshot_finds_no_later_one(rig):
    await rig.mkdir(b"/d")
    await rig.put(b"/d/f", b"first")
    await rig(fs.Create(b"/way", None, stat.S_IFLNK, None, b".snapshots/s/d"))
    await rig(TakeSnapshot(b"s"))
    handle, past = await rig(fs.Open(b"/.snapshots/s/d/f"))
    assert past.inode != (await rig(fs.Lookup(b"/d/f"))).inode
    await rig(fs.Chdir(b"/way"))
    assert await rig(fs.Getcwd()) == b"/.snapshots/s/d"
    await rig(DeleteSnapshot(b"s"))
    assert await rig.figure("snapshot_blocks") == 0  # The open file holds nothing back.
    await rig(TakeSnapshot(b"s"))
    for at in (handle, past.node):
        assert await refusal(rig, fs.Read(b"", at, 0, 9)) == errno.ESTALE
    assert await refusal(rig, fs.Read(b"f", None, 0, 9)) == errno.ENOENT
    await rig(fs.Close(handle))


async def test_a_rollback_keeps_logins_and_makes_handles_and_nodes_stale(rig):
    seven, other = await rig.user(7), await rig.user(1)
    await seven.put(b"f", b"old")
    staged = await seven(fs.Stage(b"half"))
    await seven(fs.Write(b"", staged, 0, bytes(50_000)))
    await rig(TakeSnapshot(b"s"))
    await seven.put(b"f", b"new")
    handle, known = await seven(fs.Open(b"f", None, 3))
    await rig.mkdir(b"/7/later")
    for user in (rig, other):
        await user(fs.Chdir(b"/7/later"))
    await rig(Rollback(b"s"))
    for at in (handle, staged, known.node):
        assert await refusal(seven, fs.Write(b"", at, 0, b"x")) == errno.ESTALE
    await seven(fs.Close(handle))
    assert (await seven(fs.Whoami()), await seven.get(b"f")) == (7, b"old")
    assert await rig(fs.Getcwd()) == b"/7"
    assert await refusal(other, fs.Create(b"x")) == errno.ENOENT
    assert await rig.figure("inodes") == 4  # The half-built file did not come back.


async def test_a_rollback_to_a_damaged_copy_is_refused_and_changes_nothing():
    rig = await Rig.start(SMALL)
    await rig.put(b"/f", b"old")
    await rig(TakeSnapshot(b"s"))
    await rig.put(b"/f", b"new")
    await rig.cold()
    (place,) = [n for n, raw in rig.device.blocks.items() if raw.startswith(b"slic")]
    rig.device.flip(place, 9000)
    with pytest.raises(OSError, match=f"block {place} is damaged"):
        await rig(Rollback(b"s"))
    assert await rig.get(b"/f") == b"new"
    await rig(DeleteSnapshot(b"s"))
    await rig.finish()


async def test_format_erases_snapshots_and_asks_first(rig):
    await rig(TakeSnapshot(b"s"))
    assert await refusal(rig, fs.Format()) == errno.ENOTEMPTY
    await rig(fs.Format(force=True))
    assert (await names(rig), rig.store.superblock.features) == ([], [])


async def test_the_schedule_skips_quiet_turns_and_retires_only_its_own(rig, monkeypatch):
    turns = iter(range(99))
    monkeypatch.setattr("time.strftime", lambda *_: f"auto-{next(turns)}")
    schedule = Schedule(rig.service, 3600, 2)
    await rig(TakeSnapshot(b"auto-mine"))
    await schedule.take_turn()
    for number in range(3):
        await rig.put(b"/f", b"%d" % number)
        await schedule.take_turn()
        await rig.get(b"/f")
        await rig.cold()
        await schedule.take_turn()
    assert await names(rig) == [b"auto-mine", b"auto-1", b"auto-2"]
    await rig(DeleteSnapshot(b"auto-2"))
    await schedule.take_turn()
    assert await rig.get(b"/.snapshots/auto-3/f") == b"2"
