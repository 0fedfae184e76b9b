"""The views through the installed programs: as text, as JSON, and at a terminal."""

import json
import re
import signal
import subprocess
import sys

import pytest
from click.testing import CliRunner

from fsserver.cli import inspect
from platterfs_shared.display.styles import columns
from tests.client.shell.test_terminal import CTRL_C, Terminal
from tests.stack import run

HOSTILE = "[bold]\x1b[31m" + "漢" * 60
FILL = f"echo hello > small\necho {'x' * 60_000} > large\necho hi > '{HOSTILE}'\n"


def results(stack, *commands):
    lines = stack.shell("\n".join(commands), "--json").stdout.splitlines()
    return [json.loads(line).get("result") for line in lines]


def places_of(stack, *names):
    views = results(stack, *(f"inspect {name}" for name in names))
    return [(view["pieces"][-1]["cylinder"], view["pieces"][-1]["sector"]) for view in views]


def flip(stack, cylinder, sector):
    with stack.image.open("r+b") as image:
        image.seek((cylinder * stack.geometry[1] + sector) * 512 + 200)
        byte = image.read(1)[0]
        image.seek(-1, 1)
        image.write(bytes([byte ^ 1]))


@pytest.fixture
def terminal(served):
    opened = Terminal(served)
    yield opened
    opened.child.close(force=True)


def test_every_view_fits_the_line_escapes_names_and_has_a_json_form(served):
    served.shell(FILL)
    commands = ["inspect large", "inspect /", f"inspect '{HOSTILE}'", f"map '{HOSTILE}'", "map"]
    commands += ["inspect {} {}".format(*place) for place in places_of(served, "small", "/")]
    commands += [
        f"cd /\nmkdir -p 'd/{HOSTILE}'\ncd 'd/{HOSTILE}'",
        "explain mk a",
        "top",
        "defrag",
        "scrub",
    ]
    text = served.shell("\n".join(commands))
    assert text.returncode == 0, text.stdout
    assert "\x1b" not in text.stdout and "[bold]\\x1b[31m" in text.stdout
    assert max(map(columns, text.stdout.splitlines())) < 80
    views = [command for command in commands if "\n" not in command]
    assert all(isinstance(result, dict) for result in results(served, *views))


def test_wrong_use_is_refused_by_name(served):
    refusals = {
        "inspect missing": "missing: no such file",
        "inspect x 1": "C: 'x' is not a number",
        "inspect 0 256": "no such sector",
        "explain": "name a command",
        "explain cat missing": "no such file",
        "explain explain ls": "being explained already",
    }
    answers = served.answers("\n".join([*refusals, "explain pwd"]))
    for answer, cause in zip(answers, refusals.values(), strict=False):
        assert answer.startswith("No: ") and cause in answer
    assert answers[len(refusals)] == "/"


def test_a_command_that_may_not_be_explained_does_not_run(served):
    answers = served.answers("login 7\nexplain mk a\nls -1\nmk b\nmap b")
    assert "only the superuser" in answers[1] and answers[2] == "Yes"
    assert "not shown" in "".join(answers[3:])


def test_explain_encloses_the_commands_own_result(served):
    served.shell(FILL)
    (view,) = results(served, "explain cat small")
    assert view["result"] == "hello\n" and view["cache_hits"] > 0


def test_a_long_explanation_keeps_its_commit_in_view(served):
    served.shell("mkdir d\n" + "".join(f"echo {'x' * 5000} > d/{n}\n" for n in range(150)))
    lines = served.answers("bdrop\nexplain cp -r d copy")
    assert any(line.startswith("... ") for line in lines) and len(lines) < 70
    # Notes may follow the summary, such as one on a client that has not quite left.
    summary = next(place for place, line in enumerate(lines) if line.startswith("cache "))
    assert lines[summary - 2].startswith("flush") and lines[summary - 3].endswith("log")


def test_scrub_fails_with_the_list_and_the_image_can_be_read_offline(stack):
    def offline(*arguments):
        words = [str(word) for word in (stack.image, *arguments)]
        return CliRunner().invoke(inspect.command, words, catch_exceptions=False).stdout

    stack.shell(FILL + "bdrop\ncat large")
    place, small = places_of(stack, "large", "small")
    flip(stack, *place)
    text = stack.shell("scrub")
    assert text.returncode == 1 and text.stdout.splitlines()[1] == "/large"
    assert "(inspect {} {}): wrong checksum".format(*place) in text.stdout
    found, live, _ = results(stack, "scrub", "inspect {} {}".format(*place), "echo logged > small")
    assert [file["path"] for file in found["files"]] == ["/large"]
    in_use = run("platterfs-inspect", stack.image, 0, 0)
    assert in_use.returncode == 2 and "in use" in in_use.stderr

    stack.stop(signal.SIGKILL)
    before = stack.image.read_bytes()
    assert json.loads(offline(*place, "--json"))["result"] == live
    assert re.search(r"/small.*\|logged", offline(*small), re.DOTALL)
    assert stack.image.read_bytes() == before

    flip(stack, 0, 0)
    assert "/large" in offline(*place)
    flip(stack, stack.geometry[0] - 1, stack.geometry[1] - 8)
    assert re.search(r"DAMAGED.*cannot be opened.*group_blocks", offline(0, 0), re.DOTALL)
    assert "sliced block" in offline(*small)


def test_other_commands_do_not_import_the_views(served):
    program = "import sys; from client.cli import main\ntry: main()\nfinally: print(*sys.modules)"
    command = [sys.executable, "-c", program, "--socket", served.socket, "-c", "pwd", "-c", "df"]
    modules = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    assert "client.shell.commands.volume" in modules
    assert [name for name in modules if re.search(r"view|protocol\.styler|plot", name)] == []


def test_top_follows_the_server_and_gives_the_screen_back(served, terminal):
    for key, cylinder in (("q", 500), (CTRL_C, 77)):
        terminal.child.send("top\r")
        terminal.see("1 (you)")
        served.shell(f"X {cylinder} 0")
        terminal.see(f"at cylinder {cylinder} of 1,024")
        terminal.until(lambda: any(re.match(r"a second +[1-9]", line) for line in terminal.lines))
        start = len(terminal.received)
        terminal.child.send(key)
        terminal.until(lambda start=start: b"\x1b[?1049l" in terminal.received[start:])
        terminal.wait_for_prompt()
        assert terminal.enter("whoami") == "1"


def test_top_ends_with_an_answer_when_the_server_goes(stack):
    terminal = Terminal(stack)
    try:
        terminal.child.send("top\r")
        terminal.see("q leaves")
        stack.fs.kill()
        terminal.see("No: lost the connection")
        terminal.wait_for_prompt()
    finally:
        terminal.child.close(force=True)


@pytest.mark.parametrize("no_color", ["", "1"])
def test_a_terminal_gets_colour_unless_it_asks_for_none(served, no_color):
    terminal = Terminal(served, NO_COLOR=no_color)
    try:
        terminal.enter("map")
        row = next(y for y, line in enumerate(terminal.lines) if "superblock" in line)
        swatch = terminal.screen.buffer[row][0]
        assert (swatch.data, swatch.fg == "default") == (("B", True) if no_color else ("█", False))
    finally:
        terminal.child.close(force=True)
