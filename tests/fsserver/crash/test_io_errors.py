"""Fail the Nth device request, once and for good, for every N."""

import errno
import itertools

import pytest

from protocol import fs
from tests.fsserver.crash.scenarios import SETUP
from tests.fsserver.faulty import FaultyDevice
from tests.fsserver.model import Model
from tests.fsserver.rig import TINY, Rig
from tests.fsserver.workload import apply_to_both

WORKLOAD = [
    fs.Read(b"/d/large", None, 0, 20_000),
    fs.Replace(b"/new", None, b"n" * 40_000, 0o644),
    fs.Sync(),
    fs.Insert(b"/d/large", None, 5000, b"abc"),
    fs.DropCaches(),
    fs.Rename(b"/small", None, b"/e/moved"),
    fs.Unlink(b"/new"),
    fs.Sync(),
    fs.Read(b"/small", None, 0, 1000),
    fs.Create(b"/last"),
    fs.Sync(),
]


async def prepared(**options):
    rig, model = await Rig.start(TINY, **options), Model()
    for request in SETUP:
        await apply_to_both(rig, model, request)
    await rig.cold()
    return rig, model


@pytest.mark.parametrize("persistently", [False, True])
async def test_a_failed_request_is_reported_and_never_taken_for_durable(persistently):
    kinds = set()
    for nth in itertools.count():
        rig, model = await prepared(cache_blocks=4)
        failed = rig.device.fail_at(nth, persistently=persistently)
        trees, errors = [model.tree()], []
        for request in WORKLOAD:
            try:
                if isinstance(request, fs.Sync | fs.DropCaches):
                    await rig(request)
                    assert not {"write", "flush"} & set(failed)
                    trees = trees[-1:]
                else:
                    await apply_to_both(rig, model, request)
                    trees.append(model.tree())
            except OSError as error:
                errors.append(error)
        if not failed:
            break
        kinds.update(failed)
        assert errors or failed == ["read"]  # It was reading ahead.
        for error in errors:
            assert error.errno in (errno.EIO, errno.EROFS)
            assert "was made to fail" in error.strerror
        rig.kill()
        for device in (rig.device.after_cut([]), rig.device.clone()):
            restarted = await Rig.start(device)
            assert await restarted.tree() in trees
            await restarted.finish()
    assert kinds == {"read", "write", "flush"} and nth > 20


async def test_a_read_only_volume_says_why_and_still_serves_reads():
    rig, _ = await prepared()
    await rig.put(b"/new", b"data")
    rig.device.fail_at(0, persistently=False)
    for request in (fs.Sync(), fs.Create(b"/other"), fs.Sync()):
        with pytest.raises(OSError, match=r"read-only.*the write was made to fail") as refusal:
            await rig(request)
        assert refusal.value.errno == errno.EROFS
    assert len(await rig.get(b"/small")) == 200


@pytest.mark.parametrize("blank", [False, True])
async def test_a_start_that_meets_an_error_harms_nothing(blank):
    rig, model = await prepared()
    await apply_to_both(rig, model, fs.Unlink(b"/small"))
    await rig(fs.Sync())
    rig.kill()
    for nth in itertools.count():
        device = FaultyDevice(TINY) if blank else rig.device.clone()
        failed = device.fail_at(nth, persistently=True)
        try:
            (await Rig.start(device)).kill()
        except OSError as error:
            assert "was made to fail" in error.strerror
        if not failed:
            break
        restarted = await Rig.start(device.after_cut([]))
        assert await restarted.tree() == ({} if blank else model.tree())
        await restarted.finish()
    assert nth > 8
