import asyncio
import errno
import threading

import pytest

from diskserver.drive.drive import Drive
from diskserver.drive.flusher import Flusher
from diskserver.drive.platter import Platter
from diskserver.drive.request import DiskRequest
from platterfs_shared.image import open_image
from protocol.units import Geometry


def flush(flusher):
    future = asyncio.get_running_loop().create_future()
    flusher.flush(future.set_result)
    return future


async def test_a_write_during_an_msync_gets_a_later_one_which_waiting_flushes_share():
    gate, syncs = threading.Semaphore(0), []
    flusher = Flusher(lambda: syncs.append(gate.acquire(timeout=20)))
    first = flush(flusher)
    flusher.dirty = True
    later = [flush(flusher), flush(flusher)]
    gate.release()
    await first
    await asyncio.sleep(0.02)
    assert not any(future.done() for future in later)
    gate.release()
    assert await asyncio.gather(*later) == [None, None]
    await flush(flusher)
    assert syncs == [True, True]


async def test_closing_with_flushes_still_waiting_syncs_last_and_starts_nothing_more():
    syncs = []
    flusher = Flusher(lambda: syncs.append(True))
    first = flush(flusher)
    flusher.dirty = True
    flush(flusher)
    flusher.close()
    bugs = []
    asyncio.get_running_loop().set_exception_handler(lambda _, context: bugs.append(context))
    await first
    assert (len(syncs), bugs) == (2, [])


async def test_after_one_failed_msync_no_flush_succeeds():
    failures = [OSError(errno.EIO, "Input/output error")]

    def sync():
        if failures:
            raise failures.pop()

    flusher = Flusher(sync)
    for _ in range(2):
        flusher.dirty = True
        assert (await flush(flusher)).errno == errno.EIO
    with pytest.raises(OSError, match="may be lost"):
        flusher.close()


@pytest.mark.parametrize("operation", ["write", "zero", "provision", "trim", "write_now"])
async def test_a_flush_after_any_change_syncs_and_reads_go_on_meanwhile(
    tmp_path, monkeypatch, operation
):
    def submit(operation, *ranges):
        future = asyncio.get_running_loop().create_future()
        done = lambda _, outcome: future.set_result(outcome)  # noqa: E731
        drive.submit(DiskRequest(operation, ranges, [b"x"], "a", done, None, 0))
        return future

    gate = threading.Semaphore(1)
    monkeypatch.setattr(Platter, "sync", lambda _: gate.acquire(timeout=20))
    with open_image(tmp_path / "disk.img", Geometry(4, 4), create=True) as image:
        drive = Drive(image)
        await submit("flush")
        if operation == "write_now":
            drive.write_now(0, b"x")
        else:
            await submit(operation, (0, 1))
        flushed = submit("flush")
        assert await submit("read", (512, 1)) == [b"\0"]
        await asyncio.sleep(0.02)
        assert not flushed.done()
        gate.release(2)
        assert await flushed == ()
        drive.close()
