"""The views behind the live page tell the truth, and leave no trace."""

import asyncio
from collections import Counter

import pytest

from client.connection import dial
from fsserver.devices.device import TIMES
from fsserver.views import inventory, monitor
from fsserver.views.requestlog import MAX_REQUESTS
from protocol import fs, mounts, snapshots, views
from protocol.views.file import FileView
from protocol.views.watch import BlocksView, WatchView
from tests.fsserver.rig import Rig
from tests.fsserver.views.asking import inspect_block
from tests.fsserver.views.test_types import PATHS, matches
from tests.stack import Stack


async def every_kind(rig):
    kinds = []
    for first in range(0, rig.store.superblock.blocks + 1, views.MAX_CELLS):
        kinds += (await rig(views.WatchBlocks(first, 1, views.MAX_CELLS)))["kinds"]
    return kinds


async def look_everywhere(rig):
    await rig(views.Watch())
    await every_kind(rig)
    for path in (b"/", b"/docs", b"/many"):
        await rig(views.PeekList(path))
    for path in PATHS:
        await rig(views.PeekFile(path))


def traces(rig):
    cache = rig.store.cache
    order, known = cache.most_recent(1 << 20), list(rig.store.snapshots.shared)
    return cache.hits, cache.misses, order, known, len(rig.device.reads), rig.store.disk.head


@pytest.mark.parametrize("has_snapshot", [False, True])
@pytest.mark.parametrize("warmth", ["cold", "listed", "mapped"])
async def test_watching_leaves_no_trace(aged, warmth, has_snapshot):
    if has_snapshot:
        await aged(snapshots.TakeSnapshot(b"s"))
        await aged.put(b"/hard", b"changed")
    await aged.cold()
    for path in PATHS if warmth == "listed" else ():
        await aged(fs.Lookup(path, None, False))
    if warmth == "mapped":
        await aged(views.Map())
        await aged.put(b"/new", bytes(9000))
    before = traces(aged)
    await look_everywhere(aged)
    assert traces(aged) == before


async def test_a_peek_gives_the_ordinary_answer_or_none(aged):
    await aged.cold()
    assert await aged(views.PeekList(b"/many")) is None
    listing = await aged(fs.List(b"/many", stat=True))
    assert await aged(views.PeekList(b"/many")) == listing
    await aged.mkdir(b"/apart")
    for number in range(70):
        last = await aged(fs.Create(b"/apart/%d" % number))
    await aged(fs.DropCaches())
    names = await aged(fs.List(b"/apart"))
    aged.store.cache.discard(last.inode // 32)
    assert await aged(views.PeekList(b"/apart")) == names
    for path in PATHS:
        await aged.cold()
        assert await aged(views.PeekFile(path)) is None
        view = await aged(views.InspectFile(path))
        assert await aged(views.PeekFile(path)) == view
    with pytest.raises(FileNotFoundError):
        await aged(views.PeekFile(b"/absent"))


async def test_a_kind_is_unknown_or_right_and_after_a_survey_it_is_right(aged):
    await aged.cold()
    await aged.get(b"/docs/tall")
    assert (await aged(views.Watch()))["unread_groups"]
    await aged.put(b"/new", b"DIRN" * 3000)
    guessed = await every_kind(aged)
    await aged(views.Survey())
    known = await every_kind(aged)
    assert "unknown" in guessed and not (await aged(views.Watch()))["unread_groups"]
    assert all(guess in (kind, "unknown") for guess, kind in zip(guessed, known, strict=True))
    assert Counter(known) == (await aged(views.Map()))["totals"]
    for kind in set(known):
        assert (await inspect_block(aged, known.index(kind)))["kind"] == kind


async def test_a_volume_that_is_watched_from_the_start_needs_no_survey():
    rig = await Rig.start((2048, 128))
    assert (await rig(views.Watch()))["unread_groups"] == 0
    await rig.mkdir(b"/d")
    for number in range(60):
        await rig.put(b"/d/%d" % number, bytes(number**3))
    for number in range(0, 60, 3):
        await rig(fs.Unlink(b"/d/%d" % number))
    await rig.cold()
    kinds = await every_kind(rig)
    assert Counter(kinds) == (await rig(views.Map()))["totals"]
    last = max(block for block, kind in enumerate(kinds[:1600]) if kind != "free")
    assert (await rig(views.Watch()))["used_end"] == last + 1


async def test_the_requests_and_commits_are_those_that_explain_reports(aged):
    await aged.cold()
    await aged(views.ExplainBegin())  # The two come and go in either order.
    first = await aged(views.Watch())
    await aged.put(b"/docs/new", bytes(400_000))
    explained = await aged(views.ExplainEnd())
    view = await aged(views.Watch(first["serial"], first["transactions"]))

    def outline(requests):
        keys = ("cylinder", "sector", "sectors", "distance")
        return [[r["operation"], *(r[key] for key in keys if r.get("sectors"))] for r in requests]

    assert outline(view["requests"]) == outline(explained["disk"])
    assert [
        view["latest_commits"][-1][key] for key in ("epoch", "sequence", "blocks", "block")
    ] == [explained["commits"][-1][key] for key in ("epoch", "sequence", "blocks", "block")]
    assert {use["use"] for use in view["uses"]} >= {"miss", "changed"}
    assert sum(view["log_fills"]) and view["logged_blocks"] and view["changes"] == 1
    again = await aged(views.Watch(view["serial"], view["transactions"]))
    assert (again["requests"], again["uses"], again["skipped"]) == ([], [], 0)


async def test_the_notes_are_bounded_and_end_when_nobody_asks(rig, monkeypatch):
    device = rig.store.disk.device
    await rig(views.Watch())
    for _ in range(MAX_REQUESTS + 10):
        await rig(fs.ReadSector(0, 0))
    monkeypatch.setattr(monitor, "IDLE_S", 0)
    view = await rig(views.Watch())
    assert (len(view["requests"]), view["skipped"]) == (MAX_REQUESTS, 10)
    await rig(views.ExplainBegin())
    await asyncio.sleep(0.01)
    await rig(views.ExplainEnd())
    assert rig.store.disk.device is device and rig.store.observers == []


async def test_a_format_is_seen_and_what_was_known_is_forgotten(rig):
    await rig.put(b"/a", bytes(50_000))
    before = await rig(views.Watch())
    await rig(fs.Format(force=True))
    after = await rig(views.Watch(before["serial"]))
    assert after["changes"] > before["changes"]
    assert ["superblock"] in [request["kinds"] for request in after["requests"]]
    assert "data" not in await every_kind(rig)


async def test_the_kinds_stay_right_through_snapshots_growth_and_a_rollback():
    rig = await Rig.start((64, 32))

    async def check():
        kinds = Counter(await every_kind(rig))
        assert kinds == (await rig(views.Map()))["totals"]
        return set(kinds)

    await rig(views.Watch())
    await rig.put(b"/a", bytes(50_000))
    await rig(snapshots.TakeSnapshot(b"s"))
    await rig.put(b"/a", bytes(9000))
    for path in (b"/a", b"/.snapshots/s/a"):
        view = await rig(views.InspectFile(path))
        assert await rig(views.PeekFile(path)) == view
    await rig(fs.Login(7))
    await rig(fs.Login(1))
    assert await rig(views.PeekList(b"/.snapshots/s")) == await rig(
        fs.List(b"/.snapshots/s", stat=True)
    )
    assert await check() >= {"kept", "copy", "snapshot_root", "snapshot_index"}
    await rig(fs.Grow(9 << 20))
    await rig.put(b"/b", bytes(3 << 20))
    assert (await rig(views.Watch()))["cylinders"] == rig.device.geometry.cylinders > 64
    await check()
    await rig(snapshots.Rollback(b"s"))
    await rig(views.Survey())
    assert "kept" not in await check()
    rig.kill()


async def test_a_tebibyte_is_drawn_at_any_scale_from_a_bounded_inventory(monkeypatch):
    monkeypatch.setattr(inventory, "MAX_GROUPS", 1)
    rig = await Rig.start((1 << 20, 2048))
    await rig(views.Watch())
    await rig.put(b"/a", b"")
    for _ in range(5):
        await rig(fs.Write(b"/a", None, None, bytes(4 << 20)))
    assert len(monitor.Monitor.of(rig.store).inventory.known_groups()) == 1
    whole = await rig(views.WatchBlocks(0, 1 << 18, 4096))
    assert len(whole["kinds"]) == 1024 and whole["kinds"][-1] == "superblock"
    assert whole["kinds"][1:].count("free") == 1024 - rig.store.superblock.zones - 1
    near = await rig(views.WatchBlocks(0, 256, 4096))
    assert {"unknown", "free"} <= set(near["kinds"]) and set(near["fill"][5:20]) <= set("789")
    for first in (1 << 28, (1 << 28) - 1, 1 << 62):
        assert len((await rig(views.WatchBlocks(first, 7, 9)))["kinds"]) == (first < 1 << 28)
    rig.kill()


async def test_a_real_server_gives_the_declared_types_and_the_times_that_explain_gives(tmp_path):
    with Stack(tmp_path, disk_args=("--drive", "desktop", "--clock", "virtual")) as stack:
        link = await dial(stack.socket)
        await link.send(views.Watch())
        await link.send(views.ExplainBegin())
        for request in (fs.Replace(b"/a", None, bytes(3 << 20), 0o644), fs.DropCaches()):
            await link.send(request)
        await link.send(fs.Read(b"/a", None, 0, 9000))
        explained = await link.send(views.ExplainEnd())
        view = await link.send(views.Watch())
        assert matches(view, WatchView) and all(value != () for value in view.values())
        assert matches(await link.send(views.WatchBlocks(0, 2, 100)), BlocksView)
        assert matches(await link.send(views.PeekFile(b"/a")), FileView)
        link.close()
    for name in TIMES:
        times = [request.get(name, 0) for request in explained["disk"]]
        assert any(times) and [request[name] for request in view["requests"]] == times


async def test_watching_does_not_take_a_mounts_delegation_away(stack):
    mount, watcher, notices = await dial(stack.socket), await dial(stack.socket), []
    mount.listen(notices.append)
    await mount.send(mounts.Mount())
    while not await mount.send(mounts.Delegate()):
        await asyncio.sleep(0.02)
    await mount.send(fs.Create(b"/a"))
    looks = (views.Watch(), views.Activity(), views.WatchBlocks(0, 1, 1), views.PeekFile(b"/a"))
    for request in (*looks, views.PeekList(b"/")):
        assert await watcher.send(request)
    await mount.send(fs.Whoami())  # Any notice comes before its answer.
    assert notices == []
    mount.close()
    watcher.close()
