"""Histories with quotas, and what must hold of those after a repair."""

from protocol import fs
from protocol.quotas import ListQuotas, SetQuota
from tests.fsserver.damage.history import History
from tests.fsserver.damage.snapshots import HistoryWithSnapshots, TrialWithSnapshots
from tests.fsserver.damage.trial import Trial
from tests.fsserver.quota_model import recount, reported_use

LIMITS = {uid: (1 << 30) + uid for uid in range(2, 60)}
"""Too high to refuse anything, and enough of them for several small leaves."""


class HistoryWithQuotas(History):
    def __init__(self, seed):
        super().__init__(seed)
        self.is_release_1 = False

    async def _settle_in(self):
        await super()._settle_in()
        for uid, limit in LIMITS.items():
            await self._rig(SetQuota(uid, limit))
        await self._rig(fs.DropCaches())


def _nodes(image):
    blocks = image.blocks | image.reader.logged
    return {number: raw for number, raw in sorted(blocks.items()) if raw.startswith(b"QUOT")}


def places(image):
    return {"quota": list(_nodes(image))}


class TrialWithQuotas(Trial):
    async def _finish_with(self, rig):
        await self._judge_quotas(rig)
        await super()._finish_with(rig)

    async def _judge_quotas(self, rig):
        """Use is exact. A limit is gone only if its leaf was struck, and then the repair says so.

        An older version of a leaf passes for valid: see "Lost writes" in docs/guarantees.md.
        """
        if (reported := await reported_use(rig)) != (right := await recount(rig)):
            self._fail("unrepaired", f"the use is {right}, and not {reported}")
        found = {one.uid: one.max_bytes for one in await rig(ListQuotas()) if one.max_bytes}
        if not found.items() <= LIMITS.items():
            self._fail("unrepaired", f"there are limits that nobody set: {found}")
        if not (lost := LIMITS.keys() - found.keys()):
            return
        self.outcomes["quota limits were lost"] += 1
        harm, is_whole = self.harm, self.harm.image.reader.is_whole
        struck = {n: raw for n, raw in _nodes(harm.image).items() if n in harm.blocks}
        spared = [uid for uid in lost if not any(b"l%010d" % uid in raw for raw in struck.values())]
        has_older = any(is_whole(harm.block(number), b"QUOT", number) for number in struck)
        if spared:
            self._fail("unrepaired", f"users {spared} lost limits that the damage had spared")
        elif not has_older and not any("quota limits" in loss for loss in self.report.losses):
            self._fail("unrepaired", f"users {sorted(lost)} lost their limits, and nobody said so")


class HistoryWithBoth(HistoryWithQuotas, HistoryWithSnapshots):
    pass


class TrialWithBoth(TrialWithQuotas, TrialWithSnapshots):
    pass
