"""A slip of the hand, or a habit from another tool, is refused and does no harm."""

import errno

import fsspec
import pytest

import platterfs
from tests.client.shell.inprocess import run


@pytest.fixture
def fs(served):
    with platterfs.connect(served.socket) as connected:
        connected.mkdir("d")
        connected.snapshot("s")
        connected.snapshot("t")
        connected.write_file("d/new", b"new")
        yield connected


@pytest.mark.parametrize("below", ["", "/t", "/t/d", "/none/d", "/..", "/s/..", "/s/d/../../d"])
def test_restore_takes_no_other_place_in_the_list_for_the_live_tree(fs, below):
    with pytest.raises(OSError, match=r"not in /\.snapshots/s") as raised:
        fs.restore("s", "/.snapshots" + below)
    assert (raised.value.errno, fs.listdir("d")) == (errno.EINVAL, ["new"])
    fs.restore("s", "/.snapshots/s/d/../d")
    assert fs.listdir("d") == []


def test_a_subcommand_of_another_tool_is_a_name_only_in_quotes(fs, served):
    lines = ["snapshot list", "snapshot delete", "snapshot 'ls'", "snapshot 'rm'", "snapshot -d rm"]
    answers = run(served.socket, *lines, "restore s d/*", "resize 1G").decode().splitlines()
    assert answers[0].startswith("No: use snapshots to list them")
    assert answers[5].endswith("not a pattern") and answers[6].endswith("use grow")
    assert [one.name for one in fs.snapshots()] == ["s", "t", "ls"]


@pytest.mark.parametrize(
    "line",
    ["mkdir -p /.snapshots/u", "cp -r d/. /.snapshots", "cp -r d /.snapshots", "mv d /.snapshots"],
)
def test_a_command_that_writes_into_the_list_does_not_hide_it(fs, served, line):
    assert b"read-only" in run(served.socket, line)
    assert fs.listdir("/.snapshots") == ["s", "t"]


def test_making_sure_of_the_list_does_not_hide_it(fs, served):
    assert run(served.socket, "mkdir -p /.snapshots/s/d") == b"Yes\n"
    system = fsspec.filesystem("platterfs", socket=served.socket, skip_instance_cache=True)
    system.makedirs("/.snapshots", exist_ok=True)
    with pytest.raises(OSError, match="read-only"):
        system.copy("/d/new", "/.snapshots/new")
    assert fs.listdir("/.snapshots") == ["s", "t"]
