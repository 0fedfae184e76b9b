import errno
import itertools
import random

import pytest

from fsserver.jobs.rollback import finish
from fsserver.operations import accounts
from protocol import fs
from protocol.snapshots import DeleteSnapshot, Rollback, TakeSnapshot
from tests.fsserver.crash import snapshotting
from tests.fsserver.crash.harness import Violation, outcomes
from tests.fsserver.crash.test_io_errors import prepared
from tests.fsserver.rig import TINY, Rig


@pytest.mark.parametrize("ending", range(len(snapshotting.ENDINGS)))
async def test_each_ending_is_all_or_nothing_at_every_cut(ending):
    changes = random.Random(ending).randrange(snapshotting.SEQUENCES // len(snapshotting.ENDINGS))
    run = await snapshotting.sequence(changes * len(snapshotting.ENDINGS) + ending)
    assert run.states_with_snapshots >= 15


@pytest.mark.parametrize("ending", [3, 5])
async def test_a_full_disk_is_no_trap_at_any_cut(ending):
    assert (await snapshotting.on_a_full_disk(ending, cache_blocks=1)).states >= 30


async def test_a_long_run_leaves_a_prefix_at_every_cut():
    assert (await snapshotting.long_run(3, 25)).states_with_snapshots >= 100


async def test_the_harness_catches_a_start_that_leaves_a_rollback_unfinished(monkeypatch):
    turns = itertools.count()

    async def commit_each_step(store, operation):
        result = await store.run(operation)
        await store.committer.sync()
        return result

    async def only_the_first_time(store):
        if not next(turns):
            await finish(store)

    monkeypatch.setattr("fsserver.jobs.rollback.step", commit_each_step)
    await snapshotting.sequence(5)
    monkeypatch.setattr("fsserver.jobs.rollback.finish", only_the_first_time)
    with pytest.raises(Violation):
        await snapshotting.sequence(5)


async def test_no_cut_in_a_rollback_brings_back_an_old_password():
    rig, moments = await Rig.start(TINY), []

    async def set_hashes(hashes):
        for uid, hashed in hashes.items():
            await rig.run(lambda txn, u=uid, h=hashed: accounts.set_password_hash(txn, u, h))

    today = {7: b"new/" * 60, 8: None, 9: b"first"}
    await set_hashes({7: b"old", 8: b"removed since"})
    await rig(TakeSnapshot(b"s"))
    await set_hashes(today)
    await rig.put(b"/new", b"abandoned")
    await rig(fs.Sync())
    rig.device.after_write = lambda: moments.append(rig.device.clone(keep_unflushed=True))
    await rig(Rollback(b"s"))
    trees = set()
    for moment in moments:
        for device in outcomes(moment, random.Random(1)):
            again = await Rig.start(device)
            found = await again.run(lambda txn: {u: accounts.password_hash(txn, u) for u in today})
            assert found == today
            trees.add(tuple(await again.tree()))
            await again.finish()
    assert trees == {(), (b"/new",)}


@pytest.mark.parametrize("persistently", [False, True])
async def test_a_disk_that_fails_at_any_request_leaves_a_prefix(persistently):
    workload = [
        TakeSnapshot(b"a"), fs.Unlink(b"/d/large"), TakeSnapshot(b"b"), fs.Unlink(b"/small"),
        DeleteSnapshot(b"b"), Rollback(b"a"),
    ]  # fmt: skip
    for nth in itertools.count():
        rig, model = await prepared(cache_blocks=2)
        failed, states = rig.device.fail_at(nth, persistently=persistently), [model.everything()]
        for request in workload:
            model.apply(1, request)
            states.append(model.everything())  # Even one that fails may have happened.
            try:
                await rig(request)
            except OSError as error:
                assert failed and error.errno in (errno.EIO, errno.EROFS)
                break
            states = states[-1:] if isinstance(request, TakeSnapshot | Rollback) else states
        rig.kill()
        if not failed:
            break
        again = await Rig.start(rig.device.after_cut([]))
        assert await again.everything() in states
        await again.finish()
    assert nth > 30
