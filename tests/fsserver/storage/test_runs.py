"""A file that is too large for the cache passes it by in whole runs, in both directions."""

import errno
import random

import pytest

from fsserver.storage import committer
from protocol import fs, views
from protocol.snapshots import TakeSnapshot
from tests.fsserver.crash.harness import Run
from tests.fsserver.rig import MEDIUM, Rig

STEP = 300_000
"""Not a multiple of the block size, so each write replaces the last block of the one before."""
DATA = random.Random(1).randbytes(20 * STEP)


@pytest.fixture
async def rig(request, monkeypatch):
    monkeypatch.setattr(committer, "COMMIT_DELAY_S", 3600)  # A commit changes where blocks go.
    started = await Rig.start(MEDIUM, cache_bytes=getattr(request, "param", 4 << 20))
    await started.put(b"f", b"")
    for at in range(0, len(DATA), STEP):
        await started(fs.Write(b"f", None, None, DATA[at : at + STEP]))
    yield started
    await started.service.close()


async def read_in_order(rig, start=0, end=20 * STEP, step=1 << 17):
    found = [
        await rig(fs.Read(b"f", None, at, min(step, end - at))) for at in range(start, end, step)
    ]
    return b"".join(found)


async def test_what_is_not_yet_home_is_read_and_replaced_like_any_data(rig):
    await rig(fs.Sync())
    await rig(fs.Write(b"f", None, None, DATA[:STEP]))
    assert rig.store.committer.running.runs
    await rig(fs.Write(b"f", None, len(DATA) + 50_000, b"over"))
    await rig(fs.Setattr(b"f", size=len(DATA) + 100_000))
    await rig.put(b"other", bytes(STEP))
    expected = DATA + DATA[:50_000] + b"over" + DATA[50_004:100_000]
    assert await read_in_order(rig, end=len(expected)) == expected
    await rig.cold()
    assert await read_in_order(rig, end=len(expected)) == expected
    assert await rig.get(b"other") == bytes(STEP)


@pytest.mark.parametrize("step", [1 << 17, 77_777])
async def test_a_stream_is_fetched_about_once_and_stays_out_of_the_cache(rig, step):
    await rig.cold()
    assert await read_in_order(rig, step=step) == DATA
    assert await rig.figure("sectors_read") * 512 <= 1.1 * len(DATA)
    assert len(rig.store.cache) < 100


@pytest.mark.parametrize(
    ("rig", "step"),
    [(64 << 10, 1 << 14), (512 << 10, 1 << 17), (4 << 20, 1 << 20)],
    indirect=["rig"],
)
async def test_so_it_is_with_a_cache_that_is_too_small_for_runs(rig, step):
    await rig.cold()
    assert await read_in_order(rig, step=step) == DATA
    assert await rig.figure("sectors_read") * 512 <= 1.1 * len(DATA)


async def test_an_observer_is_shown_every_block_of_a_stream(rig):
    await rig.cold()
    seen = set()
    rig.store.observers.append(lambda txn: seen.update(txn.seen))
    assert await read_in_order(rig) == DATA
    assert len(seen) >= len(DATA) // 4096


async def data_runs(rig):
    pieces = (await rig(views.InspectFile(b"f")))["pieces"]
    return [(it["offset"], it["block"], it["length"]) for it in pieces if it["kind"] == "data"]


async def test_a_run_that_was_read_ahead_is_not_served_once_its_place_holds_other_data(rig):
    await rig.cold()
    await read_in_order(rig, end=1 << 17)
    assert rig.store.run_buffer
    offset, _, length = second_run = (await data_runs(rig))[1]
    await rig(fs.Setattr(b"f", size=0))
    await rig.store.freeing.wait()
    await rig.store.committer.checkpoint()
    other = DATA[::-1]
    for at in range(0, 3 * STEP, STEP):
        await rig(fs.Write(b"f", None, None, other[at : at + STEP]))
    assert (await data_runs(rig))[1] == second_run
    assert await rig(fs.Read(b"f", None, offset, length)) == other[offset : offset + length]


@pytest.mark.parametrize("has_arrived", [True, False])
async def test_free_blocks_that_a_read_ahead_brings_do_not_hide_a_run(rig, has_arrived):
    await rig.cold()
    await rig(fs.Write(b"f", None, None, bytes(5000)))  # So the next one misses nothing.
    _, first, length = (await data_runs(rig))[-1]
    free = range(first + length // 4096 + 1, first + length // 4096 + 200)
    rig.store.fetcher.read_ahead(list(free))
    if has_arrived:
        await rig.store.fetcher.finish_reads()
    await rig(fs.Write(b"f", None, None, DATA[:STEP]))
    assert rig.store.committer.running.runs and rig.store.committer.running.touches(free)
    await rig.store.fetcher.finish_reads()
    assert await rig(fs.Read(b"f", None, len(DATA) + 5000, STEP)) == DATA[:STEP]


async def test_damage_in_a_run_fails_only_the_read_that_meets_it(rig):
    await rig.cold()
    pieces = (await rig(views.InspectFile(b"f")))["pieces"]
    run = next(it for it in pieces if it["kind"] == "data" and it["offset"] > 1 << 20)
    rig.device.poke(run["block"], bytes(4096))
    await rig.cold()
    assert await read_in_order(rig, end=run["offset"]) == DATA[: run["offset"]]
    with pytest.raises(OSError, match=f"block {run['block']} is damaged") as failure:
        await rig(fs.Read(b"f", None, run["offset"], 100))
    assert failure.value.errno == errno.EIO


@pytest.mark.parametrize("middle", [fs.Sync(), TakeSnapshot(b"s"), fs.Setattr(b"f", size=140_000)])
async def test_a_power_cut_leaves_each_streamed_write_whole_or_undone(middle):
    run = await Run("runs").start(
        (128, 32), [fs.Replace(b"f", None, DATA[:9000], 0o644)], cache_blocks=2
    )
    for request in (fs.Write(b"f", None, None, DATA[:150_000]), middle) * 2:
        await run.do(request)
    await run.judge()
    assert run.states >= 10
