"""A sink that sends an answer through $PAGER once it would not fit on the screen."""

import contextlib
import os
import shutil
import subprocess

from client.shell.engine.answers import Descriptor, Sink

_LESS_OPTIONS = "FRX"
"""Leave if it fits after all, show colours, and leave the text on the screen."""


class Pager:
    """For one command at a time: `finish` ends the page."""

    is_terminal = True

    def __init__(self, terminal: Sink) -> None:
        self._terminal = terminal
        self._process: subprocess.Popen[bytes] | None = None
        self._line_is_open = False
        self.enabled = True

    def write(self, data: bytes) -> None:
        if self._process is None and self.enabled and _overflows(data):
            self._process = _start_pager()
        if self._process is not None and self._process.stdin is not None:
            Descriptor(self._process.stdin.fileno()).write(data)
        elif data:
            self._terminal.write(data)
            self._line_is_open = not data.endswith(b"\n")

    @property
    def is_paging(self) -> bool:
        return self._process is not None

    def finish(self) -> None:
        """Wait for the reader to leave, and put the cursor where a prompt can start."""
        process, self._process = self._process, None
        if process is not None:
            with contextlib.suppress(BrokenPipeError):
                process.communicate()
        if self._line_is_open:
            self.write(b"\n")


def _overflows(data: bytes) -> bool:
    columns, rows = shutil.get_terminal_size()
    lines = data.split(b"\n", rows)
    return sum(1 + max(len(line) - 1, 0) // columns for line in lines) > rows


def _start_pager() -> subprocess.Popen[bytes] | None:
    """An empty $PAGER turns paging off, as does one that is not installed."""
    pager = os.environ.get("PAGER", "less" if shutil.which("less") else "more")
    if not pager.strip() or not shutil.which(pager.split()[0]):
        return None
    environment = {"LESS": _LESS_OPTIONS, **os.environ}
    script = f"trap : INT; {pager}"  # Ctrl-C is the pager's to handle.
    return subprocess.Popen(script, shell=True, stdin=subprocess.PIPE, env=environment)
