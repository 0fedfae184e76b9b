"""Locks from the Python clients: ranges against a model, fairness, interruption and limits."""

import asyncio
import errno
import tempfile
from contextlib import AsyncExitStack
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import client
from client import HeldLock, OpenFlag
from fsserver.service import locks, locktable
from fsserver.service.listener import claim_socket, serving
from fsserver.service.locktable import Lock, LockTable
from protocol.locks import EXCLUSIVE, UNLOCKED
from tests.fsserver.rig import Rig


@given(st.lists(st.tuples(*(st.integers(0, most) for most in (2, 2, 9, 9)))))
def test_ranges_split_and_join_as_single_bytes_would(requests):
    table, model = LockTable(), {}
    for owner, kind, *ends in requests:
        lock = Lock((1, False), (None, owner), kind, *sorted(ends))
        span = range(lock.first, lock.last + 1)
        theirs = {held for (who, at), held in model.items() if who != owner and at in span}
        if kind != UNLOCKED:
            is_blocked = bool(theirs) and EXCLUSIVE in (kind, *theirs)
            assert bool(table.in_the_way(lock)) == is_blocked
            if is_blocked:
                continue
        table.set(lock)
        model |= {(owner, at): kind for at in span}
        model = {key: held for key, held in model.items() if held != UNLOCKED}
        held = table.held.get((1, False), [])
        assert {
            (x.owner[1], at): x.kind for x in held for at in range(x.first, x.last + 1)
        } == model
        runs = sum(model.get((who, at - 1)) != kind for (who, at), kind in model.items())
        assert table.counts[None] == runs


class Locker:
    def __init__(self, fs, handle):
        self.fs, self.handle = fs, handle

    def lock(self, *place, **how):
        return self.fs.lock(self.handle, *place, **how)

    async def queue(self, *place, **how):
        """Returns once the server has seen the request."""
        waiting = asyncio.create_task(self.lock(*place, **how))
        await asyncio.sleep(0)
        await self.fs.whoami()
        return waiting

    async def is_served(self, waiting):
        await self.fs.whoami()
        await asyncio.sleep(0)
        await self.fs.whoami()
        return waiting.done()


@pytest.fixture
async def lockers():
    rig = await Rig.start()
    await rig.put(b"f", b"")
    with tempfile.TemporaryDirectory() as folder, claim_socket(Path(folder, "s"), 0o600) as bound:
        async with serving(rig.service, bound), AsyncExitStack() as ending:
            clients = [
                await ending.enter_async_context(client.connect(f"{folder}/s")) for _ in "abc"
            ]
            yield [Locker(fs, await fs.open("f", OpenFlag.READ | OpenFlag.WRITE)) for fs in clients]


@pytest.mark.parametrize("flock", [False, True])
async def test_a_reader_does_not_pass_a_waiting_writer(lockers, flock):
    holder, writer, reader = lockers
    await holder.lock(shared=True, flock=flock)
    writing, reading = await writer.queue(flock=flock), await reader.queue(shared=True, flock=flock)
    assert not await reader.is_served(reading)
    await holder.fs.close()
    await writing
    assert not await reader.is_served(reading)
    await writer.handle.close()
    await reading


async def test_the_courtesy_to_an_earlier_waiter_ends(lockers, monkeypatch):
    monkeypatch.setattr(locks, "COURTESY_S", 0.01)
    holder, writer, reader = lockers
    await holder.lock(shared=True)
    writing = await writer.queue()
    await reader.lock(shared=True)
    writing.cancel()


async def test_a_wait_that_is_cancelled_leaves_the_queue(lockers):
    holder, writer, reader = lockers
    await holder.lock(3, 4, shared=True)
    writing, reading = await writer.queue(), await reader.queue(0, 5, shared=True)
    writing.cancel()
    await reading
    await reader.fs.unlock(reader.handle)
    assert await writer.fs.find_lock(writer.handle) == HeldLock(True, 3, 4)
    with pytest.raises(BlockingIOError):
        await writer.lock(wait=False)


async def test_a_lock_needs_the_access_that_it_guards(lockers):
    fs = lockers[0].fs
    reading, blind = await fs.open("f"), await fs.open("f", OpenFlag(0))
    for handle, flock in ((reading, False), (blind, True)):
        with pytest.raises(OSError) as refusal:
            await fs.lock(handle, flock=flock)
        assert refusal.value.errno == errno.EBADF
    with pytest.raises(OSError, match="at least one byte"):
        await fs.lock(reading, 0, 0, shared=True)


async def test_the_number_of_locks_is_limited_and_unlocking_still_works(lockers, monkeypatch):
    monkeypatch.setattr(locktable, "MAX_LOCKS", 3)
    greedy, other, _ = lockers
    for index in range(3):
        await greedy.lock(2 * index, 1)
    with pytest.raises(OSError) as refusal:
        await greedy.lock(10, 1)
    assert refusal.value.errno == errno.ENOLCK
    await other.lock(10, 1)
    await greedy.fs.unlock(greedy.handle, 0, 1)
    await greedy.lock(20, 1)


def test_an_unlock_does_not_compare_every_waiter_with_every_lock(monkeypatch):
    table, file, compared = LockTable(), (1, False), []

    def lock(owner, kind, byte):
        return Lock(file, ("a connection", owner), kind, byte, byte)

    for byte in range(100):
        table.set(lock(0, EXCLUSIVE, 2 * byte))
        table.wait(locktable.Waiter(lock(1 + byte, EXCLUSIVE, 2 * byte), lambda _: None))
    table.set(lock(0, UNLOCKED, 0))
    overlaps = Lock.overlaps
    monkeypatch.setattr(Lock, "overlaps", lambda *two: compared.append(1) or overlaps(*two))
    table.set(lock(0, UNLOCKED, 100))
    assert len(table.waiting[file]) == 98 and len(compared) <= 300
