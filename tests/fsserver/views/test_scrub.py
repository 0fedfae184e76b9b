import asyncio
import random

import pytest

from protocol import fs, views
from tests.fsserver.rig import SMALL, Rig
from tests.fsserver.views.asking import first_block, inspect_block, make_unreadable, run_job


def findings(result):
    return result["files"] + result["structures"]


async def test_a_sound_volume_has_each_block_in_use_checked_once(aged):
    result = await run_job(aged, views.Scrub)
    assert findings(result) == [] and result["complete"]
    assert result["checked_blocks"] == result["total"] > 100


@pytest.mark.parametrize("cached", [True, False])
async def test_a_flipped_bit_is_found_in_every_kind_of_block(aged, cached):
    superblock, chance = aged.store.superblock, random.Random(1)
    numbers = [0, superblock.blocks, superblock.marker_block(0), superblock.marker_block(1)]
    numbers += [superblock.table_block(0), superblock.table_block(1), superblock.bitmap_block(0)]
    numbers += superblock.allocatable(0)[:130:3]
    kinds = {number: (await inspect_block(aged, number))["kind"] for number in numbers}
    assert set(kinds.values()) >= {"inodes", "directory", "map", "slices", "data"}
    await aged.tree()
    for number, kind in kinds.items():
        if not cached:
            await aged.cold()
        bit = chance.randrange(4096 * 8)
        aged.device.flip(number, bit)
        result = await run_job(aged, views.Scrub)
        aged.device.flip(number, bit)
        expected = set() if kind == "free" else {(number, kind)}
        assert {(found["block"], found["kind"]) for found in findings(result)} == expected


@pytest.mark.parametrize("unreadable", [False, True])
@pytest.mark.parametrize(
    ("path", "kind"),
    [
        ("/docs/tall", "data"),
        ("/docs/tall", "map"),
        ("/many", "directory"),
        ("/7/diary", "slices"),
        ("/docs/tall", "inodes"),
    ],
)
async def test_damaged_files_are_listed_by_path(aged, path, kind, unreadable):
    block = await first_block(aged, path.encode(), kind)
    await aged.cold()
    make_unreadable(aged.device, block) if unreadable else aged.device.flip(block, 777)
    files = (await run_job(aged, views.Scrub))["files"]
    listed = [file["path"] for file in files]
    assert path in listed or (kind == "inodes" and "/docs" in listed)
    assert kind in ("slices", "inodes") or listed == [path]
    assert {file["block"] for file in files} == {block}


async def test_files_are_checked_even_without_their_table(aged):
    block = await first_block(aged, b"/docs/tall", "data")
    await aged.service.close()
    table = aged.store.superblock.table_block(0)
    aged.device.flip(table, 5)
    aged.device.flip(block, 5)
    rig = await Rig.start(aged.device)
    result = await run_job(rig, views.Scrub)
    assert [found["block"] for found in result["structures"]] == [table]
    assert [file["path"] for file in result["files"]] == ["/docs/tall"]
    rig.kill()


async def test_a_long_list_of_damage_says_that_it_is_cut_short(aged, monkeypatch):
    monkeypatch.setattr("fsserver.views.findings.MAX_FINDINGS", 2)
    aged.device.flip(await first_block(aged, b"/many/" + b"n" * 200 + b"01", "inodes"), 5)
    result = await run_job(aged, views.Scrub)
    assert len(result["files"]) == 2 and not result["complete"]


async def test_writers_cause_no_false_alarm():
    """On a small disk freed blocks are soon reused, and every read is overtaken by a checkpoint."""
    rig, chance = await Rig.start(SMALL, cache_blocks=4), random.Random(2)
    writer, read, changes = await rig.user(1), rig.device.read, 0

    async def change():
        name = b"%d" % chance.randrange(8)
        await writer.put(name, chance.randbytes(chance.choice([50, 900, 9000, 50_000])))
        if chance.random() < 0.3:
            await writer(fs.Unlink(name))
        await rig.store.committer.checkpoint()

    async def slow_read(spans):
        nonlocal changes
        if asyncio.current_task() is scrubber:
            for _ in range(3):
                changes += 1
                await asyncio.create_task(change())
        return await read(spans)

    scrubber, rig.device.read = asyncio.current_task(), slow_read
    for _ in range(25):
        assert findings(await run_job(rig, views.Scrub)) == []
    assert changes > 150
    rig.device.read = read
    await rig.finish()
