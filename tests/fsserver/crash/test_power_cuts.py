"""The floors in these tests add up to more than 2,000 crash states."""

import inspect
import random
import sys

import pytest

from fsserver.storage import journal
from fsserver.storage.disk import Disk
from protocol import fs
from tests.fsserver.crash import scenarios
from tests.fsserver.crash.harness import Run, Violation, outcomes
from tests.fsserver.faulty import FaultyDevice
from tests.fsserver.rig import TINY, TWO_ZONES, Rig


async def test_each_change_is_atomic_at_every_cut():
    states = [await scenarios.short_sequence(1, index) for index in range(scenarios.sequences(1))]
    assert sum(states) >= 400


async def test_pairs_of_changes_leave_a_prefix_at_every_cut():
    chosen = random.Random(2).sample(range(scenarios.sequences(2)), 24)
    assert sum([await scenarios.short_sequence(2, index) for index in chosen]) >= 800


@pytest.mark.parametrize(("seed", "steps", "least"), [(0, 150, 400), (1, 66, 500), (2, 12, 100)])
async def test_a_long_run_leaves_a_prefix_at_every_cut(seed, steps, least):
    assert await scenarios.long_run(seed, steps) >= least


async def test_defragmenting_changes_nothing_at_any_cut():
    assert sum([await scenarios.defragment_a_thinned_volume(seed) for seed in range(2)]) >= 100


async def test_commits_in_several_zones_replay_in_order():
    run = await Run("zones").start(TWO_ZONES, scenarios.SETUP)
    superblock = run.rig.store.superblock
    for turn in range(6):
        await run.do(fs.Replace(b"/small", None, b"version %d" % turn))
        run.rig.store.disk.head = superblock.log_start(turn % 2)
        await run.do(fs.Sync())
    for zone in range(2):
        assert run.rig.device.blocks[superblock.log_start(zone)].startswith(b"LOGR")
    assert await run.judge(recovery_cuts=0.3) > 50


async def test_a_blank_disk_is_formatted_again_after_a_cut_in_its_first_format():
    device, moments = FaultyDevice(TWO_ZONES), []
    device.after_write = lambda: moments.append(device.clone(keep_unflushed=True))
    await (await Rig.start(device)).finish()
    assert len(moments) >= 8
    for moment in moments:
        for outcome in outcomes(moment, random.Random(1)):
            rig = await Rig.start(outcome)
            assert await rig.tree() == {}
            await rig.finish()


async def test_recovery_can_be_cut_short_at_any_write():
    assert await _cut_every_recovery() >= 100


async def _cut_every_recovery():
    run = await Run("recovery").start(TINY, scenarios.SETUP)
    for change in (fs.Rename(b"/small", None, b"/d/large"), fs.Create(b"/e/new")):
        await run.do(change)
        await run.do(fs.Sync())
    return await run.judge(recovery_cuts=1)


async def _hunt():
    """Two of the workloads above, which pass as long as the code is whole."""
    await _cut_every_recovery()
    await scenarios.long_run(0, 150)


FLUSH_LINES = [
    number
    for number, line in enumerate(inspect.getsource(journal).splitlines(), 1)
    if "_disk.flush()" in line
]


@pytest.mark.parametrize("which", range(5))
async def test_the_harness_catches_the_removal_of_any_flush_in_the_journal(which, monkeypatch):
    assert len(FLUSH_LINES) == 5
    flush = Disk.flush

    async def flush_except_there(disk):
        caller = sys._getframe(1)
        if (caller.f_globals, caller.f_lineno) != (vars(journal), FLUSH_LINES[which]):
            await flush(disk)

    monkeypatch.setattr(Disk, "flush", flush_except_there)
    with pytest.raises(Violation):
        await _hunt()


async def test_the_harness_catches_an_early_reuse_of_a_freed_block(monkeypatch):
    start = Run.start

    async def start_without_holding(run, *arguments, **options):
        store = (await start(run, *arguments, **options)).rig.store
        store.observers.append(lambda _: store.committer.held.clear())
        return run

    monkeypatch.setattr(Run, "start", start_without_holding)
    with pytest.raises(Violation):
        await _hunt()
