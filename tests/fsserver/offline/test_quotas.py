"""A repair leaves use exact, and loses no limit but those in a damaged block."""

import asyncio
import errno
import random
import re

import pytest

from fsserver.format.quotas import QuotaNode
from fsserver.offline import fsck
from fsserver.storage.disk import Disk
from protocol import fs
from protocol.quotas import ListQuotas, SetQuota
from tests.fsserver.crash.harness import outcomes
from tests.fsserver.faulty import ZEROS
from tests.fsserver.offline.volumes import close, fill, inode_of, repaired
from tests.fsserver.quota_model import recount, reported_use
from tests.fsserver.rig import SMALL, Rig, check, problems, small_nodes

LIMITS = {uid: 100_000 + uid for uid in range(2, 90)}


class Volume:
    async def build(self):
        rig = await Rig.start(SMALL)
        with small_nodes():
            for uid, limit in LIMITS.items():
                await rig(SetQuota(uid, limit))
            for uid in range(2, 40):
                await rig(fs.Create(b"/%d" % uid, owner=(uid, uid)))
                await rig(fs.Write(b"/%d" % uid, None, 0, b"x" * 150 * uid))
        await rig(fs.Setxattr(b"/7", None, b"user.k", b"v" * 300))
        await rig.put(b"/filler", b"")
        await fill(rig)
        self.root, self.inodes = rig.store.quotas.root, (await inode_of(rig, b"/39")).block
        self.device, self.superblock = await close(rig, keep_log=False)
        self.leaves = {number: self.node(number) for number in self.node(self.root).values}
        return self

    def node(self, number):
        return QuotaNode.decode(self.device.blocks[number], self.superblock.volume_id, number)

    def without(self, *numbers):
        device = self.device.clone()
        for number in numbers:
            device.poke(number, ZEROS)
        return device

    def with_wrong_use(self):
        number, leaf = next((n, leaf) for n, leaf in self.leaves.items() if leaf.names[0] > b"u")
        leaf, device = leaf.copy(), self.device.clone()
        leaf.values[0] += 1
        device.poke(number, leaf.encode(self.superblock.volume_id, number))
        return device


@pytest.fixture(scope="module")
def volume():
    """It is full, and its tree has several leaves of limits and several of use."""
    return asyncio.run(Volume().build())


async def limits_once_exact(rig):
    assert await reported_use(rig) == await recount(rig)
    limits = {one.uid: one.max_bytes for one in await rig(ListQuotas()) if one.max_bytes}
    await rig.finish()
    return limits


async def test_a_damaged_leaf_costs_only_its_own_limits_and_their_users_are_named(volume):
    assert len(volume.leaves) >= 5
    for number, leaf in volume.leaves.items():
        lost = {int(name[1:11]) for name in leaf.names if name.startswith(b"l")}
        report, rig = await repaired(volume.without(number))
        assert await limits_once_exact(rig) == {u: n for u, n in LIMITS.items() if u not in lost}
        assert len(report.losses) == bool(lost)
        for loss in report.losses:
            first, *last = map(int, re.findall(r"\d+", loss))
            assert first <= min(lost) and all(max(lost) <= uid for uid in last)


@pytest.mark.parametrize("also", [None, "table_block", "bitmap_block"])
async def test_a_damaged_root_costs_no_limit(volume, also):
    others = [getattr(volume.superblock, also)(0)] if also else []
    report, rig = await repaired(volume.without(volume.root, *others))
    assert await limits_once_exact(rig) == LIMITS
    assert [loss[:7] for loss in report.losses] == ["perhaps"] * bool(also)


async def test_a_rebuilt_superblock_names_the_feature_again(volume):
    _, rig = await repaired(volume.without(0, volume.superblock.blocks))
    assert rig.store.superblock.features == [b"quotas"]
    assert await limits_once_exact(rig) == LIMITS


async def test_a_wrong_figure_is_found_and_counted_again(volume):
    report, rig = await repaired(volume.with_wrong_use())
    (problem,) = report.problems
    assert re.fullmatch(r"quotas: user \d+ has \d+ (bytes|files), not \d+", problem)
    assert await limits_once_exact(rig) == LIMITS


async def test_nobody_pays_for_files_that_a_repair_has_lost(volume):
    report, rig = await repaired(volume.without(volume.inodes))
    assert report.losses and 39 not in await reported_use(rig)
    assert await limits_once_exact(rig) == LIMITS


async def test_a_repair_that_is_cut_short_loses_no_limit(volume):
    device, moments = volume.without(volume.root), []
    report = await check(device)
    device.after_write = lambda: moments.append(device.clone(keep_unflushed=True))
    await fsck.repair(Disk(device), report)
    assert len(moments) > 4
    for moment in moments:
        cut = random.Random(1).choice(list(outcomes(moment, random.Random(1))))
        if (again := await check(cut)).problems:
            await fsck.repair(Disk(cut), again)
        assert await problems(cut) == []
        assert await limits_once_exact(await Rig.start(cut)) == LIMITS


@pytest.mark.parametrize("which", ["root", "leaf"])
async def test_until_the_repair_a_user_can_remove_and_not_add(volume, which):
    leaf = next(n for n, leaf in volume.leaves.items() if b"u0000000007.b" in leaf.names)
    rig = await Rig.start(volume.without(volume.root if which == "root" else leaf))
    await rig(fs.Unlink(b"/filler"))
    with pytest.raises(OSError, match="quota of user 7 is not known: run platterfs-fsck") as caught:
        await rig(fs.Write(b"/7", None, None, bytes(9000)))
    assert caught.value.errno == errno.EIO
    await rig(fs.Unlink(b"/7"))
    await rig.put(b"/mine", b"the superuser can go on")
    await rig.service.close()
    await limits_once_exact((await repaired(rig.device))[1])
