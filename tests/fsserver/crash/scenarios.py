"""The workloads that the power is cut under. Each returns how many crash states it judged."""

import errno
import random
import stat

from fsserver.jobs.defrag import defragment
from protocol import fs
from tests.fsserver.crash.harness import Run
from tests.fsserver.rig import DIRECTORY, SMALL, TINY, TWO_ZONES, small_nodes
from tests.fsserver.workload import some_request


def _data(size):
    return random.Random(size).randbytes(size)


SETUP = [
    fs.Create(b"/d", None, DIRECTORY),
    fs.Create(b"/e", None, DIRECTORY),
    fs.Replace(b"/small", None, _data(200), 0o644),
    fs.Replace(b"/d/large", None, _data(13_000), 0o644),
]
CHANGES = [
    fs.Create(b"/e/new"),
    fs.Create(b"/d/sub", None, DIRECTORY),
    fs.Create(b"/d/sym", None, stat.S_IFLNK, None, b"large"),
    fs.Link(b"/small", None, b"/d/hard"),
    fs.Unlink(b"/small"),
    fs.Unlink(b"/d/large"),
    fs.Rmdir(b"/e"),
    fs.Rename(b"/small", None, b"/d/large"),
    fs.Rename(b"/e", None, b"/d/e"),
    fs.Rename(b"/small", None, b"/e", exchange=True),
    fs.Replace(b"/small", None, _data(30_000), 0o644),
    fs.Replace(b"/d/large", None, _data(50), 0o644),
    fs.Write(b"/d/large", None, 5000, _data(100)),
    fs.Write(b"/small", None, 20_000, _data(10)),
    fs.Insert(b"/d/large", None, 4000, _data(3)),
    fs.DeleteRange(b"/d/large", None, 100, 5000),
    fs.Setattr(b"/d/large", size=4500),
    fs.Setattr(b"/small", uid=7),
    fs.SetLevel(b"/d", None, 2),
    fs.Setxattr(b"/small", None, b"user.k", _data(4100)),
    fs.Format(force=True),
]
BETWEEN = [None, fs.Sync(), fs.DropCaches()]


def sequences(length):
    """How many there are: each is `length` changes, and one way of settling between them."""
    return len(CHANGES) ** length * (len(BETWEEN) if length > 1 else 1)


async def short_sequence(length, index):
    run = await Run(f"sequence {length}/{index}").start(TINY, SETUP)
    between = BETWEEN[index // len(CHANGES) ** length]
    for position in range(length):
        if position and between is not None:
            await run.do(between)
        await run.do(CHANGES[index // len(CHANGES) ** position % len(CHANGES)])
    await run.do(fs.Sync())
    return await run.judge(recovery_cuts=0.05)


async def long_run(seed, steps):
    """On the tiny disk it fills the disk; on all it fills the log and reuses freed blocks."""
    geometry = (TINY, SMALL, TWO_ZONES)[seed % 3]
    with small_nodes():
        run = await Run(seed).start(geometry, **({"cache_blocks": 2} if seed % 2 else {}))
        if geometry == TWO_ZONES:  # Leave room in both zones, so that commits go to both logs.
            await _fill_most_of_the_first_zone(run)
        for _ in range(steps):
            roll = run.chance.random()
            if roll < 0.25:
                await run.do(fs.Sync())
            elif roll < 0.28:
                chunks = [run.chance.randbytes(30_000) for _ in range(3)]
                await run.put_in_steps(run.chance.choice([b"/a", b"/put"]), chunks)
            else:
                await run.do(some_request(run.chance, run.model))
        assert geometry != TINY or errno.ENOSPC in run.refusals or steps < 100
        return await run.judge(recovery_cuts=0.03)


async def defragment_a_thinned_volume(seed):
    """No cut may show any change at all."""
    chance = random.Random(seed)
    names = [b"/%d" % index for index in range(40)]
    setup = [fs.Replace(name, None, _data(chance.randrange(1, 1500)), 0o644) for name in names]
    for _ in range(6):  # Two files that grow in turn are scattered.
        setup += [fs.Write(name, None, None, _data(4096)) for name in names[:2]]
    setup += [fs.Unlink(name) for name in chance.sample(names[2:], 28)]
    run = await Run(f"defrag {seed}").start(TINY, setup)
    moved = await defragment(run.rig.store)
    assert moved["moved_small_files"] or moved["moved_blocks"]
    return await run.judge(recovery_cuts=0.1)


async def _fill_most_of_the_first_zone(run):
    """With an open, unnamed file, whose zeros each recovery has to free but nobody has to read."""
    note_cut, run.rig.device.after_write = run.rig.device.after_write, None
    handle = await run.rig(fs.Stage(b"/ballast"))
    for _ in range((run.rig.store.superblock.zone_blocks - 330) // 100):
        await run.rig(fs.Write(b"", handle, None, bytes(100 * 4096)))
    await run.rig(fs.Sync())
    run.rig.device.after_write = note_cut
