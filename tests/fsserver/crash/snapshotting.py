"""Workloads with snapshots. Each returns its Run, once every crash state has been judged."""

from protocol import fs
from protocol.snapshots import DeleteSnapshot, Rollback, TakeSnapshot
from tests.fsserver.crash import growing
from tests.fsserver.crash.harness import Run
from tests.fsserver.crash.scenarios import BETWEEN, CHANGES, SETUP
from tests.fsserver.rig import SMALL, TINY, TWO_ZONES, small_nodes
from tests.fsserver.workload import some_request, some_snapshot_request

ENDINGS = [
    [],
    [DeleteSnapshot(b"old")],
    [DeleteSnapshot(b"new")],
    [DeleteSnapshot(b"new"), DeleteSnapshot(b"old")],
    [Rollback(b"new")],
    [Rollback(b"old", force=True)],
]
_CHANGES = [change for change in CHANGES if not isinstance(change, fs.Format)]
SEQUENCES = len(ENDINGS) * len(BETWEEN) * len(_CHANGES) ** 2


async def sequence(index):
    """A snapshot, a change, another snapshot, another change, and one of the endings."""
    run = await Run(f"snapshots {index}").start(TINY, [*SETUP, TakeSnapshot(b"old")])
    index, ending = divmod(index, len(ENDINGS))
    index, between = divmod(index, len(BETWEEN))
    first, second = divmod(index, len(_CHANGES))
    requests = [_CHANGES[first], TakeSnapshot(b"new"), _CHANGES[second], BETWEEN[between]]
    for request in [*requests, *ENDINGS[ending], fs.Sync()]:
        if request is not None:
            await run.do(request)
    await run.judge(recovery_cuts=0.03)
    return run


async def long_run(seed, steps):
    """It also cuts the power in the volume's first snapshot, and grows the volume now and then."""
    with small_nodes():
        options = {"cache_blocks": 1} if seed % 2 else {}
        run = await Run(f"snapshot run {seed}").start((TINY, SMALL, TWO_ZONES)[seed % 3], **options)
        await run.do(TakeSnapshot(b"s0"))
        for _ in range(steps):
            roll = run.chance.random()
            if roll < 0.15:
                await run.do(fs.Sync())
            elif roll < 0.35:
                await run.do(some_snapshot_request(run.chance, run.model))
            elif roll < 0.36:
                await run.do(fs.Grow(run.rig.device.geometry.size_bytes + 50_000))
            elif roll < 0.38:
                await run.put_in_steps(b"/put", [run.chance.randbytes(9000) for _ in range(2)])
            else:
                await run.do(some_request(run.chance, run.model))
        await run.judge(recovery_cuts=0.02)
    return run


async def on_a_full_disk(ending, **options):
    """Every file is removed, and then comes one of the endings."""
    setup = [*SETUP, TakeSnapshot(b"old"), _CHANGES[0], TakeSnapshot(b"new")]
    run = await Run(f"full {ending}").start(TINY, setup, **options)
    await growing.fill(run)
    await run.do(fs.Sync())
    run.cuts.clear()
    run.refusals.clear()
    for path in (b"/small", b"/d/large", b"/e/new"):
        await run.do(fs.Unlink(path))
    for request in [*ENDINGS[ending], fs.Sync()]:
        await run.do(request)
    assert run.refusals == {None}
    await run.judge(recovery_cuts=0.05)
    return run
