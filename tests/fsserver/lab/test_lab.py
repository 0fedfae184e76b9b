import errno
from itertools import groupby

import msgpack
import pytest

from fsserver.lab.trial import Trial
from fsserver.service import scratch
from fsserver.service.lab_process import Start
from fsserver.storage.journal import Journal
from protocol import fs, views
from protocol.framing import frame
from protocol.schema import WIRE_NAMES
from protocol.snapshots import DeleteSnapshot, Rollback, TakeSnapshot
from tests.fsserver.rig import DIRECTORY, MEDIUM, SMALL, Rig


async def trial_on(rig, *, journal=True, meanwhile=None):
    """The lab's side, in this process."""
    blocks = {}
    async for more in scratch.copy_blocks(rig.store):
        blocks |= more
        if meanwhile:
            await meanwhile.pop()()
    orders = Start(rig.device.geometry, journal, False, rig.peer.cwd, b"/")
    return await Trial.start(blocks, orders)


async def ask(trial, request):
    reply = await trial.run(frame((1, WIRE_NAMES[type(request)], request)))
    _, error, result = msgpack.unpackb(reply[4:])
    assert error is None, result
    return result


async def states(trial):
    while (progress := await trial.judge_next_cut())["result"] is None:
        pass
    return [state for state, _ in groupby(cut["state"] for cut in progress["result"]["cuts"])]


@pytest.mark.parametrize(
    "operation",
    [TakeSnapshot(b"new"), fs.Unlink(b"big"), Rollback(b"old"), DeleteSnapshot(b"old")],
    ids=lambda operation: type(operation).__name__,
)
async def test_snapshots_come_through_every_cut(operation):
    rig = await Rig.start(SMALL)
    await rig.put(b"big", b"b" * 30_000)
    await rig(TakeSnapshot(b"old"))
    await rig.put(b"later", b"l")
    for journal in (True, False):
        await ask(trial := await trial_on(rig, journal=journal), operation)
        found = await states(trial)
        assert found == ["before", "after"] if journal else "broken" in found
    await rig.finish()


async def test_the_copy_has_what_is_not_yet_home_and_what_changes_while_it_is_made():
    rig = await Rig.start(MEDIUM)
    await rig.put(b"home", b"h" * 600_000)
    await rig.cold()
    await rig.put(b"logged", b"l")
    await rig(fs.Sync())
    await rig.put(b"running", b"r")

    async def replace_and_reuse_the_blocks():
        await rig.put(b"home", b"x" * 5000)
        await rig(fs.DropCaches())
        await rig.put(b"meanwhile", b"m" * 600_000)

    trial = await trial_on(rig, meanwhile=[replace_and_reuse_the_blocks])
    for name in (b"home", b"logged", b"running", b"meanwhile"):
        assert await ask(trial, fs.Read(name, None, 0, 1 << 20)) == await rig.get(name)
    assert not rig.store.observers
    await rig.finish()


async def test_it_would_notice_a_recovery_that_replays_nothing(monkeypatch):
    rig = await Rig.start(SMALL)
    await ask(trial := await trial_on(rig), fs.Create(b"d", None, DIRECTORY))
    recover = Journal.recover

    async def forgetful(journal):
        checkpoint = journal.checkpoint
        journal.checkpoint = lambda **how: journal.logged.clear() or checkpoint(**how)
        return await recover(journal)

    monkeypatch.setattr(Journal, "recover", forgetful)
    assert await states(trial) == ["before", "broken", "after"]
    await rig.finish()


async def test_a_damaged_volume_is_refused():
    rig = await Rig.start(SMALL)
    await rig.put(b"a", b"a")
    await rig.cold()
    rig.device.flip(rig.store.superblock.allocatable(0).start + 1, 100)
    with pytest.raises(OSError, match="damaged already"):
        await rig(views.CrashBegin())
    assert rig.peer.lab is None


@pytest.mark.parametrize(
    ("limit", "value", "cause"),
    [
        ("MAX_DISK_BYTES", 512 << 10, "a disk of up to 512 KiB, and this one has 1 MiB"),
        ("MAX_USED_BYTES", 64 << 10, "up to 64 KiB in use"),
        ("MAX_INODES", 2, "up to 2 inodes, and this one has 3"),
    ],
)
async def test_a_large_volume_is_refused_before_anything_is_read(monkeypatch, limit, value, cause):
    rig = await Rig.start(SMALL)
    await rig.put(b"a", bytes(100_000))
    await rig.cold()
    monkeypatch.setattr(scratch, limit, value)
    with pytest.raises(OSError, match=cause) as caught:
        await rig(views.CrashBegin())
    assert caught.value.errno == errno.EFBIG and not rig.device.reads
