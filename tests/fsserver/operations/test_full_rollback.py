"""A rollback cannot turn back, so it must not run out of space half-way."""

from contextlib import suppress
from functools import partial

import pytest

from fsserver.operations import accounts
from fsserver.storage.stalls import NoSpace
from protocol import fs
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
