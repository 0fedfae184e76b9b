"""Seeing into snapshots: map, inspect, explain, scrub and defrag."""

import asyncio
import errno
import itertools
import json
import os
import random
from collections import Counter, defaultdict
from functools import partial

import pytest
from click.testing import CliRunner

from client.shell.views.diskmap import show_map
from client.shell.views.explanation import show_explanation
from client.shell.views.file import show_file
from client.shell.views.maintenance import scrub_verdict, show_defrag, show_scrub
from fsserver.cli import inspect
from fsserver.jobs import reclaim
from fsserver.operations import snapshots
from fsserver.views.scrub import Scrubber
from platterfs_shared.display.sector import show_sector
from platterfs_shared.display.styles import Styler, columns
from protocol import fs, views
from protocol.snapshots import DeleteSnapshot, ListSnapshots, TakeSnapshot
from protocol.views.diskmap import MapView
from protocol.views.file import FileView
from protocol.views.maintenance import ScrubReport
from protocol.views.sector import SectorView
from tests.fsserver.faulty import BLOCK
from tests.fsserver.rig import MEDIUM, SMALL, Rig, small_nodes
from tests.fsserver.views.asking import first_block, inspect_block, make_unreadable, run_job
from tests.fsserver.views.test_inspect import bytes_at, values
from tests.fsserver.views.test_scrub import findings
from tests.fsserver.views.test_types import matches
from tests.stack import Stack

PLAIN = Styler(False)
NAMES = ("mon", "tue", "wed")
ASIDE = ("kept", "copy", "snapshot_root", "snapshot_index")


async def overwrite(user, path, offset, data):
    await user(fs.Write(path, None, offset, data))


async def end(rig):
    for name, *_ in await rig(ListSnapshots()):
        await rig(DeleteSnapshot(name))
    await rig.finish()


@pytest.fixture(scope="module")
def week_disk():
    async def build():
        rig, chance = await Rig.start((128, 32)), random.Random(1)
        await rig.mkdir(b"/old")
        for index in range(62):
            await rig.put(b"/old/%040d" % index, chance.randbytes(120))
        for path in (b"/tall", b"/old/tall", b"/steady"):
            await rig.put(path, chance.randbytes(90_000 if path.endswith(b"tall") else 9000))
        await (await rig.user(7)).put(b"mine", chance.randbytes(9000))
        await rig(TakeSnapshot(b"mon"))
        await overwrite(rig, b"/tall", 0, b"tuesday")
        await rig.put(b"/brief", chance.randbytes(9000))
        await rig(fs.Unlink(b"/old/%040d" % 0))
        await rig(TakeSnapshot(b"tue"))
        await overwrite(rig, b"/tall", 50_000, b"wednesday")
        await rig(fs.Unlink(b"/brief"))
        await rig(TakeSnapshot(b"wed"))
        await overwrite(rig, b"/7/mine", 0, b"today")
        await overwrite(rig, b"/tall", 80_000, b"today")
        for name in await rig.names(b"/old"):
            await rig(fs.Unlink(b"/old/" + name))
        await rig.service.close()
        return rig.device

    with small_nodes():
        return asyncio.run(build())


@pytest.fixture
async def week(week_disk):
    """Three snapshots, with kept blocks and copies of every kind, all on the disk."""
    rig = await Rig.start(week_disk.clone())
    yield rig
    rig.kill()


async def holders_by_walking(rig):
    """For each block that a path of a snapshot leads to, the snapshots in which one does."""
    holders = defaultdict(set)
    for name in NAMES:
        top = b"/.snapshots/" + name.encode()
        for path in [top, *await rig.tree(top)]:
            view = await rig(views.InspectFile(path))
            for piece in (view["inode"], *view["pieces"]):
                for block in range(piece["block"], piece["block"] + piece.get("blocks", 1)):
                    holders[block].add(name)
    return {block: sorted(names) for block, names in holders.items()}


async def blocks_in_use(rig, count=160):
    found = [
        await inspect_block(rig, block) for block in rig.store.superblock.allocatable(0)[:count]
    ]
    assert found[-1]["kind"] == "free"
    return [view for view in found if view["kind"] != "free"]


async def test_each_version_of_a_file_can_be_read_from_the_sectors_that_inspect_names(week):
    copies = 0
    for name in NAMES:
        for path, (*_, content, _) in (await week.tree(b"/.snapshots/" + name.encode())).items():
            view = await week(views.InspectFile(path))
            assert matches_on_the_wire(view, FileView) and view["sharing"]["snapshot"] == name
            leaves = [piece for piece in view["pieces"] if piece["kind"] in ("data", "slices")]
            parts = [
                bytes_at(week, piece, piece["length"], piece.get("first_slice", 0) * 128 % 512)
                for piece in leaves
            ]
            assert b"".join(parts) == (content or b""), path
            copies += any("copy_of" in piece for piece in leaves)
    assert copies


def matches_on_the_wire(view, declared):
    def sent(value):
        if isinstance(value, dict):
            return {key: sent(item) for key, item in value.items()}
        return tuple(map(sent, value)) if isinstance(value, list) else value

    return matches(sent(view), declared)


async def test_inspect_says_how_much_of_a_file_is_shared(week):
    async def sharing(path):
        view = await week(views.InspectFile(path))
        return view["sharing"]["shared_blocks"], view["sharing"]["blocks"]

    assert await sharing(b"/steady") == (3, 3)
    assert await sharing(b"/7/mine") == await sharing(b"/.snapshots/mon/7/mine") == (2, 3)
    assert await sharing(b"/.snapshots/tue/brief") == (0, 3)
    text = show_file(await week(views.InspectFile(b"/7/mine")), "mine", PLAIN)
    assert "shares 2 of its 3 blocks with a snapshot" in text


async def test_every_block_is_explained_with_the_snapshots_that_hold_it(week):
    expected, found = await holders_by_walking(week), await blocks_in_use(week)
    for view in found:
        assert view["sound"] and matches_on_the_wire(view, SectorView), view
        assert max(map(columns, show_sector(view, PLAIN).splitlines())) < 80
        original = view.get("original", {}).get("kind")
        if original not in ("bitmap", "table"):
            assert view.get("snapshots") == expected.get(view["block"]), view
            assert view["owners"] or view["kind"].startswith("snapshot_")
        for owner in view["owners"] if original else []:
            newest = view["snapshots"][-1]
            assert owner["path"].startswith((f"/.snapshots/{newest}", f"(passwords of {newest})"))
    pairs = {(view["kind"], view["original"]["kind"]) for view in found if "original" in view}
    metadata = ("inodes", "directory", "map", "slices")
    assert pairs == {("kept", kind) for kind in (*metadata, "data")} | {
        ("copy", kind) for kind in (*metadata, "bitmap", "table")
    }

    drawn, kinds = await week(views.Map()), Counter(view["kind"] for view in found)
    assert matches_on_the_wire(drawn, MapView)
    assert {kind: drawn["totals"][kind] for kind in kinds} == kinds
    assert sum(kinds[kind] for kind in ASIDE) == await week.figure("snapshot_blocks")
    shared = [view for view in found if view["kind"] not in ASIDE and "snapshots" in view]
    assert drawn["shared_blocks"] == len(shared)
    assert set("KCX") <= set("".join(row["cells"] for row in drawn["rows"]))
    assert max(map(columns, show_map(drawn, None, PLAIN).splitlines())) < 80


async def test_a_copy_has_the_fields_of_its_original_and_the_table_leads_to_it(week):
    info = await week(fs.Lookup(b"/.snapshots/mon/tall"))
    inode = (await week(views.InspectFile(b"/.snapshots/mon/tall")))["inode"]
    copy = await week(views.InspectSector(inode["cylinder"], inode["sector"]))
    assert (copy["kind"], copy["original"]["block"]) == ("copy", inode["copy_of"])
    assert values(copy, f"inode {inode['number']}")["mtime_ns"] == info.mtime_ns

    table = await inspect_block(week, week.store.superblock.table_block(0))
    root = await inspect_block(week, values(table, "where the roots are, or 0")["snapshot_root"])
    assert values(root, "snapshots")["last_id"] == 3
    node = await inspect_block(week, values(root, "snapshots")["index"])
    assert (root["kind"], node["kind"]) == ("snapshot_root", "snapshot_index")


async def test_an_image_is_explained_as_a_server_explains_it(week, tmp_path):
    path = tmp_path / "disk.img"
    with path.open("wb") as image:
        image.truncate((week.store.superblock.blocks + 1) * BLOCK)
        for number, block in week.device.blocks.items():
            image.seek(number * BLOCK)
            image.write(block)
    for view in {view["kind"]: view for view in await blocks_in_use(week)}.values():
        words = [str(path), str(view["cylinder"]), str(view["sector"]), "--json"]
        printed = await asyncio.to_thread(CliRunner().invoke, inspect.command, words)
        assert json.loads(printed.stdout)["result"] == view


async def test_an_owner_sees_their_own_past_and_no_more(week):
    owner, other = await week.user(7), await week.user(8)
    path = b"/.snapshots/mon/7/mine"
    view, drawn = await owner(views.InspectFile(path)), await owner(views.Map(path))
    assert view == await week(views.InspectFile(path))
    assert not {*ASIDE} & drawn["totals"].keys() and "shared_blocks" not in drawn
    assert drawn["cell_blocks"] == 1
    marked = {row["block"] + column for row in drawn["rows"] for column in row["marked"]}
    runs = [range(piece["block"], piece["block"] + piece["blocks"]) for piece in view["pieces"]]
    assert marked == {view["inode"]["block"]}.union(*runs)
    for request in (views.InspectFile, views.Map):
        with pytest.raises(PermissionError):
            await other(request(path))
        with pytest.raises(OSError, match="on no disk"):
            await week(request(b"/.snapshots"))


async def test_a_snapshot_that_goes_while_its_file_is_inspected_is_stale(week):
    await week(
        views.InspectFile(b"/.snapshots/mon/tall")
    )  # From the cache, each step takes a turn.
    looking = asyncio.create_task(week(views.InspectFile(b"/.snapshots/mon/tall")))
    for _ in range(3):
        await asyncio.sleep(0)
    assert not looking.done()
    await week(DeleteSnapshot(b"mon"))
    with pytest.raises(OSError) as refusal:
        await looking
    assert refusal.value.errno == errno.ESTALE


async def test_explain_shows_blocks_being_set_aside_kept_and_freed(rig):
    async def explained(request):
        await rig(views.ExplainBegin())
        await rig(request)
        view = await rig(views.ExplainEnd())
        return view, {run["block"]: run for run in view["blocks"]}

    await rig.put(b"/a", bytes(range(256)) * 40)
    data, inodes = [await first_block(rig, b"/a", kind) for kind in ("data", "inodes")]
    await rig(TakeSnapshot(b"s"))
    view, runs = await explained(fs.Write(b"/a", None, 0, b"new"))
    copy = await first_block(rig, b"/.snapshots/s/a", "inodes")
    assert (runs[copy]["kind"], runs[copy]["copy_of"], runs[copy]["change"]) == (
        "copy",
        inodes,
        "new",
    )
    assert (runs[data]["kind"], runs[data]["change"]) == ("data", "kept")
    assert {"snapshot_root", "snapshot_index"} <= {run["kind"] for run in runs.values()}
    assert "set aside" in show_explanation(view, PLAIN)
    _, runs = await explained(fs.Lookup(b"/.snapshots/s/a"))
    assert (runs[copy]["kind"], runs[copy]["read"]) == ("copy", "hit")
    _, runs = await explained(DeleteSnapshot(b"s"))
    assert [(runs[n]["kind"], runs[n]["change"]) for n in (data, copy)] == [
        ("kept", "freed"),
        ("copy", "freed"),
    ]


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
    await end(week)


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
    await end(rig)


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
        await end(rig)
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
    await end(rig)


async def test_the_map_of_a_huge_volume_counts_what_snapshots_hold():
    rig = await Rig.start((1 << 16, 4096))
    for index in range(4):
        await rig.mkdir(b"/%d" % index)
        await rig.put(b"/%d/a" % index, b"a" * 400_000)
    await rig(TakeSnapshot(b"s"))
    await rig(fs.Unlink(b"/3/a"))
    drawn = await rig(views.Map(b"/.snapshots/s/3/a"))
    assert sum(drawn["totals"][kind] for kind in ASIDE) == await rig.figure("snapshot_blocks")
    assert drawn["totals"]["kept"] == 98 + 2  # The data, its map node and the directory's leaf.
    assert any("K" in row["cells"] and row["marked"] for row in drawn["rows"])
    rig.kill()


def test_df_says_what_snapshots_hold_and_reserve(tmp_path):
    with Stack(tmp_path) as stack:
        lines = stack.shell("df\nsnapshot s\ndf\nstats\ntop\n", "--json").stdout.splitlines()
        before, _, after, figures, _ = (json.loads(line).get("result") for line in lines)
        assert after["snapshot_bytes"] == figures["snapshot_blocks"] * BLOCK
        taken = after["snapshot_bytes"] + after["snapshot_reserve_bytes"]
        assert before["available_bytes"] - after["available_bytes"] == taken
        text = os.fsdecode(stack.shell("df\ntop\n").stdout)
        assert "8 KiB is held by snapshots alone" in text and "8 KiB for 1 snapshot alone" in text


async def test_defrag_leaves_what_a_snapshot_shares_and_says_so():
    rig, chance = await Rig.start(MEDIUM), random.Random(3)

    async def scatter(directory):
        await rig.mkdir(directory)
        for index in range(60):
            await rig.put(directory + b"/%d" % index, chance.randbytes(600))
        for index in range(0, 60, 2):
            await rig(fs.Unlink(directory + b"/%d" % index))
        await rig.put(directory + b"/big", chance.randbytes(40 * 4096))
        await rig(fs.Sync())
        for block in range(1, 40, 4):
            await overwrite(rig, directory + b"/big", block * 4096, b"x")

    await scatter(b"/before")
    await rig(TakeSnapshot(b"s"))
    idle = await run_job(rig, views.Defrag)
    assert idle["after"] == idle["before"] and await rig.figure("snapshot_blocks") == 2
    assert (idle["shared_blocks"], idle["shared_sliced_blocks"]) == (
        40,
        idle["before"]["sliced_blocks"],
    )
    assert "Left alone: 160 KiB of scattered files" in show_defrag(idle, PLAIN)

    await scatter(b"/after")
    everything, held = await rig.everything(), await rig.figure("snapshot_blocks")
    report = await run_job(rig, views.Defrag)
    assert (report["moved_blocks"], report["shared_blocks"]) == (40, 40)
    assert report["after"]["used_blocks"] <= report["before"]["used_blocks"]
    assert await rig.figure("snapshot_blocks") == held
    await rig.cold()
    assert await rig.everything() == everything

    await rig(DeleteSnapshot(b"s"))
    freed = await run_job(rig, views.Defrag)
    assert (freed["moved_blocks"], freed["shared_blocks"]) == (40, 0)
    await rig.finish()
