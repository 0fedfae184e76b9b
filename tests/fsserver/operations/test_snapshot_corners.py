"""Snapshots with a second trouble at once: a full disk, or another rollback."""

import asyncio
from contextlib import suppress
from functools import partial

import pytest

from fsserver.operations import accounts
from fsserver.storage.stalls import NoSpace
from protocol import fs
from protocol.quotas import GetQuota, SetQuota
from protocol.snapshots import Rollback, TakeSnapshot
from tests.fsserver.operations.test_snapshots import fill
from tests.fsserver.rig import SMALL, Rig


@pytest.mark.parametrize("users_before", [0, 200])
async def test_the_passwords_that_filled_the_disk_still_fit_after_a_rollback(users_before):
    rig, passwords = await Rig.start(SMALL), {}

    async def set_passwords(users, letter):
        for uid in range(2, 2 + users):
            await rig.run(partial(accounts.set_password_hash, uid=uid, hashed=letter * 90))
            passwords[uid] = letter * 90

    await set_passwords(users_before, b"a")
    await rig.put(b"/spare", bytes(40 * 4096))
    await fill(rig)
    await rig(fs.Unlink(b"/spare"))
    await rig(TakeSnapshot(b"s"))
    with suppress(NoSpace):
        await set_passwords(1000, b"b")
    assert b"b" * 90 in passwords.values() and len(passwords) < 1000
    await rig(Rollback(b"s"))
    for uid, hashed in passwords.items():
        assert await rig.run(partial(accounts.password_hash, uid=uid)) == hashed
    for name in await rig.names(b"/"):
        await rig(fs.Unlink(b"/" + name))
    await rig.finish()


async def test_quotas_can_be_switched_on_when_a_snapshot_has_claimed_the_reserve():
    rig = await Rig.start(SMALL)
    await rig.put(b"/spare", bytes(15 * 4096))
    await fill(rig)
    await rig(fs.Unlink(b"/spare"))
    await rig(TakeSnapshot(b"s"))
    await rig(SetQuota(7, 1000, None))
    assert (await rig(GetQuota(7))).max_bytes == 1000
    for name in await rig.names(b"/"):
        await rig(fs.Unlink(b"/" + name))
    await rig.finish()


async def test_a_second_rollback_lets_the_mounts_answer_the_first():
    rig = await Rig.start(SMALL)
    await rig(TakeSnapshot(b"s"))
    mount, told = await rig.user(1), asyncio.Queue()
    mount.peer.notify = told.put_nowait
    rig.service.delegation.mounts.add(mount.peer)
    rig.service.spawn(rig(Rollback(b"s")))
    await told.get()
    second = asyncio.create_task(rig(Rollback(b"s")))
    for _ in range(20):
        await asyncio.sleep(0)
    assert not rig.service.paused
    mount.peer.resets.popleft().set()
    await told.get()
    mount.peer.resets.popleft().set()
    await second
    await rig.finish()
