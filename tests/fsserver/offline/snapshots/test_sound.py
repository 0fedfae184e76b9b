"""A sound volume with snapshots is clean, wherever its power is cut."""

import random
from functools import partial

import pytest

from fsserver.offline import fsck
from fsserver.storage.disk import Disk
from protocol import fs
from protocol.quotas import SetQuota
from protocol.snapshots import Rollback, TakeSnapshot
from tests.fsserver.model import Model
from tests.fsserver.rig import SMALL, TINY, TWO_ZONES, Rig, check, small_nodes
from tests.fsserver.workload import apply_to_both, some_request, some_snapshot_request


def end_batch(store, txn):
    """Each step of a deletion gets a commit of its own."""
    if txn.changed:
        store.committer.end_batch()


async def cuts_of_a_history(seed, steps=60):
    chance, model, cuts = random.Random(seed), Model(), []
    rig = await Rig.start((TINY, SMALL, TWO_ZONES)[seed % 3])
    if seed % 2:
        await rig(SetQuota("default", 1 << 40, 1 << 20))
    for step in range(steps):
        if chance.random() < 0.25:
            kind = chance.choice(["take", "take", "take", "delete", "rollback"])
            request = some_snapshot_request(chance, model, kind)
            if kind != "take":
                rig.device.after_write = lambda: cuts.append(rig.device.clone(keep_unflushed=True))
        else:
            request = some_request(chance, model)
        rig.store.observers[:] = [partial(end_batch, rig.store)] if rig.device.after_write else []
        await apply_to_both(rig, model, request)
        await rig.store.freeing.wait()
        if rig.device.after_write or step % 5 == 0:
            await rig(fs.Sync())
            cuts.append(rig.device.clone(keep_unflushed=True))
        rig.device.after_write = None
    await rig.finish()
    for name in model.snapshot_names():  # The check of a live tree goes through all of it.
        gone_back = await Rig.start(rig.device.clone())
        await gone_back(Rollback(name, True))
        await gone_back.finish()
    return cuts


@pytest.mark.parametrize("seed", range(3))
async def test_no_cut_shows_a_problem(seed):
    with small_nodes():
        cuts = await cuts_of_a_history(seed)
    for cut in cuts:
        report = await check(cut)
        assert (report.problems, report.plan.blocks) == ([], {})


async def test_what_snapshots_share_is_read_once():
    rig, sectors = await Rig.start(TWO_ZONES), []

    async def blocks_read():
        await rig(fs.DropCaches())
        sectors.clear()
        report = await fsck.check(Disk(rig.device), read, read_data=True)
        assert report.problems == []
        return sum(sectors) // 8

    def read(first, count):
        sectors.append(count)
        return rig.device.read_now(first, count)

    for number in range(300):
        await rig.put(b"/%d" % number, bytes(5000))
    without = await blocks_read()
    for number in range(20):
        await rig(TakeSnapshot(b"%d" % number))
        await rig(fs.Write(b"/%d" % number, None, 0, b"changed"))
    assert without > 600 and await blocks_read() - without < 20 * 10
    await rig.finish()
