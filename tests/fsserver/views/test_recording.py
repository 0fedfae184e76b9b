import pytest

from protocol import fs, views
from tests.fsserver.views.asking import first_block


async def explain(rig, *requests):
    await rig(views.ExplainBegin())
    for request in requests:
        await rig(request)
    return await rig(views.ExplainEnd())


async def test_the_totals_are_those_of_the_disk_and_the_cache(aged):
    await aged.cold()
    view = await explain(
        aged,
        fs.Read(b"/docs/tall", None, 0, 1 << 20),
        fs.Replace(b"/new", None, bytes(500_000), 0o644),
        fs.DropCaches(),
        fs.Unlink(b"/7/diary"),
    )
    stats = await aged(fs.Stats())
    for name in ("sectors_read", "sectors_written", "flushes", "seek_distance", "cache_misses"):
        assert view[name] == stats[name] > 0, name
    assert (view["cache_hits"], len(view["commits"])) == (stats["cache_hits"], stats["commits"])
    assert sum(request.get("distance", 0) for request in view["disk"]) == view["seek_distance"]


async def test_blocks_are_told_apart_by_what_happened_to_them(rig):
    def fates(view):
        return {(run["kind"], run["read"], run["change"]) for run in view["blocks"]}

    await rig.put(b"a", b"hello")
    block = await first_block(rig, b"a", "slices")
    await rig.cold()
    cold = await explain(rig, fs.Read(b"a", None, 0, 9))
    assert fates(cold) == {(kind, "miss", None) for kind in ("inodes", "directory", "slices")}
    assert {"block": block, "kinds": ["slices"]}.items() <= cold["disk"][-1].items()
    warm = await explain(rig, fs.Read(b"a", None, 0, 9))
    assert {read for _, read, _ in fates(warm)} == {"hit"} and warm["disk"] == warm["commits"] == []
    grown = await explain(rig, fs.Replace(b"a", None, bytes(9000)))
    assert {("data", None, "new"), ("slices", "hit", "freed")} <= fates(grown)


async def test_recordings_end_in_any_order_and_with_their_clients(rig):
    device = rig.store.disk.device
    second, vanishing = await rig.user(1), await rig.user(1)
    for user in (rig, vanishing, second):
        await user(views.ExplainBegin())
    with pytest.raises(OSError, match="already"):
        await rig(views.ExplainBegin())
    assert (await rig(views.ExplainEnd()))["commits"] == []
    rig.service.peers.remove(vanishing.peer)
    await rig.put(b"a", b"x")
    assert len((await second(views.ExplainEnd()))["commits"]) == 1
    assert rig.store.disk.device is device and rig.store.observers == []


async def test_the_lists_are_bounded_and_the_totals_are_not(rig, monkeypatch):
    monkeypatch.setattr("fsserver.views.recording.MAX_EXPLAINED", 2)
    view = await explain(rig, fs.Replace(b"a", None, bytes(1 << 20), 0o644))
    assert len(view["disk"]) == sum(run["blocks"] for run in view["blocks"]) == 2
    assert view["sectors_written"] > 2048 and not view["complete"]
