"""A small volume with three snapshots, and what each of its trees holds."""

import asyncio
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cache
from unittest import mock

from fsserver.jobs import kept_passwords, reclaim, rollback
from fsserver.offline import fsck
from fsserver.storage.disk import Disk
from protocol import fs
from protocol.snapshots import ListSnapshots, Rollback, TakeSnapshot
from tests.frozen.snapshot_reader import SnapshotReader
from tests.fsserver.damage.history import repeatable
from tests.fsserver.damage.snapshots import brief, readable_in, tree_of
from tests.fsserver.rig import SMALL, Rig, check, problems, small_nodes
from tests.fsserver.specimen import content

NAMES = (b"one", b"two", b"three")


@dataclass
class Story:
    device: object
    superblock: object
    trees: dict
    """By snapshot, and for the live tree under None."""
    rolling_back: list
    """The disk after each commit of a rollback to `two`."""


async def tell_story(geometry=SMALL):
    rig, trees = await Rig.start(geometry), {}

    async def take(name):
        await rig(TakeSnapshot(name))
        trees[name] = await tree_of(rig, name)

    await rig.mkdir(b"/gone")
    for number in range(34):
        await rig.put(b"/gone/g%d" % number, b"deleted %d" % number if number % 9 == 0 else b"")
    await rig.put(b"/shared", content(b"shared", 5000))
    await rig.put(b"/changing", content(b"first", 5000))
    await rig(fs.Passwd(b"old password", 7))
    await take(b"one")
    for number in range(34):
        await rig(fs.Unlink(b"/gone/g%d" % number))
    await rig(fs.Rmdir(b"/gone"))
    await rig.mkdir(b"/d")
    await rig.put(b"/d/small", b"second")
    await rig.put(b"/changing", content(b"second", 5000))
    await take(b"two")
    await rig.put(b"/d/small", b"third")
    await rig(fs.Link(b"/d/small", None, b"/d/moved"))
    await rig(fs.Unlink(b"/d/small"))
    await rig.put(b"/changing", content(b"third", 5000))
    await rig.mkdir(b"/late")
    await rig.put(b"/late/large", content(b"late", 5000))
    await take(b"three")
    await rig(fs.Passwd(b"new password", 7))
    await rig.put(b"/newest", content(b"newest", 5000))
    trees[None], superblock = await rig.tree(), rig.store.superblock
    await rig.finish()
    return Story(rig.device, superblock, trees, await _cuts_of_a_rollback(rig.device.clone()))


async def _cuts_of_a_rollback(device):
    """Each is checkpointed, so that damage to it is not made good by the log."""
    rig, moments, cuts = await Rig.start(device), [], {}
    device.after_write = lambda: moments.append(device.clone())
    with short_steps():
        await rig(Rollback(b"two", True))
        await rig(fs.Sync())
    rig.kill()
    for moment in moments:
        if (reader := reader_of(moment)).id:
            report = await check(moment)
            assert (report.problems, report.plan.blocks) == ([], {})
            await fsck.repair(Disk(moment), report)  # With nothing to mend, it replays the log.
            cuts[len(reader.copies), reader.block(reader.root_block)] = moment
    return list(cuts.values())


@contextmanager
def short_steps():
    """Every step of a rollback is short, and has a commit of its own."""
    real = rollback.step

    async def step(store, operation):
        result = await real(store, operation)
        await store.committer.sync()
        return result

    with ExitStack() as stack:
        stack.enter_context(mock.patch.object(rollback, "_COPIES_PER_STEP", 3))
        for module in (rollback, reclaim, kept_passwords):
            stack.enter_context(mock.patch.object(module, "step", step))
        yield


@cache
def story(geometry=SMALL, *, tall=False):
    """It runs an event loop of its own, so call it from a fixture."""
    with repeatable(0, day=0), ExitStack() as stack:
        if tall:
            stack.enter_context(small_nodes())
            stack.enter_context(mock.patch("fsserver.structures.btree.NODE_ROOM", 90))
        return asyncio.run(tell_story(geometry))


def reader_of(device):
    return SnapshotReader(device.read_now(0, device.geometry.total_sectors))


def block_with(device, label):
    return next(n for n, data in device.blocks.items() if data.startswith(label + b" 0 "))


async def mend(device):
    report = await check(device)
    if report.problems:
        await fsck.repair(Disk(device), report)
        assert await problems(device) == []
    return report


async def judge_snapshots(rig, story):
    """None shows what it never had, and one that is not marked is whole. Returns the marks."""
    marks = {name: is_damaged for name, *_, is_damaged in await rig(ListSnapshots())}
    for name in marks.keys() & story.trees.keys():
        found, has_failed = await readable_in(rig, name)
        right = brief(story.trees[name])
        assert found.items() <= right.items()
        assert marks[name] or (found == right and not has_failed)
    return marks


def files_under_their_names(tree):
    """With their contents."""
    rescued = (b"/lost+found", b"/#")
    return {
        path: facts[4]
        for path, facts in tree.items()
        if facts[4] is not None and not any(part in path for part in rescued)
    }
