import errno
import itertools

import pytest

from fsserver.devices import reconnecting
from fsserver.devices.device import Layered
from fsserver.devices.reconnecting import Reconnecting
from fsserver.service.state import Service
from fsserver.storage.store import Settings
from protocol import fs
from tests.fsserver.faulty import FaultyDevice
from tests.fsserver.rig import TINY, Rig


class Outage:
    """A disk whose link drops at a chosen request, along with its power."""

    def __init__(self):
        self.device = FaultyDevice(TINY)
        self.returns_as = lambda: self.device.after_cut([])
        self.connections = 0

    async def connect(self):
        self.connections += 1
        if self.connections > 1:
            self.device = self.returns_as()
        return self.device

    def drop_at(self, nth):
        device = self.device
        start = device.counts["requests"]

        def check(kind):
            if device.counts["requests"] > start + nth:
                raise ConnectionResetError(errno.ECONNRESET, "the link is down")

        device.before_request = check

    async def start(self, outage_s=5.0):
        rig = Rig(await Service.attach(await Reconnecting.open(self.connect, outage_s), Settings()))
        await rig(fs.Hello())
        await rig.put(b"old", b"old")
        await rig(fs.DropCaches())
        return rig


@pytest.fixture(autouse=True)
def _retry_at_once(monkeypatch):
    monkeypatch.setattr(reconnecting, "_RETRY_S", 0.001)


async def test_an_outage_at_any_request_is_only_a_pause():
    for nth in itertools.count():
        outage = Outage()
        rig = await outage.start()
        outage.drop_at(nth)
        await rig.put(b"new", b"n" * 40_000)
        await rig(fs.DropCaches())
        assert await rig.get(b"old") == b"old"
        rig.kill()
        restarted = await Rig.start(outage.device.after_cut([]))
        assert await restarted.get(b"new") == b"n" * 40_000
        await restarted.finish()
        if outage.connections == 1:
            break
    assert nth > 8


@pytest.mark.parametrize("change", ["another volume", "used", "older copy", "written", "smaller"])
async def test_a_disk_that_comes_back_changed_is_never_written(change):
    outage = Outage()
    rig = await outage.start()
    changed = outage.device.clone()
    await rig.put(b"newer", b"x")
    await rig(fs.Sync())
    if change != "older copy":
        changed = FaultyDevice(TINY) if change == "another volume" else outage.device.clone()
    if change in ("another volume", "used"):
        await (await Rig.start(changed)).finish()
    if change == "smaller":
        changed = FaultyDevice((63, 8), changed.blocks)
    changed.foreign_writes = int(change == "written")
    before = dict(changed.blocks)
    outage.returns_as = lambda: changed
    outage.drop_at(0)
    await rig.put(b"newest", b"x")
    with pytest.raises(OSError, match="the disk came back, but"):
        await rig(fs.Sync())
    assert changed.blocks == before


async def test_a_disk_that_comes_back_larger_is_the_same_disk_and_is_taken_up_when_asked():
    outage = Outage()
    rig = await outage.start()
    await rig(fs.Sync())
    larger = FaultyDevice((256, 8), outage.device.blocks)
    outage.returns_as = lambda: larger
    outage.drop_at(0)
    await rig.put(b"new", b"x")
    await rig(fs.Sync())
    assert await rig(fs.GetGeometry()) == TINY
    assert await rig(fs.Grow()) == larger.geometry.size_bytes
    await rig.put(b"large", bytes(400_000))
    await rig.service.close()


async def test_a_long_outage_is_an_error_and_reading_resumes_after_it():
    outage = Outage()
    rig = await outage.start(outage_s=0.05)
    comes_back = outage.returns_as

    def refuse():
        raise ConnectionRefusedError(errno.ECONNREFUSED, "nobody is listening")

    outage.returns_as = refuse
    outage.drop_at(0)
    with pytest.raises(OSError, match=r"away for over 0.05 s: nobody is listening"):
        await rig.get(b"old")
    outage.returns_as = comes_back
    await rig.put(b"old", b"back")
    await rig.service.close()


async def test_a_link_that_drops_again_at_every_flush_is_an_outage_too():
    outage = Outage()
    rig = await outage.start(outage_s=0.05)

    def drop_at_a_flush(kind):
        if kind == "flush":
            raise ConnectionResetError(errno.ECONNRESET, "the link is down")

    disk = outage.device
    disk.before_request = drop_at_a_flush
    outage.returns_as = lambda: Layered(disk)
    await rig.put(b"new", b"x")
    with pytest.raises(OSError, match="away for over"):
        await rig(fs.Sync())
