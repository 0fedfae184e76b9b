"""Requests, cylinders and bytes: the costs that do not depend on timing."""

import random

import pytest

from fsserver.devices.memory import MemoryDisk
from fsserver.jobs.defrag import defragment
from fsserver.storage import committer
from fsserver.storage.disk import Disk
from fsserver.structures import groups
from protocol import fs, views
from tests.fsserver.rig import Rig, count_pieces

GIBIBYTE = (2048, 1024)


@pytest.fixture(autouse=True)
def _commit_only_when_asked(monkeypatch):
    monkeypatch.setattr(committer, "COMMIT_DELAY_S", 3600)


@pytest.fixture
async def rig():
    started = await Rig.start(GIBIBYTE)
    yield started
    await started.finish()


async def cost(rig, work):
    """From a cold cache, until everything is home."""
    await rig.cold()
    await work
    await rig(fs.DropCaches())
    return await rig(fs.Stats())


async def create_in_turn(rig, top=b""):
    for index in range(1000):
        if index < 25:
            await rig.mkdir(b"%s/d%d" % (top, index))
        await rig.put(b"%s/d%d/%d" % (top, index % 25, index), b"x" * (100 + index * 997 % 7200))


async def by_directory(rig, top=b"", *, read):
    for index in range(25):
        entries, _ = await rig(fs.List(b"%s/d%d" % (top, index), stat=True))
        for *_, info in entries if read else ():
            await rig(fs.Read(b"", info.node, 0, 8192))


async def stream_in(rig, path, mebibytes):
    await rig.put(path, b"")
    for _ in range(mebibytes):
        await rig(fs.Write(path, None, None, bytes(1 << 20)))


async def stream_out(rig, path, mebibytes):
    for index in range(mebibytes):
        await rig(fs.Read(path, None, index << 20, 1 << 20))


async def test_small_files_are_written_listed_and_read_in_a_few_sweeps(rig):
    created = await cost(rig, create_in_turn(rig))
    walked = await cost(rig, by_directory(rig, read=False))
    read = await cost(rig, by_directory(rig, read=True))
    assert created["seek_distance"] <= 45 and created["disk_requests"] <= 15
    assert walked["seek_distance"] <= 55 and walked["disk_requests"] <= 35
    assert read["seek_distance"] <= 50 and read["disk_requests"] <= 35


async def test_a_stream_crosses_its_cylinders_about_once_and_is_written_once(rig):
    written = await cost(rig, stream_in(rig, b"f", 100))
    read = await cost(rig, stream_out(rig, b"f", 100))
    assert written["sectors_written"] * 512 <= 1.01 * (100 << 20)
    assert written["seek_distance"] <= 1100
    assert read["sectors_read"] * 512 <= 1.03 * (100 << 20)
    assert read["seek_distance"] <= 270 and read["disk_requests"] <= 35


async def test_a_sync_costs_one_write_and_one_flush_beside_the_work_wherever_that_is(rig):
    await stream_in(rig, b"filler", 130)
    await rig.mkdir(b"far")
    await rig.cold()
    await rig.put(b"far/first", b"x")
    await rig(fs.Sync())
    await rig(fs.Stats(reset=True))
    for index in range(100):
        await rig.put(b"far/%d" % index, b"x" * 100)
        await rig(fs.Sync())
    found = await rig(fs.Stats())
    assert rig.device.counts["head"] >= 256
    assert found["disk_requests"] == 200 and found["seek_distance"] <= 4
    assert found["sectors_written"] <= 100 * 32


async def test_work_stays_in_its_own_part_of_the_disk_where_first_fit_scatters_it():
    travel = {}
    for first_fit in (False, True):
        rig = await Rig.start(GIBIBYTE, first_fit=first_fit)
        await stream_in(rig, b"early", 10)
        await stream_in(rig, b"filler", 100)
        await rig.mkdir(b"far")
        await rig(fs.Unlink(b"early"))
        await create_in_turn(rig, b"far")
        await rig(fs.DropCaches())
        await rig.names(b"far")
        await rig(fs.Stats(reset=True))
        await by_directory(rig, b"far", read=True)
        travel[first_fit] = await rig.figure("seek_distance")
        await rig.finish()
    assert travel[False] <= travel[True] / 2


def test_six_hundred_piped_commands_take_a_handful_of_disk_requests(stack):
    paths = [f"d{index % 10}/f{index}" for index in range(200)]
    stack.shell("".join(f"mkdir d{index}\n" for index in range(10)) + "bdrop\nstats reset")
    script = "".join(f"mk {path}\nw {path} 100 {'x' * 100}\ncat {path}\n" for path in paths)
    assert stack.answers(script) == ["Yes", "Yes", "x" * 100] * 200
    assert int(dict(line.split(": ") for line in stack.answers("stats"))["disk_requests"]) <= 70


async def test_a_downward_sweep_takes_each_cylinder_in_the_order_that_the_platter_turns():
    device = MemoryDisk(GIBIBYTE)  # A cylinder has 128 blocks.
    disk = Disk(device)
    disk.head = 1000
    await disk.write(dict.fromkeys([3, 50, 127, 128, 140, 300, 310], bytes(4096)))
    assert [sector // 8 for sector, _ in device.unflushed] == [300, 310, 128, 140, 3, 50, 127]


async def test_a_walk_of_many_small_directories_reads_their_region_whole(rig):
    for index in range(60):
        await rig.mkdir(b"d%d" % index)
        await rig.put(b"d%d/f" % index, b"x")

    async def walk():
        for index in range(60):
            await rig.names(b"d%d" % index)

    assert (await cost(rig, walk()))["disk_requests"] <= 8


async def pieces_of(rig, path):
    return count_pieces(await rig(views.InspectFile(path)))


@pytest.mark.parametrize("record_bytes", [100, 128])
async def test_a_log_of_synced_appends_lies_together_and_is_fetched_about_once(rig, record_bytes):
    await rig.put(b"log", b"")
    for _ in range(100_000 // record_bytes):
        await rig(fs.Write(b"log", None, None, b"x" * record_bytes))
        await rig(fs.Sync())
    assert await pieces_of(rig, b"log") <= 4
    assert (await cost(rig, rig.get(b"log")))["sectors_read"] * 512 <= 2 * 100_000


async def test_two_files_that_grow_at_once_leave_each_other_room(rig):
    for name in (b"a", b"b"):
        await rig.put(name, b"")
    for name in (b"a", b"b") * 128:
        await rig(fs.Write(name, None, None, bytes(64 << 10)))
    assert max(await pieces_of(rig, b"a"), await pieces_of(rig, b"b")) <= 16


async def test_a_file_that_grows_alone_is_in_one_piece_whatever_its_writes_are(rig):
    await rig.put(b"a", bytes(5000))
    for _ in range(100):
        await rig(fs.Write(b"a", None, None, bytes(30_001)))
    assert await pieces_of(rig, b"a") <= 2


async def test_defrag_gathers_the_gaps_so_that_a_new_file_is_in_few_pieces():
    rig, chance = await Rig.start((512, 1024)), random.Random(1)
    names = []
    while (space := await rig(fs.Statfs())).free_blocks > space.total_blocks // 10:
        names.append(b"%d" % len(names))
        await rig.put(names[-1], bytes(chance.randrange(4096, 200_000)))
    for name in chance.sample(names, len(names) * 2 // 9):
        await rig(fs.Unlink(name))
    found = []
    for is_defragged in (False, True):
        if is_defragged:
            await defragment(rig.store)
        await rig.cold()
        await rig.put(b"new", bytes(2 << 20))
        found.append(await pieces_of(rig, b"new"))
        await rig(fs.Unlink(b"new"))
    assert found[1] <= 8 < found[0]
    await rig.finish()


async def test_a_search_for_room_passes_a_full_zone_in_one_step():
    rig = await Rig.start((1 << 16, 1024))
    zones, looked_at = rig.store.superblock.zones, []

    def may_serve(table):
        looked_at.append(table)
        return table is rig.store.tables[rig.store.table_blocks[-1]]

    found = await rig.run(lambda txn: next(groups.by_distance(txn, 1_000_000, may_serve)))
    assert found[0] == rig.store.superblock.first_group(zones - 1)
    assert len(looked_at) <= zones + 1
