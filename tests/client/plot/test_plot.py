import json

import pytest

from client.plot import capacities, figures
from client.plot.traces import read_trace
from tests.stack import Stack, run

LINE = '{"time":%s,"operation":"%s","cylinder":%d,"distance":%d}\n'


def test_a_real_trace_is_drawn_with_the_travel_that_the_disk_counted(tmp_path):
    trace, picture = tmp_path / "$a$ 漢.trace", tmp_path / "head.png"
    with Stack(tmp_path, disk_args=("--trace", trace)) as stack:
        stack.shell("echo hello > a\nbdrop\ncat a")
        stack.fs.stop()
        stats = run("platterfs", "disk", stack.disk.address, "-c", "stats").stdout
    result = run("platterfs", "plot", trace, trace, "-o", picture, "--json")
    assert (result.returncode, result.stderr) == (0, "")
    first, second = json.loads(result.stdout)["result"]
    assert first == second and f"seek_distance: {first['seek_distance']}\n" in stats
    assert picture.read_bytes().startswith(b"\x89PNG")


def test_each_panel_plots_its_own_trace_and_parking_is_not_travel(tmp_path):
    steps = [(5, "read", 9, 9), (6, "flush", 9, 0), (7, "park", 0, 0), (8, "write", 4, 4)]
    (tmp_path / "t").write_text("".join(LINE % step for step in steps) + '{"time":9,"op')
    figure = figures.head_travel([read_trace(tmp_path / "t")] * 4)
    assert len(figure.axes) == 4
    travel, reads, writes = (line.get_xydata().tolist() for line in figure.axes[3].lines)
    assert (reads, writes) == ([[0, 9]], [[3, 4]])
    assert str(travel) == "[[0.0, 9.0], [nan, nan], [2.0, 0.0], [3.0, 4.0]]"


@pytest.mark.parametrize(
    "text", ["", "mk a\n", "[1]\n", "{}\n", "[" * 9000, LINE % ("NaN", "read", 1, 1), "\udcff\n"]
)
def test_what_is_not_a_trace_is_refused(tmp_path, text):
    (tmp_path / "t").write_text(text, errors="surrogateescape")
    with pytest.raises(OSError, match=r"line 1 is not from|no reads or writes"):
        read_trace(tmp_path / "t")


def test_a_wrong_output_is_refused_before_any_work(tmp_path):
    trace = tmp_path / "t.svg"
    trace.write_text(LINE % (0, "read", 1, 1))
    refusals = {"t.txt": "must end in", "t.svg": "overwrite", "none/t.png": "folder is missing"}
    for output, cause in refusals.items():
        result = run("platterfs", "plot", trace, "-o", tmp_path / output)
        assert result.returncode == 2 and cause in result.stderr
    assert trace.read_text() == LINE % (0, "read", 1, 1)


def test_the_hit_rate_rises_with_the_capacity_until_the_script_fits(tmp_path):
    script = tmp_path / "loop.pfs"
    script.write_text("echo hello > a\nbdrop\nstats reset\n" + "cat a\n" * 20 + "cat b\nlogout\n")
    result = run("platterfs", "plot", "--cache", script, "--json")
    assert result.returncode == 0 and "line 24 failed" in result.stderr
    points = json.loads(result.stdout)["result"][0]["points"]
    assert [point["cache_blocks"] for point in points] == [1, 2, 3, 5]
    # A read takes the inodes, the directory and the slices: LRU misses all three, or each once.
    assert [point["cache_misses"] for point in points[2:]] == [3, 3]
    assert points[0]["cache_hit_rate"] < 0.4 < 0.9 < points[2]["cache_hit_rate"]

    curve = [capacities.Point(*list(point.values())[:3], []) for point in points]
    (line,) = figures.hit_rates({"loop": curve}).axes[0].lines
    assert list(line.get_ydata()) == [point["cache_hit_rate"] for point in points]
