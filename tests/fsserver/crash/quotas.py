"""Workloads with quotas. After each cut the limits are those of the same prefix as the tree, and
each user's use is what a walk of the tree finds."""

import errno

from protocol import fs
from protocol.quotas import SetQuota
from protocol.snapshots import Rollback, TakeSnapshot
from tests.fsserver.crash.harness import Run, Violation
from tests.fsserver.quota_model import (
    QuotaModel,
    apply_with_quotas,
    expected_limits,
    recount,
    reported_limits,
    reported_use,
    some_quota_request,
)
from tests.fsserver.rig import SMALL, TINY, TWO_ZONES, Rig, small_nodes
from tests.fsserver.workload import some_request, some_snapshot_request


class QuotaRun(Run):
    def __init__(self, seed):
        super().__init__(seed)
        self.model = QuotaModel()

    async def start(self, geometry, setup=(), **options):
        await super().start(geometry, setup, **options)
        self.limits = [expected_limits(self.model)]
        """One for each of `trees`."""
        self.marks = set()
        """How far a count had got, at each cut."""
        return self

    def _note_cut(self, begun=1):
        super()._note_cut(begun)
        if self.rig.service.has_volume:
            self.marks.add(self.rig.store.quotas.counted)

    async def do(self, request):
        if isinstance(request, fs.Sync | fs.DropCaches | fs.Grow | TakeSnapshot | Rollback):
            await super().do(request)
        else:
            self.refusals.add(await apply_with_quotas(self.rig, self.rig, self.model, request))
            self.trees.append(self.model.everything())
        self.limits += [expected_limits(self.model)] * (len(self.trees) - len(self.limits))

    async def _judge_disk(self, device, cut):
        untouched = device.clone(keep_unflushed=True)
        await super()._judge_disk(device, cut)
        rig = await Rig.start(untouched, **self.options)
        try:
            found = await rig.everything(), await reported_limits(rig)
            reported, right = await reported_use(rig), await recount(rig)
        finally:
            await rig.service.close()
        where = f"seed {self.seed}, cut {cut.number}"
        if reported != right:
            raise Violation(f"{where}: the use is {right}, and not {reported}")
        if (
            found
            not in list(zip(self.trees, self.limits, strict=True))[cut.durable : cut.begun + 1]
        ):
            raise Violation(f"{where}: the limits are not those of the tree's prefix")


def _files_of(uids):
    for number, uid in enumerate(uids):
        yield fs.Replace(b"/%d" % number, None, b"x" * (number % 5 * 60), 0o644)
        yield fs.Setattr(b"/%d" % number, uid=uid)


async def first_count(seed):
    """Quotas are switched on and off again. Each step of the count has a commit of its own."""
    with small_nodes():
        run = QuotaRun(f"first count {seed}")
        setup = _files_of(run.chance.choices(range(2, 60), k=36))
        await run.start(SMALL, setup, **({"cache_blocks": 1} if seed % 2 else {}))
        run.rig.store.finishers.append(lambda txn: setattr(txn, "ends_batch", True))
        for request in (SetQuota("default", 50_000), fs.Sync(), SetQuota("default", None)):
            await run.do(request)
        await run.do(fs.Sync())
        await run.judge(recovery_cuts=0.03)
    return run


async def rollback(seed):
    """The limits are today's, and the use is the snapshot's or today's, whole."""
    setup = [SetQuota(7, 90_000), *_files_of([7, 7, 8]), TakeSnapshot(b"s")]
    setup += [fs.Write(b"/0", None, 0, b"y" * 9000), fs.Unlink(b"/2"), SetQuota(7, 100, 1)]
    options = {"cache_blocks": 1} if seed % 2 else {}
    run = await QuotaRun(f"quota rollback {seed}").start(TINY, setup, **options)
    await run.do(Rollback(b"s"))
    await run.judge(recovery_cuts=0.05)
    return run


async def long_run(seed, steps):
    """The superuser works on files that it gives away, and so meets their owners' limits."""
    with small_nodes():
        options = {"cache_blocks": 1} if seed % 2 else {}
        geometry = (TINY, SMALL, TWO_ZONES)[seed % 3]
        run = await QuotaRun(f"quota run {seed}").start(geometry, _files_of([7, 7, 8]), **options)
        await run.do(SetQuota("default", 1000 if seed % 5 == 0 else 20_000))
        for _ in range(steps):
            roll = run.chance.random()
            if roll < 0.15:
                await run.do(fs.Sync())
            elif roll < 0.2:
                await run.do(some_quota_request(run.chance))
            elif roll < 0.3 and seed % 4 > 1:
                await run.do(some_snapshot_request(run.chance, run.model))
            else:
                await run.do(some_request(run.chance, run.model, "chown" if roll < 0.4 else None))
        assert errno.EIO not in run.refusals
        await run.judge(recovery_cuts=0.02)
    return run
