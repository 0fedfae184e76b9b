import json

import pytest

from tests.client.embedded.test_stack import SMALL, scratch, shell_on  # noqa: F401
from tests.client.shell.test_pipeline import ask
from tests.stack import run

TIMES = ("seek_time_us", "rotation_time_us", "transfer_time_us")


def test_explain_stats_and_the_trace_agree_on_the_three_times(tmp_path):
    (tmp_path / "big").write_bytes(b"x" * (3 << 20))
    script = "put big\nbdrop\nstats reset\nexplain wc big\nstats\nI\n"
    options = ("--temp", "--json", "--drive", "hp97560", "--clock", "virtual", "--trace", "t")
    lines = run("platterfs", *options, input=script, cwd=tmp_path).stdout.splitlines()
    *_, explained, stats, geometry = (json.loads(line)["result"] for line in lines)
    assert geometry == {"cylinders": 1962, "sectors": 19 * 72}
    trace = [json.loads(line) for line in (tmp_path / "t").read_text().splitlines()]
    parked = max(at for at, line in enumerate(trace) if line["operation"] == "park")
    reads = [line for line in trace[parked:] if line["operation"] == "read"]
    for name in TIMES:
        due = pytest.approx(stats[name], abs=len(reads))
        assert stats[name] > 1000 and explained[name] == due
        assert sum(request[name] for request in explained["disk"]) == due
        assert sum(line[name] for line in reads) == due


def test_the_file_system_server_gets_its_options():
    options = ("--temp", *SMALL, "--json", "--cache-blocks", 3, "--write-through")
    lines = run("platterfs", *options, input="mk a\ntop\n").stdout.splitlines()
    top = json.loads(lines[1])["result"]
    assert (top["cache_capacity_blocks"], top["log_fill"]) == (3, 0)


def test_a_running_stack_is_joined_only_by_those_who_ask_for_nothing_else(tmp_path):
    image = ("--image", tmp_path / "disk.img")
    with shell_on(*image, *SMALL, "--scheduler", "sstf", "--faults") as first:
        assert ask(first, "mk a") == "Yes"
        for options in [(), ("--scheduler", "sstf", "--allocator", "groups", "--faults")]:
            assert run("platterfs", *image, *options, "-c", "ls -1").stdout == "a\n"
        for options, cause in [
            (("--scheduler", "scan"), "has --scheduler sstf, not scan; leave that option out"),
            (("--allocator", "first-fit"), "has --allocator groups, not first-fit"),
            (("--trace", tmp_path / "t"), "was started without --trace"),
        ]:
            result = run("platterfs", *image, *options, "-c", "mk b")
            assert result.returncode == 2 and cause in result.stderr
        assert run("platterfs", "disk", *image, "-c", "bad 200 0").stdout == "Yes\n"
        assert "is bad" in ask(first, "R 200 0")


def test_they_do_not_go_with_a_socket(tmp_path):
    result = run("platterfs", "--socket", tmp_path / "none", "--rpm", 7200, "-c", "ls")
    assert result.returncode == 2 and "--rpm is for the embedded stack" in result.stderr
