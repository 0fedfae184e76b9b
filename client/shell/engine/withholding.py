"""Hold back the lines that were never meant as commands.

A script goes on after a failure. But the lines of a here-document are not commands, and neither is
the password behind a `passwd` that was refused. Each still gets an answer, which does not show it.
"""

import errno
import os
import re

from client.script import Line, is_blank
from client.shell.engine.sources import PASSWORD_VARIABLE, Script, Source
from client.shell.language.continuation import count_continuation
from client.shell.language.declaration import find_command
from client.shell.language.refusals import ADVICE

_WANTS_PASSWORD = re.compile(
    r"\s*(?:(?:time|explain|crash|--no-journal|sudo)\s+)*(login|passwd)(?![^\s;])(.*)",
    re.IGNORECASE,
)
_PASSWORD_ON_THE_LINE = re.compile(r"\s+[0-9]+\s+[^\s#;&|>]")


def may_hold_password(line: str) -> bool:
    found = _WANTS_PASSWORD.match(line)
    return bool(found and not re.fullmatch(r"\s*[0-9]*\s*", found[2]))


class Withholder:
    def __init__(self, source: Source) -> None:
        self._source = source
        self.last_withheld = 0
        """No line after this one is held back."""
        self._cause = ""
        self._commands_may_run = False

    def refusal(self, line: Line) -> OSError | None:
        """For a line up to `last_withheld`. None if it may run after all."""
        if not self._commands_may_run:
            return OSError(errno.ECANCELED, f"not run: {self._cause}")
        text = line.text or line.readable
        name = re.split(r"[\s>;]", text.strip())[0]
        if is_blank(text) or find_command(name) or name in ADVICE:
            return None
        return OSError(errno.EINVAL, f"unknown command, not shown: {self._cause}")

    def after_refusal(self, line: Line) -> None:
        """The line could not be parsed."""
        if line.number <= self.last_withheld and not self._commands_may_run:
            return
        if count := self._count_continuation(line):
            self._withhold(line.number + count, f"it is part of line {line.number}")
        else:
            self.after_running(line)

    def after_running(self, line: Line) -> None:
        source, found = self._source, _WANTS_PASSWORD.match(line.text or line.readable)
        is_script = isinstance(source, Script)
        if not found or (isinstance(source, Script) and source.password_line > line.number):
            return
        is_sure = (is_script and found[1].lower() == "passwd") and not (
            os.environ.get(PASSWORD_VARIABLE)
            or _PASSWORD_ON_THE_LINE.match(found[2])
            or "--help" in found[2]
        )
        what = "it would be" if is_sure else "it may be"
        cause = f"{what} the password for line {line.number}"
        self._withhold(line.number + 1, cause, commands_may_run=not is_sure)

    def _count_continuation(self, line: Line) -> int | None:
        """Only among the lines that have arrived: a program may be waiting for this answer."""
        while True:
            count = count_continuation(line.text, (one.text for one in self._source.lines))
            if count is not None or not self._source.read_available():
                return count

    def _withhold(self, last: int, cause: str, *, commands_may_run: bool = False) -> None:
        self.last_withheld, self._cause, self._commands_may_run = last, cause, commands_may_run
