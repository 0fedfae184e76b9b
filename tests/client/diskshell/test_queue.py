"""The commands of docs/disk.md give the figures that it shows."""

import re
import shlex
from pathlib import Path

import pytest

from platterfs_shared.experiments import SCHEDULERS
from tests.stack import run

PAGE = (Path(__file__).parents[3] / "docs" / "disk.md").read_text()
SESSIONS = re.findall(r"```console\n\$ platterfs (disk --temp(?:.*\\\n)*.*)\n([^`]*)```", PAGE)
COSTS = dict(re.findall(r"^\| `([a-z-]+)` \|.*\| (\d+) \|$", PAGE, re.MULTILINE))


def printed(command):
    result = run("platterfs", *shlex.split(command.replace("\\\n", "")))
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@pytest.mark.parametrize("number", range(3))
def test_a_session_prints_what_the_page_shows(number):
    command, shown = SESSIONS[number]
    assert printed(command) == shown


@pytest.mark.parametrize(
    ("policy", "cost"), list(zip(SCHEDULERS, [640, 236, 299, 322, 331, 382, 236], strict=True))
)
def test_the_table_of_schedulers_is_the_textbooks_and_can_be_reproduced(policy, cost):
    command = next(command for command, _ in SESSIONS if "--scheduler scan" in command)
    total = printed(command.replace("scan", policy)).splitlines()[-1]
    assert total.split() == ["total", str(cost)] and COSTS[policy] == str(cost)


def test_a_bad_queue_is_refused_and_moves_nothing():
    script = "queue\nqueue 5 200\nqueue 5:16\nqueue 5:\nqueue x\nqueue" + " 1" * 129 + "\nstats\n"
    lines = run("platterfs", "disk", "--temp", "--geometry", "200x16", input=script).stdout
    assert [line[:3] for line in lines.splitlines()[:7]] == [*["No:"] * 6, "req"]
    assert "requests: 0" in lines


def test_the_options_of_a_drive_do_not_go_with_a_running_server():
    result = run("platterfs", "disk", "--scheduler", "sstf", "--temp", "127.0.0.1:0")
    assert result.returncode == 2 and "not both" in result.stderr
    result = run("platterfs", "disk", "--scheduler", "sstf", "127.0.0.1:0")
    assert result.returncode == 2 and "--scheduler needs --image or --temp" in result.stderr
