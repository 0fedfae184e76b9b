"""Scrub on a volume with snapshots."""

import asyncio
import itertools
import random
from collections import Counter
from functools import partial

import pytest

from client.shell.views.maintenance import scrub_verdict, show_scrub
from fsserver.jobs import reclaim
from fsserver.operations import snapshots
from fsserver.views.scrub import Scrubber
from protocol import fs, views
from protocol.snapshots import DeleteSnapshot, TakeSnapshot
from protocol.views.maintenance import ScrubReport
from tests.fsserver.rig import SMALL, Rig, small_nodes
from tests.fsserver.views.asking import first_block, inspect_block, make_unreadable, run_job
from tests.fsserver.views.history import PLAIN, blocks_in_use, matches_on_the_wire, overwrite
from tests.fsserver.views.test_scrub import findings


async def test_scrub_reads_each_block_once_however_many_snapshots_share_it(week):
    result = await run_job(week, views.Scrub)
    assert findings(result) == [] and result["complete"]
    assert result["checked_blocks"] == result["total"]


@pytest.mark.parametrize("unreadable", [False, True])
async def test_scrub_finds_damage_in_every_block_and_names_its_snapshots(week, unreadable):
    read, chance = week.device.read, random.Random(1)
    for view in (await blocks_in_use(week))[:: 7 if unreadable else 2]:
        block, bit = view["block"], chance.randrange(4096 * 8)
        await week.cold()
        make_unreadable(week.device, block) if unreadable else week.device.flip(block, bit)
        result, seen = await run_job(week, views.Scrub), await inspect_block(week, block)
        week.device.read = read
        del result["total"]
        if not unreadable:
            week.device.flip(block, bit)
        assert (seen["kind"], seen["sound"]) == (view["kind"], False)
        assert {(its["block"], its["kind"]) for its in findings(result)} == {(block, view["kind"])}
        assert matches_on_the_wire(result, ScrubReport)
        assert result.get("snapshots") == view.get("snapshots"), view
        if view.get("original", view)["kind"] != "inodes":
            paths = sorted(owner["path"] for owner in view["owners"])
            assert [file["path"] for file in result["files"]] == paths


@pytest.mark.parametrize(
    ("path", "kind", "holders"),
    [
        ("/steady", "data", ["mon", "tue", "wed"]),
        ("/.snapshots/mon/tall", "data", ["mon"]),
        ("/.snapshots/tue/brief", "data", ["tue"]),
        ("/.snapshots/wed/old/tall", "map", ["mon", "tue", "wed"]),
        ("/.snapshots/tue/tall", "inodes", ["tue"]),
    ],
)
async def test_doing_as_scrub_says_gets_rid_of_the_damage(week, path, kind, holders):
    block = await first_block(week, path.encode(), kind)
    await week.cold()
    week.device.flip(block, 999)
    result = await run_job(week, views.Scrub)
    assert result["snapshots"] == findings(result)[0]["snapshots"] == holders
    assert f"snapshot -d: {', '.join(holders)}" in " ".join(show_scrub(result, PLAIN).split())
    is_live = not path.startswith("/.snapshots")
    assert ("the live tree is whole" in scrub_verdict(result)) != is_live
    if is_live:
        await week(fs.Unlink(path.encode()))
    for name in holders:
        assert (await run_job(week, views.Scrub))["snapshots"] == holders[holders.index(name) :]
        await week(DeleteSnapshot(name.encode()))
    assert findings(await run_job(week, views.Scrub)) == []
    await week.finish()


async def test_a_file_is_held_by_the_snapshots_of_any_of_its_damaged_blocks(rig, monkeypatch):
    monkeypatch.setattr("fsserver.views.holders.MAX_HOLDERS", 2)
    await rig.put(b"/a", bytes(range(256)) * 40)
    await rig(TakeSnapshot(b"1"))
    await overwrite(rig, b"/a", 0, b"new")
    await rig(TakeSnapshot(b"2"))
    await rig(TakeSnapshot(b"3"))
    pieces = (await rig(views.InspectFile(b"/a")))["pieces"]
    await rig.cold()
    for piece in pieces:
        rig.device.flip(piece["block"], 9)
    result = await run_job(rig, views.Scrub)
    (file,) = result["files"]
    assert (file["snapshots"], file["snapshot_count"]) == (["1", "3"], 3)
    assert result["snapshots"] == ["1", "2", "3"]
    await rig(fs.Unlink(b"/a"))
    for name in result["snapshots"]:
        await rig(DeleteSnapshot(name.encode()))


async def test_writers_and_snapshots_that_come_and_go_cause_no_false_alarm():
    """On a small disk, what a deleted snapshot held is soon another file's, and kept again."""
    rig, chance = await Rig.start((128, 32), cache_blocks=4), random.Random(0)
    read, taken, counts = rig.device.read, [], Counter()

    async def change():
        name = b"/%d" % chance.randrange(5)
        await rig.put(name, chance.randbytes(chance.choice([50, 900, 9000, 30_000])))
        if chance.random() < 0.5:
            counts["taken"] += 1
            taken.append(b"%d" % counts["taken"])
            await rig(TakeSnapshot(taken[-1]))
        await rig.store.committer.checkpoint()
        if len(taken) > 3:
            await rig(DeleteSnapshot(taken.pop(chance.randrange(len(taken)))))

    async def slow_read(spans):
        if asyncio.current_task() is scrubber:
            for _ in range(chance.choice([0, 0, 1, 12]) if counts["taken"] < 120 else 0):
                await asyncio.create_task(change())
        return await read(spans)

    scrubber, rig.device.read = asyncio.current_task(), slow_read
    with small_nodes():
        while counts["taken"] < 120:
            result = await run_job(rig, views.Scrub)
            assert findings(result) == [] and result["complete"]
    rig.device.read = read
    await rig.finish()


async def with_a_removed_file():
    rig = await Rig.start(SMALL, first_fit=True)
    await rig.put(b"/a", b"a" * 9000)
    block = await first_block(rig, b"/a", "data")
    await rig(TakeSnapshot(b"old"))
    await rig(fs.Unlink(b"/a"))
    await rig(TakeSnapshot(b"other"))
    return rig, block


async def keep_again(rig, block):
    """Give a block that has just been freed to another file, which only a new snapshot holds."""
    await rig.store.committer.checkpoint()
    await rig.put(b"/b", b"b" * 9000)
    await rig(TakeSnapshot(b"new"))
    await rig(fs.Unlink(b"/b"))
    await rig.store.committer.checkpoint()
    assert (await inspect_block(rig, block))["owners"][0]["path"] == "/.snapshots/new/b"


async def test_a_block_that_changes_hands_between_any_two_steps_is_no_false_alarm():
    for pause in itertools.count():
        rig, block = await with_a_removed_file()
        scrubber, steps = Scrubber(rig.store), 0
        async for _ in scrubber.steps():
            if steps == pause:
                await rig(DeleteSnapshot(b"old"))
                await rig.store.freeing.wait()
                await keep_again(rig, block)
            steps += 1
        assert findings(scrubber.result) == []
        await rig.finish()
        if pause >= steps:
            break


async def test_a_copy_that_waits_to_be_freed_vouches_for_no_block(monkeypatch):
    """Freeing is held up once it has dealt with the table and the bitmap."""
    rig, block = await with_a_removed_file()
    await rig.run(partial(snapshots.delete, name=b"old"))
    monkeypatch.setattr(reclaim, "_BLOCKS_PER_STEP", 2)
    await rig.run(partial(reclaim._reclaim_from, 0))
    await keep_again(rig, block)
    assert findings(await run_job(rig, views.Scrub)) == []
    copies = [view for view in await blocks_in_use(rig, 40) if view["kind"] == "copy"]
    assert any("about to be freed" in " ".join(view["notes"]) for view in copies)
    await rig.finish()
