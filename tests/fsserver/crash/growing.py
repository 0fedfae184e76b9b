"""Workloads in which the volume grows. The harness checks that disk and volume end up one size."""

import errno

from protocol import fs
from tests.fsserver.crash.harness import Run
from tests.fsserver.crash.scenarios import SETUP
from tests.fsserver.rig import SMALL, TINY, small_nodes
from tests.fsserver.workload import some_request


async def fill(run):
    """Until no block is left."""
    for size in (40_000, 4096):
        run.refusals.discard(errno.ENOSPC)
        while errno.ENOSPC not in run.refusals:
            await run.do(fs.Replace(b"/fill%d" % len(run.trees), None, b"f" * size, 0o644))


async def grow_once(geometry, sizes, *, full=False, recovery_cuts=0.0, **options):
    """The power is cut only during the last of `sizes`, and during a write after it."""
    run = await Run(f"grow {geometry} to {sizes}").start(geometry, SETUP, **options)
    for size in sizes[:-1]:
        await run.do(fs.Grow(size))
    if full:
        await fill(run)
    await run.do(fs.Sync())
    run.cuts.clear()
    old = run.rig.store.superblock.blocks
    await run.do(fs.Unlink(b"/small"))  # It is still in the running batch when the growth starts.
    await run.do(fs.Grow(sizes[-1]))
    run.refusals.clear()
    await run.do(fs.Replace(b"/after", None, b"a" * 30_000, 0o644))
    await run.do(fs.Sync())
    assert run.refusals == {None}
    new = run.rig.store.superblock.blocks
    states = await run.judge(recovery_cuts=recovery_cuts)
    assert run.sizes == {old, new} and old < new
    return states


async def run_with_growth(seed, steps):
    """A disk that keeps filling, and grows by small steps."""
    with small_nodes():
        options = {"cache_blocks": 1} if seed % 2 else {}
        run = await Run(f"growth {seed}").start((TINY, SMALL, (35, 15))[seed % 3], **options)
        for _ in range(steps):
            roll = run.chance.random()
            if roll < 0.06 or errno.ENOSPC in run.refusals:
                run.refusals.clear()
                more_bytes = run.chance.choice([1, 20_000, 100_000, 300_000])
                await run.do(fs.Grow(run.rig.device.geometry.size_bytes + more_bytes))
            elif roll < 0.25:
                await run.do(fs.Sync())
            else:
                await run.do(some_request(run.chance, run.model))
        return await run.judge(recovery_cuts=0.03)
