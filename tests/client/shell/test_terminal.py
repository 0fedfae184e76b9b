"""The shell in a real pseudo-terminal, judged by what is on the screen."""

import contextlib
import os
import pathlib
import time

import pexpect
import pyte
import pytest

from tests.client.shell.processes import wait_until_computing
from tests.stack import program

TAB, CTRL_C, CTRL_D, CTRL_R, CTRL_U, RIGHT = "\t", "\3", "\4", "\x12", "\x15", "\x1b[C"
ROWS, COLUMNS = 24, 80


class Terminal:
    def __init__(self, stack, **variables):
        environment = {**os.environ, "TERM": "xterm", "PAGER": "", "NO_COLOR": "", **variables}
        for name in ("LINES", "COLUMNS"):
            environment.pop(name, None)
        self.child = pexpect.spawn(
            program("platterfs"),
            ["--socket", stack.socket],
            env=environment,
            dimensions=(ROWS, COLUMNS),
        )
        self.child.delaybeforesend = None
        self.screen = pyte.Screen(COLUMNS, ROWS)
        self.screen.write_process_input = self.child.send
        self._stream = pyte.ByteStream(self.screen)
        self.received = b""
        self.wait_for_prompt()

    @property
    def lines(self):
        return [line.rstrip() for line in self.screen.display]

    @property
    def typed(self):
        return self.lines[self.screen.cursor.y]

    def until(self, condition):
        deadline = time.monotonic() + 20
        while not condition():
            assert time.monotonic() < deadline, "\n".join(self.lines)
            with contextlib.suppress(pexpect.TIMEOUT, pexpect.EOF):
                data = self.child.read_nonblocking(1 << 16, 0.05)
                self.received += data
                self._stream.feed(data)

    def see(self, text):
        self.until(lambda: any(text in line for line in self.lines))

    def wait_for_prompt(self):
        self.until(lambda: self.typed.endswith(">") and "Ctrl-D leaves" in self.lines[-1])

    def type(self, keys, expected):
        self.child.send(keys)
        self.until(lambda: self.typed.endswith(expected))

    def enter(self, keys=""):
        """Returns the last line of the answer."""
        start = len(self.received)
        self.child.send(keys + "\r")
        self.until(lambda: b"\x1b[?2004h" in self.received[start:])  # A new prompt has begun.
        self.wait_for_prompt()
        return self.lines[self.screen.cursor.y - 1]

    def colour_of(self, text):
        return self.screen.buffer[self.screen.cursor.y][self.typed.rindex(text)].fg


@pytest.fixture
def open_terminal():
    with contextlib.ExitStack() as undo:

        def start(stack, **variables):
            terminal = Terminal(stack, **variables)
            undo.callback(terminal.child.close, force=True)
            return terminal

        yield start


def test_completion_knows_each_argument_and_quotes_names(served, open_terminal, tmp_path):
    served.shell("mkdir 'my dir'\nmk 'my file'\necho inside > \"my dir/it's\"")
    (tmp_path / "on-host").touch()
    terminal = open_terminal(served, HOME=str(tmp_path))
    terminal.type("whoa" + TAB, "> whoami")
    terminal.type(CTRL_U + "put ~/on" + TAB, "put ~/on-host")
    assert terminal.enter() == "Yes"
    terminal.type("cd m" + TAB, "cd 'my dir'/")
    terminal.type(CTRL_U + "cat ~/'my dir'/i" + TAB, 'cat ~/"my dir/it\'s"')
    assert terminal.enter() == "inside"
    terminal.child.send("rm my")
    terminal.see("my file")
    terminal.see("my dir/")


def test_the_line_is_highlighted_and_the_toolbar_counts_bytes(served, open_terminal):
    terminal = open_terminal(served)
    terminal.type("w f 4 é #é", "#é")
    terminal.see("w NAME l data | data: 6 bytes, 2 will be cut off")
    assert (terminal.colour_of("4"), terminal.colour_of("#")) == ("magenta", "green")
    terminal.type(CTRL_U + "mkdri x", "mkdri x")
    assert terminal.colour_of("mkdri") == "red"
    assert terminal.enter() == "No: unknown command mkdri: did you mean mkdir?"
    terminal.enter("login 7")
    assert terminal.typed == "user 7:/7>"
    terminal.child.send(CTRL_D)
    terminal.see("Bye!")
    assert terminal.child.wait() == 0


def test_history_suggests_and_searches_but_holds_no_password(served, open_terminal):
    first = open_terminal(served)
    first.enter("echo remembered")
    first.type("passwd 1\r", "New password:")
    first.type("hunter2\r", "Once more:")
    assert first.enter("hunter3").startswith("No: the two passwords differ")
    assert b"hunter" not in first.received
    assert "never goes on the same line" in first.enter("login 7 hunter2")
    first.enter("hunter2")
    history = pathlib.Path(os.environ["XDG_STATE_HOME"]) / "platterfs" / "history"
    assert "hunter" not in history.read_text() and history.stat().st_mode & 0o777 == 0o600
    second = open_terminal(served, NO_COLOR="1")
    second.type("echo r", "echo remembered")
    assert second.colour_of("user") == "default"
    assert second.enter(RIGHT) == "remembered"
    second.type(CTRL_R + "passw", "`passw': passwd 1")


def test_contents_are_escaped_long_answers_paged_and_format_asks(served, open_terminal):
    served.shell("echo -e '\\e[2J\\xff\\tok' > f\nmk big\ntruncate big 1G")
    terminal = open_terminal(served, PAGER="head -c 12 | tr 0 o; echo")
    assert terminal.enter("cat f").split() == [r"\x1b[2J\xff", "ok"]
    assert terminal.enter("cat big") == r"\xoo" * 3
    terminal.type("f\r", "[y/N]")
    assert terminal.enter() == "No: not formatted; nothing was changed"
    terminal.type("f\r", "[y/N]")
    assert [terminal.enter("y"), terminal.enter("f")] == ["Yes", "Yes"]
    assert served.answers("ls") == []


def test_ctrl_c_cancels_a_command_and_the_shell_goes_on(served, open_terminal, tmp_path):
    os.mkfifo(tmp_path / "silent")
    served.shell("mk big\ntruncate big 1T")
    terminal = open_terminal(served)
    terminal.child.send("get big /dev/null\r")
    terminal.see("TiB")
    terminal.child.send(CTRL_C)
    terminal.see("No: interrupted")
    terminal.wait_for_prompt()
    terminal.child.send(f"put {tmp_path}/silent big\r")
    terminal.see("0/? bytes")
    terminal.child.send(CTRL_C)
    terminal.see("No: outcome unknown: interrupted")
    terminal.wait_for_prompt()
    terminal.enter(f"echo {'a' * 50} > big")
    terminal.enter("clear")
    terminal.type("grep -E '(a+)+b' big", "big")
    terminal.child.send("\r")
    wait_until_computing(terminal.child.pid)
    terminal.child.send(CTRL_C)
    terminal.see("No: interrupted")
    terminal.wait_for_prompt()
    terminal.type("rm big", "rm big")
    terminal.child.send(CTRL_C)
    terminal.wait_for_prompt()
    assert terminal.enter("ls -1") == "big"


def test_after_a_restart_the_shell_returns_as_the_same_user_in_the_same_place(stack, open_terminal):
    terminal = open_terminal(stack)
    assert [terminal.enter(line) for line in ("login 7", "mkdir d", "cd d")] == ["Yes"] * 3
    stack.fs.kill()
    stack.start_fs()
    assert terminal.enter("mk after") == "Yes"
    terminal.see("Reconnected.")
    assert stack.answers("ls /7/d")[0].split()[1::4] == ["7", "after"]


def test_typing_reads_nothing_that_explain_or_stats_would_show(served, open_terminal, tmp_path):
    served.shell("mkdir d\necho text > d/apple\nmk d/b")
    lines = ["cd d", "bdrop", "stats reset", "cat apple", "ls -1 /d/b", "stats > /figures"]
    piped = served.answers(
        "\n".join([*lines, "grep cache_[hm] /figures", "bdrop", "explain cat apple"])
    )
    terminal = open_terminal(served)
    for line in lines:
        terminal.type(line, line)
        terminal.enter()
    figures = served.answers("grep cache_[hm] /figures")
    assert len(figures) >= 2 and set(figures) <= set(piped)
    for keys in ("explain cat apple", "explain  cat a" + TAB):
        terminal.enter("clear")
        terminal.enter("bdrop")
        terminal.type(keys, keys.removesuffix("a" + TAB).removesuffix("apple") + "apple")
        assert terminal.enter() == piped[-1]
        assert next(line for line in piped if line.startswith("cache  ")) in terminal.lines


def test_the_prompt_follows_the_directory_and_pasted_lines_stop_at_a_failure(served, open_terminal):
    terminal = open_terminal(served)
    for line, prompt in [
        ("mkdir -p a/b", "/"),
        ("cd a/b", "/a/b"),
        ("mv /a /c", "/c/b"),
        ("rmdir .", "/c"),
        ("cd", "/"),
        ("cd -", "/c"),
    ]:
        assert (terminal.enter(line), terminal.typed) == ("Yes", f"user 1:{prompt}>")
    terminal.type("touch x && y", "&& y")
    assert [terminal.colour_of(word) for word in ("x", "&&")] == ["default", "red"]
    terminal.enter(CTRL_U + "\x1b[200~mk 'a;'\nmkdir d && cd d\nrm *\x1b[201~")
    terminal.see("1 more of the pasted lines did not run")
    terminal.type("cat a" + TAB, "cat 'a;'")
