"""The views through the installed programs: as text, as JSON, and at a terminal."""

import json
import re
import signal
import subprocess
import sys

import pytest

from protocol.ink import columns
from tests.client.shell.test_terminal import CTRL_C, Terminal
from tests.stack import run

HOSTILE = "[bold]\x1b[31m" + "漢" * 60
FILL = f"echo hello > small\necho {'x' * 60_000} > large\necho hi > '{HOSTILE}'\n"


def results(stack, *commands):
    lines = stack.shell("\n".join(commands), "--json").stdout.splitlines()
    return [json.loads(line).get("result") for line in lines]


def place_of(stack, name):
    piece = results(stack, f"inspect {name}")[0]["pieces"][-1]
    return piece["cylinder"], piece["sector"]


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
    commands += ["inspect {} {}".format(*place_of(served, name)) for name in ("small", "/")]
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


def test_scrub_fails_with_the_list_and_the_image_can_be_read_offline(stack):
    stack.shell(FILL + "bdrop\ncat large")
    place, small = place_of(stack, "large"), place_of(stack, "small")
    flip(stack, *place)
    text = stack.shell("scrub")
    assert text.returncode == 1 and text.stdout.splitlines()[1] == "/large"
    assert "(inspect {} {}): wrong checksum".format(*place) in text.stdout
    refusal = json.loads(stack.shell("scrub", "--json").stdout)
    assert (refusal["error"], refusal["result"]["files"][0]["path"]) == ("EIO", "/large")
    live = results(stack, "inspect {} {}".format(*place))[0]
    assert "in use" in run("platterfs-inspect", stack.image, 0, 0).stderr

    stack.shell("echo only in the log > small")
    stack.stop(signal.SIGKILL)
    before = stack.image.read_bytes()
    assert (
        json.loads(run("platterfs-inspect", stack.image, *place, "--json").stdout)["result"] == live
    )
    logged = run("platterfs-inspect", stack.image, *small).stdout
    assert "|only in the log" in logged and "/small" in logged
    assert stack.image.read_bytes() == before

    flip(stack, 0, 0)
    assert "/large" in run("platterfs-inspect", stack.image, *place).stdout
    flip(stack, stack.geometry[0] - 1, stack.geometry[1] - 8)
    wreck = run("platterfs-inspect", stack.image, 0, 0).stdout
    assert "cannot be opened" in wreck and "DAMAGED" in wreck and "group_blocks" in wreck
    assert "sliced block" in run("platterfs-inspect", stack.image, *small).stdout
    beyond = run("platterfs-inspect", stack.image, 1024, 0)
    assert beyond.returncode == 2 and "no such sector" in beyond.stderr


def test_other_commands_do_not_import_the_views(served):
    program = "import sys; from client.cli import main\ntry: main()\nfinally: print(*sys.modules)"
    command = [sys.executable, "-c", program, "--socket", served.socket, "-c", "pwd", "-c", "df"]
    modules = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    assert "client.shell.commands.volume" in modules
    assert [name for name in modules if re.search(r"view|protocol\.ink|plot", name)] == []


def test_top_follows_the_server_and_gives_the_screen_back(served, terminal):
    for key in ("q", CTRL_C):
        terminal.child.send("top\r")
        terminal.see("1 (you)")
        served.shell(f"echo {'x' * 9000} > a\nbdrop")
        terminal.see("at cylinder 0 of 1,024")
        cylinder, sector = place_of(served, "a")
        served.shell(f"X {cylinder + 500} {sector}")
        terminal.see(f"at cylinder {cylinder + 500} of 1,024")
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
