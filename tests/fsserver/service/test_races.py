"""A request that waits must not act on what it learned before it waited."""

import asyncio
import errno

import pytest

from fsserver.operations import paths
from fsserver.service import passwords
from platterfs_shared import host
from protocol import fs
from tests.fsserver.rig import Rig, User


@pytest.fixture(autouse=True)
def _no_penalty(monkeypatch):
    monkeypatch.setattr(passwords, "FIRST_PENALTY_S", 0)


async def start(user, request):
    """Run a request as the server would, until it has to wait. Returns its future errno."""
    outcome = asyncio.get_running_loop().create_future()

    async def run():
        try:
            await user(request)
            outcome.set_result(None)
        except OSError as error:
            outcome.set_result(error.errno)

    user.service.spawn(run())
    for _ in range(50):
        await asyncio.sleep(0)
    assert not outcome.done()
    return outcome


@pytest.mark.parametrize(
    ("changed_to", "given", "refusal"),
    [(b"new", b"old", errno.EACCES), (b"new", b"new", None), (None, b"old", errno.EACCES)],
)
async def test_a_queued_login_is_judged_by_the_password_as_it_is_now(
    rig, changed_to, given, refusal
):
    await rig(fs.Passwd(b"old", 7))
    stranger = User(rig.service, trusted=False)
    async with rig.service.passwords._turns[stranger.peer.os_uid]:  # An earlier guess has it.
        login = await start(stranger, fs.Login(7, given))
        await rig(fs.Passwd(changed_to, 7))
    assert await login == refusal
    assert stranger.peer.uid == (None if refusal else 7)


async def test_a_login_that_waits_for_the_disk_meets_a_password_that_was_set_meanwhile():
    rig = await Rig.start()
    await rig(fs.Passwd(b"other", 8))
    await rig.put(b"f", b"")
    await rig.cold()
    await rig(fs.Passwd(b"other", 9))  # This caches all that setting a password needs.
    rig.store.cache.discard((await rig.store.run(paths.root)).start)  # The way to a home does not.
    rig.device.read_gate = asyncio.Event()
    login = await start(User(rig.service), fs.Login(7))
    await rig(fs.Passwd(b"new", 7))
    rig.device.read_gate.set()
    assert await login == host.ENOKEY
    await rig.finish()


async def test_a_password_that_is_being_hashed_does_not_land_on_a_new_volume(rig):
    user = await rig.user(7)
    async with rig.service.passwords._hashing:
        passwd = await start(user, fs.Passwd(b"secret"))
        formatting = await start(rig, fs.Format(True))
    assert (await passwd, await formatting) == (None, None)
    await user(fs.Login(7))


async def test_a_format_without_force_spares_a_file_that_was_on_its_way():
    rig = await Rig.start()
    other = await rig.user(1)
    await rig.cold()
    await rig(fs.Lookup(b"/"))
    rig.store.cache.discard(rig.store.superblock.bitmap_block(0))
    rig.device.read_gate = asyncio.Event()
    writing = await start(other, fs.Replace(b"f", None, b"data", 0o644))
    formatting = await start(rig, fs.Format())
    rig.device.read_gate.set()
    assert (await writing, await formatting) == (None, errno.ENOTEMPTY)
    assert await other.get(b"f") == b"data"
    await rig.finish()


async def test_after_a_format_that_failed_at_any_request_no_sync_or_stop_claims_success():
    for nth in range(100):
        rig = await Rig.start()
        await rig.put(b"unsynced", b"data")
        failed = rig.device.fail_at(nth, persistently=True)
        try:
            await rig(fs.Format(True))
        except OSError:
            rig.device.before_request = None
        else:
            break
        if rig.service.has_volume:  # It failed before it gave up the old volume.
            await rig(fs.Sync())
            assert await (await Rig.start(rig.device.after_cut([]))).get(b"unsynced") == b"data"
            continue
        with pytest.raises(OSError, match="formatting failed"):
            await rig(fs.Sync())
        if nth % 2:
            with pytest.raises(OSError, match="formatting failed"):
                await rig.service.close()
        else:
            await rig(fs.Format(True))
            await rig(fs.Sync())
            await rig.finish()
    assert nth > 10 and not failed
