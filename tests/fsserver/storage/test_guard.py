"""Two servers on one device that has no single-writer rule."""

import asyncio
import errno

import pytest

from fsserver.service.state import Service
from fsserver.storage.guard import Guarded
from fsserver.storage.store import Settings
from protocol import fs
from tests.fsserver.faulty import FaultyDevice
from tests.fsserver.rig import TINY, Rig, problems

BEAT_S = 0.04


@pytest.fixture
def shared():
    device = FaultyDevice(TINY)
    device.exclusive = False
    return device


async def server(device):
    guarded = Guarded(device, BEAT_S)
    rig = Rig(await Service.attach(guarded, Settings()))
    rig.service, rig.guarded = rig.service, guarded
    await rig(fs.Hello())
    return rig


async def test_a_second_server_is_refused_until_the_first_has_left(shared):
    first = await server(shared)
    with pytest.raises(OSError, match="in use by another file-system server on") as caught:
        await server(shared)
    assert caught.value.errno == errno.EBUSY
    await first.put(b"f", b"first")
    await first.service.close()
    second = await server(shared)
    assert await second.get(b"f") == b"first"
    await second.service.close()


async def test_of_two_that_start_at_once_on_a_blank_disk_one_wins(shared):
    started = await asyncio.gather(server(shared), server(shared), return_exceptions=True)
    (winner,) = [rig for rig in started if isinstance(rig, Rig)]
    await winner.put(b"f", b"x")
    await winner.service.close()
    assert await problems(shared) == []


async def test_a_server_that_wakes_after_a_takeover_writes_nothing(shared):
    sleeper = await server(shared)
    sleeper.guarded._heartbeat.cancel()
    successor = await server(shared)
    await successor.put(b"f", b"successor")
    await successor(fs.Sync())
    await sleeper.put(b"f", b"sleeper")
    with pytest.raises(OSError, match=r"read-only.*another file-system server"):
        await sleeper(fs.Sync())
    with pytest.raises(OSError, match="read-only"):
        await sleeper.service.close()
    await successor.service.close()
    last = await server(shared)
    assert await last.get(b"f") == b"successor"
    await last.service.close()


async def test_a_disk_that_was_claimed_but_never_formatted_is_still_blank(shared):
    dead = Guarded(shared, BEAT_S)
    await dead.claim()
    dead._heartbeat.cancel()
    rig = await server(shared)
    assert await rig.names(b"/") == []
    await rig.service.close()


async def test_a_flush_error_that_the_heartbeat_met_still_fails_the_commit(shared):
    rig = await server(shared)
    failed = []

    def fail_one_flush(kind):
        if kind == "flush" and not failed:
            failed.append(kind)
            raise OSError(errno.EIO, "writes were lost")

    shared.before_request = fail_one_flush
    while not failed:
        await asyncio.sleep(BEAT_S / 4)
    await rig.put(b"f", b"x")
    with pytest.raises(OSError, match="writes were lost"):
        await rig(fs.Sync())
    await rig.guarded.close()
