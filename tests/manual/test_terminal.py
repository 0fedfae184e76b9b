"""The tutorial, typed at a real terminal, leaves on the screen what the page shows."""

import shlex

import pexpect
import pyte
import pytest

from tests.client.shell.test_terminal import Terminal
from tests.manual.pages import HOST, TUTORIAL, steps_of
from tests.manual.reader import bare_environment, check, stand_in_clone

ROWS, COLUMNS = 200, 80


class TallTerminal(Terminal):
    """Nothing scrolls off it. It has no colour, since a map in colour has no letters."""

    def __init__(self, command, folder):
        environment = bare_environment(folder / "home") | {"TERM": "xterm", "NO_COLOR": "1"}
        environment.pop("LINES", None)
        self.child = pexpect.spawn(
            f"bash -c {shlex.quote(command)}",
            cwd=stand_in_clone(folder / "clone"),
            env=environment,
            dimensions=(ROWS, COLUMNS),
        )
        self.screen = pyte.Screen(COLUMNS, ROWS)
        self.screen.write_process_input = self.child.send
        self._stream = pyte.ByteStream(self.screen)
        self.received = b""

    def answer(self, step):
        row = self.screen.cursor.y
        self.type(step.command, step.prompt + step.command)
        self.enter()
        return "".join(line + "\n" for line in self.lines[row + 1 : self.screen.cursor.y])


@pytest.mark.needs("bash")
def test_the_tutorial_at_a_terminal(tmp_path):
    steps = steps_of(TUTORIAL)
    start = "\n".join(step.command for step in steps if step.prompt == HOST)
    terminal = TallTerminal(start, tmp_path)
    try:
        terminal.wait_for_prompt()
        check([(step, terminal.answer(step)) for step in steps if step.prompt != HOST])
        terminal.child.send("e\r")
        terminal.until(lambda: not terminal.child.isalive())
        assert terminal.child.exitstatus == 0
    finally:
        terminal.child.close(force=True)
