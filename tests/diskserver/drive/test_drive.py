import asyncio
import errno
import itertools
import os
import random
import time

import pytest

from diskserver.drive import clock
from protocol import disk
from tests.diskserver.running import Disk, eventually, packed, tool, travel, unpacked

SECTOR = b"s" * 512


def read(cylinder):
    return disk.Read(((cylinder * 16, 1),))


@pytest.mark.parametrize(
    ("policy", "cost"), [("fcfs", 640), ("sstf", 236), ("look", 299), ("c-look", 322)]
)
def test_the_textbook_queue_costs_the_textbook_distance(tmp_path, policy, cost):
    cylinders = [53, 98, 183, 37, 122, 14, 124, 65, 67]
    reads = [packed(n, "read", [[[c * 16, 1]]]) for n, c in enumerate(cylinders, 2)]
    with Disk(tmp_path, "--delay", "20us", "--scheduler", policy) as server:
        server.say(b"\xc1" + packed(1, "hello", []) + b"".join(reads))
        assert server.ask("stats")["seek_distance"] == 53 + cost


@pytest.mark.parametrize(("span", "count"), [(3, 8000), (200, 300)])
async def test_the_delay_served_is_no_less_than_the_model_at_20_us(tmp_path, span, count):
    dice = random.Random(1)
    with Disk(tmp_path, "--delay", "20us") as server:
        link = await server.link()
        started = time.monotonic()
        await asyncio.gather(*(link.send(read(dice.randrange(span))) for _ in range(count)))
        elapsed_us = (time.monotonic() - started) * 1e6
        stats = await link.send(disk.Stats())
    assert stats["seek_time_us"] == 20 * stats["seek_distance"] > 100_000
    assert elapsed_us >= stats["seek_waited_us"] >= stats["seek_time_us"]


async def test_later_waits_make_up_for_one_that_ended_late(monkeypatch):
    """Each look at this clock takes 15 us, so a wait of 20 us alone would take 30."""
    monkeypatch.setattr(clock, "monotonic_ns", itertools.count(0, 15_000).__next__)
    real = clock.RealClock(platter_turns=False)
    for _ in range(1000):
        done = asyncio.Event()
        real.spend(20, done.set)
        await done.wait()
    assert 20_000_000 <= real.waited_ns <= 20_015_000


async def test_the_server_answers_during_a_seek_and_forgets_a_writer_that_left(tmp_path):
    with Disk(tmp_path, "--delay", "3ms") as server:
        link = await server.link()
        await link.send(disk.Attach())
        writes = [link.send(disk.Write(((sector, SECTOR),))) for sector in (199 * 16, 0)]
        assert (await link.send(disk.Stats()))["queued"] == 1
        assert server.say(b"I\n") == b"200 16\n"
        assert not writes[0].done()
        link.close()
        await link.closed.wait()
        server.ask("attach")
        assert server.say(b"R 199 0\n") == b"Yes " + bytes(512) + b"\n"
        assert server.ask("is_blank")


def test_travel_counts_the_way_there_and_across_but_not_parking(tmp_path):
    with Disk(tmp_path, trace=True) as server:
        server.say(b"R 10 0\n")
        server.ask("write", [[20 * 16 + 15, SECTOR * 18], [5 * 16, SECTOR]])
        server.ask("flush")
        server.ask("park")
        server.say(b"X 3 1\n")
        stats, trace = server.ask("stats"), server.trace()
        assert stats.items() >= {"requests": 4, "flushes": 1, "head": 3}.items()
        assert (stats["sectors_read"], stats["sectors_written"]) == (2, 19)
        assert stats["seek_distance"] == 10 + 12 + 17 + 3 == travel(trace, 16)
        fields = ("request", "operation", "cylinder", "sector", "count", "distance")
        assert [tuple(line[field] for field in fields) for line in trace] == [
            (1, "read", 10, 0, 1, 10),
            (2, "write", 20, 15, 18, 12),
            (2, "write", 5, 0, 1, 17),
            (3, "flush", 5, 0, 0, 0),
            (4, "park", 0, 0, 0, 0),
            (5, "read", 3, 1, 1, 3),
        ]
        assert all(0 <= line["wait"] <= line["time"] and line["client"] for line in trace)
        assert server.ask("stats", True) == {**dict.fromkeys(stats, 0), "head": 3}
        server.say(b"R 0 0\n")
        eventually(lambda: len(server.trace()) == 7)
        server.say(b"R 0 0\n")
    assert len(server.trace()) == 8


def test_an_instant_drive_counts_as_a_queued_one_does(tmp_path):
    counted = []
    for trace in (False, True):
        with Disk(tmp_path, trace=trace) as server:
            server.say(b"W 7 1 1 x\nR 100 0\nW 200 0 1 x\nX 2 2\n")
            counted.append(server.ask("stats"))
    assert counted[0] == counted[1] and counted[0]["seek_distance"] == 198


def test_a_trace_that_cannot_be_written_does_not_stop_the_disk(tmp_path):
    with Disk(tmp_path, "--trace", "/dev/full") as server:
        for _ in range(2):
            assert server.say(b"W 0 0 1 x\n") == b"Yes\n"
            server.ask("stats")
        assert server.stop() == 0
    assert server.log.read_text().count("the trace /dev/full ends here") == 1


def test_scattered_writes_keep_a_huge_image_sparse_and_the_server_small(tmp_path):
    with Disk(tmp_path, geometry=(1 << 21, 1024)) as server:
        assert server.ask("is_blank")
        server.ask("write", [[n * 14_000_000, SECTOR * 8] for n in range(1, 151)])
        server.ask("flush")
        assert not server.ask("is_blank")
        assert server.image.stat().st_size == 1 << 40
        assert server.image.stat().st_blocks * 512 < 10 << 20
        assert server.memory_bytes() < 60 << 20


@pytest.mark.needs("root", "mount")
def test_a_full_host_disk_is_an_error_that_changes_nothing_and_passes(tmp_path):
    (host := tmp_path / "host").mkdir()
    tool("mount", "-t", "tmpfs", "-o", "size=512k", "tmpfs", host)
    try:
        with Disk(host, log=tmp_path / "log") as server:
            assert server.say(b"W 0 0 3 old\n") == b"Yes\n"
            with pytest.raises(OSError) as full:
                (host / "filler").write_bytes(bytes(1 << 20))
            assert full.value.errno == errno.ENOSPC
            assert server.say(b"W 100 0 1 x\n") == b"No the host's disk is full\n"
            assert server.say(b"R 100 0\n") == b"Yes " + bytes(512) + b"\n"
            write = packed(2, "write", [[[0, SECTOR], [2000, SECTOR * 64]]])
            assert unpacked(server.say(b"\xc1" + packed(1, "hello", []) + write))[1][1] == "ENOSPC"
            assert server.say(b"R 0 0\n").startswith(b"Yes old\0")
            (host / "filler").unlink()
            assert server.say(b"W 100 0 1 x\n") == b"Yes\n"
            assert server.stop() == 0
    finally:
        tool("umount", host)


def test_an_image_cut_short_under_the_server_is_an_error_and_not_a_signal(tmp_path):
    with Disk(tmp_path) as server:
        os.truncate(server.image, 4096)
        assert server.say(b"R 100 0\n") == b"No the image has been cut short by another program\n"
        assert server.stop() == 0
