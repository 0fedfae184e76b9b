import asyncio
import errno
import random

import pytest

from fsserver.devices.device import Layered
from fsserver.format import growth
from fsserver.format.log import commit_capacity
from fsserver.format.superblock import MAX_ZONES, Superblock
from fsserver.jobs.defrag import defragment
from fsserver.jobs.sweep import table_of
from fsserver.views.places import fixed_blocks
from protocol import fs, views
from protocol.snapshots import DeleteSnapshot, Rollback, TakeSnapshot
from protocol.units import Geometry
from tests.fsserver.crash.growing import fill
from tests.fsserver.crash.harness import Run
from tests.fsserver.faulty import FaultyDevice
from tests.fsserver.rig import SMALL, TINY, TWO_ZONES, Rig, check
from tests.fsserver.views.asking import run_job

MIB = 1 << 20


def grown(superblock, size_bytes):
    return growth.grown(superblock, growth.disk_for(superblock, superblock.geometry, size_bytes))


def places(superblock, zones):
    return [(superblock.marker_block(zone), superblock.table_block(zone)) for zone in range(zones)]


@pytest.mark.parametrize("seed", range(12))
def test_growing_moves_nothing_and_every_block_has_one_use(seed):
    chance = random.Random(seed)
    sectors = chance.choice([1, 7, 8, 63, 1024])
    old = Superblock.plan(Geometry(int(2 ** chance.uniform(9.1, 17)) // sectors + 1, sectors))
    for _ in range(8):
        wanted = int(old.geometry.size_bytes * chance.choice([1.001, 1.05, 1.3, 3])) + 1
        new = grown(old, wanted)
        assert Superblock.decode(new.encode(), 0) == new
        assert (
            new.geometry.size_bytes >= wanted and new.blocks == new.geometry.size_bytes // 4096 - 1
        )
        assert places(new, old.zones) == places(old, old.zones)
        assert all(
            new.bitmap_block(group) == old.bitmap_block(group) for group in range(old.groups)
        )
        old = new
    at = 0
    for zone in range(new.zones):
        for index, group in enumerate(new.groups_of(zone)):
            assert new.entry_of(group) == (zone, index) and new.zone_of(at) == zone
            for _, first, count in fixed_blocks(new, group):
                assert first == at
                at += count
            assert new.allocatable(group).start == at
            at = new.allocatable(group).stop
    assert at == new.blocks


@pytest.mark.parametrize(("geometry", "most_zones"), [(TINY, 40), (SMALL, 40), ((4096, 1024), 200)])
def test_a_thousand_times_the_size_takes_few_zones_and_a_log_for_every_bitmap(geometry, most_zones):
    old = Superblock.plan(Geometry(*geometry))
    new = grown(old, 1000 * old.geometry.size_bytes)
    assert new.zones <= most_zones
    logs = [new.log_size(zone) for zone in range(new.zones)]
    assert logs == sorted(logs) and sum(logs) < new.blocks // 8
    assert commit_capacity(logs[-1]) >= min(new.groups + new.zones, 1000)


def test_growth_ends_at_the_limit_on_zones_or_at_16_tib():
    tiny, usual = (Superblock.plan(Geometry(*geometry)) for geometry in (TINY, (4096, 1024)))
    largest = growth.grown(tiny, Geometry(1 << 25, 1024))
    assert Superblock.decode(largest.encode(), 0).zones == MAX_ZONES
    assert growth.largest_bytes(tiny) > 400 << 30 and growth.largest_bytes(usual) == 16 << 40
    assert grown(usual, 16 << 40).blocks == (1 << 32) - 1


async def test_a_full_volume_grows_and_its_handles_and_logins_carry_on():
    run = await Run("full").start(TINY, cache_blocks=1)
    rig, seven = run.rig, await run.rig.user(7)
    await seven.put(b"f", b"start")
    handle = (await seven(fs.Open(b"f", None, 3)))[0]
    await fill(run)
    with pytest.raises(OSError, match="no space"):
        await seven(fs.Write(b"", handle, None, b"x" * 100_000))
    assert await rig(fs.Grow(MIB)) >= MIB
    await seven(fs.Write(b"", handle, None, b"x" * 100_000))
    assert await seven.get(b"f") == b"start" + b"x" * 100_000
    assert (await rig(fs.Statfs())).total_blocks == rig.device.geometry.size_bytes // 4096
    await rig.finish()


async def test_the_smallest_volume_at_a_thousand_times_its_size_takes_the_largest_changes():
    rig = await Rig.start(TINY)
    await rig(fs.Grow(256 * MIB))
    empty = (await rig(fs.Statfs())).free_blocks
    for name in (b"a", b"b"):
        await rig(fs.Create(name))
    for _ in range(260):  # Each block of `a` lies in another group.
        await rig(fs.Write(b"a", None, None, b"a" * 4096))
        await rig(fs.Write(b"b", None, None, bytes(64 * 4096)))
    await rig(fs.Sync())
    data = random.Random(1).randbytes(4 * MIB)
    await rig(fs.Write(b"a", None, 0, data))
    await rig(fs.DeleteRange(b"b", None, 5000, 60 * MIB))
    await defragment(rig.store)
    assert await rig.get(b"a") == data
    for name in (b"a", b"b"):
        await rig(fs.Unlink(name))
    assert (await rig(fs.Statfs())).free_blocks == empty
    await rig.finish()


async def test_clients_write_and_look_while_the_volume_grows_by_many_small_steps():
    rig, written = await Rig.start(TINY, cache_blocks=1), {}
    steps = [300_000 + 61_000 * step for step in range(1, 50)]

    async def write(name):
        chance = random.Random(name)
        while steps:
            data = chance.randbytes(chance.choice([10, 5000, 20_000]))
            await rig.put(name, data)
            written[name] = data
            await asyncio.sleep(0)

    async def look(request):
        while steps:
            await rig(request)
            await asyncio.sleep(0)

    async def scrub():
        while steps:
            found = await run_job(rig, views.Scrub)
            assert (found["structures"], found["files"]) == ([], [])

    async def defrag():
        while steps:
            await defragment(rig.store)
            await asyncio.sleep(0)

    async def grow():
        while steps:
            await rig(fs.Grow(max(steps.pop(0), rig.device.geometry.size_bytes + 1)))

    lookers = [look(views.Map()), look(fs.Stats()), look(fs.Sync()), scrub(), defrag()]
    await asyncio.gather(write(b"a"), write(b"b"), *lookers, grow())
    assert not rig.store.lost_groups and rig.store.superblock.zones > 8
    assert {name: await rig.get(name) for name in (b"a", b"b")} == written
    await rig.finish()


@pytest.mark.parametrize(
    ("size", "number", "cause"),
    [(0, errno.EINVAL, "cannot shrink"), (MIB - 16384, errno.EINVAL, "cannot shrink"),
     (17 << 40, errno.EFBIG, "at most"), (None, errno.ENOSPC, "gained nothing")],
)  # fmt: skip
async def test_a_refusal_leaves_a_volume_that_has_used_no_feature(size, number, cause):
    rig = await Rig.start(SMALL)
    before = dict(rig.device.blocks)
    with pytest.raises(OSError, match=cause) as refused:
        await rig(fs.Grow(size))
    assert refused.value.errno == number
    assert await rig(fs.Grow(MIB)) == MIB
    assert rig.device.blocks == before and rig.device.geometry == SMALL


@pytest.mark.parametrize("size", [MIB + 20_000, 2 * MIB, 4 * MIB])
async def test_asking_again_for_a_size_that_was_rounded_up_is_not_shrinking(size):
    rig = await Rig.start(SMALL)
    assert await rig(fs.Grow(size)) == await rig(fs.Grow(size)) >= size
    with pytest.raises(OSError, match="cannot shrink"):
        await rig(fs.Grow(MIB))


async def test_a_volume_takes_up_a_disk_that_was_enlarged_only_when_asked():
    rig = await Rig.start(TWO_ZONES)
    await rig.finish()
    rig = await Rig.start(FaultyDevice((331, 64), rig.device.blocks))
    with pytest.raises(OSError, match="too little: enlarge it to"):
        await rig(fs.Grow())
    await rig.finish()
    rig = await Rig.start(FaultyDevice((700, 64), rig.device.blocks))
    assert rig.store.superblock.geometry == TWO_ZONES
    assert "larger than its volume" in (await check(rig.device)).notes[0]
    assert await rig(fs.Grow()) == 700 * 64 * 512
    await rig.finish()
    assert (await check(rig.device)).notes == []


async def test_a_volume_whose_last_bitmap_is_damaged_is_left_as_it_is():
    rig = await Rig.start(TINY)
    await rig(fs.DropCaches())
    rig.device.flip(rig.store.superblock.bitmap_block(0), 99)
    with pytest.raises(OSError, match="damaged"):
        await rig(fs.Grow(MIB))
    assert rig.device.geometry == TINY and not rig.store.superblock.features


async def test_a_view_that_starts_to_watch_the_disk_in_mid_growth_sees_its_new_size():
    rig = await Rig.start(TINY)

    def watch(kind):
        if kind == "grow":
            rig.service.disk.device = Layered(rig.service.disk.device)

    rig.device.before_request = watch
    assert await rig(fs.Grow(4 * MIB)) == rig.device.geometry.size_bytes
    assert await rig(fs.GetGeometry()) == rig.device.geometry


async def test_formatting_a_grown_disk_gives_an_ordinary_volume_of_its_size():
    rig = await Rig.start(TINY)
    await rig(fs.Grow(8 * MIB))
    await rig(fs.Format(force=True))
    assert (rig.store.superblock.features, rig.store.superblock.zones) == ([], 1)
    await rig(fs.Grow(20 * MIB))
    await rig.put(b"f", bytes(4 * MIB))
    await rig.finish()


@pytest.mark.parametrize("restart", [False, True])
async def test_a_rollback_to_before_a_growth_keeps_the_new_size(restart):
    rig = await Rig.start(TINY, cache_blocks=1)
    await rig(fs.Grow(480_000))  # Its last group is short, and the file reaches into it.
    await rig.put(b"/old", random.Random(1).randbytes(170_000))
    before = await rig.tree()
    await rig(TakeSnapshot(b"small"))
    await rig(fs.Write(b"/old", None, 160_000, b"changed"))
    await rig(fs.Grow(4 * MIB))
    free = (await rig(fs.Statfs())).free_blocks
    await rig.put(b"/new", bytes(2 * MIB))
    await rig(fs.Unlink(b"/old"))
    assert await rig.get(b"/.snapshots/small/old") == before[b"/old"][4]
    if restart:
        await rig(fs.Sync())
        rig.kill()
        rig = await Rig.start(rig.device.after_cut([]))
    await rig(Rollback(b"small"))
    assert await rig.tree() == before and (await rig(fs.Statfs())).free_blocks >= free
    await rig.put(b"/again", bytes(2 * MIB))
    await rig(DeleteSnapshot(b"small"))
    await rig.finish()


async def test_the_second_table_of_a_volume_that_had_one_learns_where_the_snapshots_are():
    rig = await Rig.start(TINY)
    await rig(TakeSnapshot(b"small"))
    await rig(fs.Grow(MIB))
    await rig.service.close()
    store = (await Rig.start(rig.device)).store
    assert table_of(store, 1).snapshot_root == table_of(store, 0).snapshot_root > 0
