"""The drive's model, on a running server."""

import pytest

from client.plot.traces import read_trace
from protocol import disk
from tests.diskserver.running import Disk
from tests.stack import run

TIMES = ("seek_time_us", "rotation_time_us", "transfer_time_us")
TEXTBOOK = [98, 183, 37, 122, 14, 124, 65, 67]

# What OSTEP's disk.py gives: block, seek, rotation and transfer, from the second request on. Its
# disk has 3 tracks of 12 sectors, and takes 40 units of time to cross a track and 360 to turn.
OSTEP = [
    ("fcfs", 2, 4, [35, 20, 29, 7, 8, 6], [
        (35, 80, 220, 30), (20, 40, 140, 30), (29, 40, 260, 30), (7, 80, 190, 30), (8, 0, 0, 30),
        (6, 0, 270, 30),
    ]),
    ("sstf", 2, 7, [26, 14, 2, 15, 34], [
        (2, 0, 180, 30), (15, 40, 20, 30), (14, 0, 300, 30), (34, 40, 230, 30), (26, 0, 90, 30),
    ]),
    ("satf", 0, 9, [11, 14, 5, 25, 1, 32, 10, 0], [
        (10, 0, 0, 30), (11, 0, 0, 30), (0, 0, 0, 30), (1, 0, 0, 30), (5, 0, 90, 30),
        (25, 80, 130, 30), (32, 0, 180, 30), (14, 40, 110, 30),
    ]),
]  # fmt: skip


@pytest.mark.parametrize(("policy", "skew", "first", "blocks", "expected"), OSTEP)
def test_it_agrees_with_ostep(tmp_path, policy, skew, first, blocks, expected):
    model = ("--rpm", "166.6666666667", "--delay", "40ms", "--skew", skew, "--clock", "virtual")
    with Disk(tmp_path, *model, "--scheduler", policy, geometry=(3, 12)) as server:
        server.ask("read", [[first, 1]])
        served = server.ask("queue", blocks)
    found = [(read["sector"], *(round(read[name] / 1000) for name in TIMES)) for read in served]
    assert found == expected


@pytest.mark.parametrize(
    ("policy", "route"),
    [
        ("scan", [53, 65, 67, 98, 122, 124, 183, 199, 37, 14]),
        ("c-scan", [53, 65, 67, 98, 122, 124, 183, 199, 0, 14, 37]),
    ],
)
def test_a_scan_goes_to_the_edge_and_the_trace_shows_it(tmp_path, policy, route):
    with Disk(tmp_path, "--scheduler", policy, "--delay", "2us", trace=True) as server:
        server.ask("read", [[53 * 16, 1]])
        server.ask("queue", [cylinder * 16 for cylinder in TEXTBOOK])
        stats = server.ask("stats")
    trace = read_trace(server.trace_path)
    assert list(trace.cylinders) == route and list(trace.seconds) == sorted(trace.seconds)
    travel = sum(abs(to - at) for at, to in zip([0, *route], route, strict=False))
    assert trace.seek_distance == stats["seek_distance"] == stats["seek_time_us"] / 2 == travel


async def test_the_edge_and_the_seek_curve_follow_a_disk_that_grows(tmp_path):
    options = ("--drive", "hp97560", "--clock", "virtual", "--scheduler", "c-scan")
    with Disk(tmp_path, *options) as server:
        link = await server.link()
        await link.send(disk.Attach())
        await link.send(disk.Grow(500))
        (last,) = await link.send(disk.Queue((499 * 16,)))
        assert last["seek_time_us"] == pytest.approx(8000 + 8 * 1961)
        await link.send(disk.Grow(600))
        (first,) = await link.send(disk.Queue((16,)))
        assert (first["via"], first["distance"]) == ((599, 0), 100 + 599 + 1)


def test_on_the_virtual_clock_nobody_waits_and_the_figures_repeat(tmp_path):
    runs = []
    for _ in range(2):
        options = ("--drive", "hp97560", "--rpm", 1, "--clock", "virtual", "--scheduler", "satf")
        with Disk(tmp_path, *options, trace=True) as server:
            assert run("platterfs", "disk", server.address, "-c", "random -f 200 1").returncode == 0
            stats = server.ask("stats")
            runs.append((stats, [line | {"client": ""} for line in server.trace()]))
    assert runs[0] == runs[1]
    stats, trace = runs[0]
    assert stats["seek_waited_us"] == 0 and stats["rotation_time_us"] > 3600e6
    for name in TIMES:
        assert sum(line[name] for line in trace) == pytest.approx(stats[name], abs=1)
    assert trace[-1]["time"] * 1e6 == pytest.approx(sum(stats[name] for name in TIMES), abs=3)


async def test_a_queue_that_is_bad_or_meets_a_bad_sector_fails_and_the_link_goes_on(tmp_path):
    with Disk(tmp_path, "--faults", "--rpm", 60000) as server:
        link = await server.link()
        await link.send(disk.Mark(7, True))
        for sectors, cause in [
            ((), "1 to 128"),
            ((1,) * 129, "1 to 128"),
            ((1, 3200), "past the disk's last"),
            ((1, 7, 9), "is bad"),
        ]:
            with pytest.raises(OSError, match=cause):
                await link.send(disk.Queue(sectors))
        assert len(await link.send(disk.Queue((1,) * 128))) == 128
        assert (await link.send(disk.Stats()))["requests"] == 131


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--rpm", "0"], "is not a speed"),
        (["--skew", "3"], "--skew needs a platter that turns"),
        (["--drive", "desktop", "--delay", "1"], "give only one"),
        (["--drive", "laptop"], "a drive is hp97560, desktop or a TOML file"),
        (["--rpm", "7200", "--track-sectors", "100"], "does not divide a cylinder of 1024"),
    ],
)
def test_options_that_make_no_sense_are_refused_before_an_image_is_made(tmp_path, options, cause):
    result = run("platterfs-disk", tmp_path / "disk.img", "--port", 0, *options)
    assert result.returncode == 2 and cause in result.stderr
    assert not list(tmp_path.iterdir())


def test_a_new_image_gets_its_drives_geometry_and_an_old_one_keeps_its_own(tmp_path):
    for drive in ("hp97560", "desktop"):
        with Disk(tmp_path, "--drive", drive, geometry=()) as server:
            assert server.ask("geometry") == [1962, 19 * 72]
