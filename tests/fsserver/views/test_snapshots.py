"""Seeing into snapshots: map, inspect, explain, df and defrag."""

import asyncio
import errno
import json
import os
import random
from collections import Counter, defaultdict

import pytest
from click.testing import CliRunner

from client.shell.views.diskmap import show_map
from client.shell.views.explanation import show_explanation
from client.shell.views.file import show_file
from client.shell.views.maintenance import show_defrag
from fsserver.cli import inspect
from platterfs_shared.display.sector import show_sector
from platterfs_shared.display.styles import columns
from protocol import fs, views
from protocol.snapshots import DeleteSnapshot, TakeSnapshot
from protocol.views.diskmap import MapView
from protocol.views.file import FileView
from protocol.views.sector import SectorView
from tests.fsserver.faulty import BLOCK
from tests.fsserver.rig import MEDIUM, Rig
from tests.fsserver.views.asking import first_block, inspect_block, run_job
from tests.fsserver.views.history import PLAIN, blocks_in_use, matches_on_the_wire, overwrite
from tests.fsserver.views.test_inspect import bytes_at, values
from tests.stack import Stack

NAMES = ("mon", "tue", "wed")
ASIDE = ("kept", "copy", "snapshot_root", "snapshot_index")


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
