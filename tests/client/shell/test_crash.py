"""`crash`, from the shell down to the lab's process."""

import json
import re
from itertools import groupby
from pathlib import Path

import pytest

from tests.client.shell.inprocess import run, volume
from tests.stack import Stack
from tests.stack import run as run_program

PAGE = (Path(__file__).parents[3] / "docs" / "crash-lab.md").read_text()


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    with Stack(tmp_path_factory.mktemp("crash"), geometry=(512, 64)) as running:
        (running.folder / "host").write_bytes(bytes(range(256)) * 1500)
        setup = ["mkdir d", "echo one > d/a", "echo two > d/b", f"put {running.folder}/host big"]
        assert run(running.socket, *setup) == b"Yes\n" * 4
        yield running
        running.fsck()


def answer(stack, *lines):
    return json.loads(run(stack.socket, *lines, json=True).splitlines()[-1])


def states(result):
    return [state for state, _ in groupby(cut["state"] for cut in result["cuts"])]


@pytest.mark.parametrize(
    ("line", "changes", "expected"),
    [
        ("mv a ../c", ["adds /c", "removes /d/a"], ["before", "after"]),
        ("put {}/host a", ["changes /d/a"], ["before", "after"]),
        ("rm a b", ["removes /d/a", "removes /d/b"], ["before", "between", "after"]),
    ],
)
def test_only_the_journal_keeps_every_cut_sound(stack, line, changes, expected):
    line = line.format(stack.folder)
    image, tree = stack.image.read_bytes(), volume(stack.socket)
    safe = answer(stack, "cd d", f"crash {line}")["result"]
    assert (safe["changes"], states(safe)) == (changes, expected)
    assert len(safe["cuts"]) == 2 * len(safe["writes"]) + 1
    for cut in safe["cuts"][:-2]:  # From then on the marker has emptied the log.
        commits = [write for write in safe["writes"][: cut["writes"]] if write["kind"] == "log"]
        assert cut["replayed_commits"] == len(commits)

    unsafe = answer(stack, "cd d", f"crash --no-journal {line}")["result"]
    assert (states(unsafe)[:2], states(unsafe)[-1]) == (["before", "broken"], "after")
    assert all(bool(cut["problems"]) == (cut["state"] == "broken") for cut in unsafe["cuts"])
    homes = [write for write in safe["writes"] if write["kind"] not in ("log", "marker")]
    assert {write["block"] for write in unsafe["writes"]} >= {write["block"] for write in homes}
    assert not any(write["kind"] in ("log", "marker") for write in unsafe["writes"])
    assert stack.image.read_bytes() == image and volume(stack.socket) == tree


def test_growth_is_tried_on_the_copy_alone(stack):
    assert states(answer(stack, "crash grow 17M")["result"]) == ["before", "after"]
    assert answer(stack, "I")["result"]["cylinders"] == 512


def test_a_quota_is_among_the_things_compared(stack):
    result = answer(stack, "crash quota 7 1M")["result"]
    assert (result["changes"], states(result)) == (
        ["adds the quota of user 7"],
        ["before", "after"],
    )
    assert "quota" in {write["kind"] for write in result["writes"]}


def test_what_cannot_be_tried_is_refused_and_the_shell_goes_on(stack, tmp_path):
    (tmp_path / "huge").write_bytes(b"x" * (12 << 20))
    refusals = {
        "crash": "name a command",
        "crash --fast rm big": "unknown option --fast",
        f"crash get big {tmp_path}/out": "cannot try get",
        f"crash time get big {tmp_path}/out": "cannot try time",
        "crash passwd": "cannot try passwd",
        "crash rm missing": "missing: no such file",
        f"crash put {tmp_path}/huge": "up to 100 writes, of 8 MiB",
        "crash mkdir " + " ".join(map(str, range(200))): "up to 100 writes",
        "crash grow 33G": "a disk of up to 32 GiB",
    }
    *lines, last = run(stack.socket, *refusals, "crash cat d/a").decode().splitlines()
    for line, cause in zip(lines, refusals.values(), strict=True):
        assert line.startswith("No: ") and cause in line
    assert "writes nothing" in last and [path.name for path in tmp_path.iterdir()] == ["huge"]


def test_the_page_shows_what_is_printed():
    sessions = re.findall(r"```console\n(.*?)```", PAGE, re.DOTALL)
    prompt = re.compile(r"^user 1:/> (.*)\n", re.MULTILINE)
    transcript = "".join(sessions)
    script = "\n".join(prompt.findall(transcript))
    printed = run_program("platterfs", "--temp", "--geometry", "256x64", input=script).stdout
    assert len(sessions) == 2 and printed == prompt.sub("", transcript)
