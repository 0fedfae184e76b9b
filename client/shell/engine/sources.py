"""Where lines come from, and with them the answers to a command's questions."""

import asyncio
import errno
import os
from collections import deque
from collections.abc import Iterable

from client.script import Line, ScriptReader
from platterfs_shared.host import ENOKEY, wait_readable

STANDARD_INPUT = 0
PASSWORD_VARIABLE = "PLATTERFS_PASSWORD"


class Typed:
    """Commands given with -c, or at the prompt. Questions go to the terminal, if there is one."""

    def __init__(self, commands: Iterable[str]) -> None:
        self.lines = deque(Line(number, text) for number, text in enumerate(commands, 1))
        self.has_person = os.isatty(STANDARD_INPUT)
        self._passwords: Script | None = None

    def read_available(self) -> bool:
        """Add to `lines` whatever has arrived. False if nothing has."""
        return False

    async def wait(self) -> bool:
        """Wait until more has arrived. False at the end."""
        return False

    async def password(self, prompt: str) -> str:
        """Never the next -c, since any user of the machine can read a command line."""
        if self.has_person:
            from client.shell.dialogs.questions import ask_hidden

            return await ask_hidden(prompt)
        self._passwords = self._passwords or Script(STANDARD_INPUT)
        return await self._passwords.password(prompt)


class Script:
    """A file or pipe. It is asked no questions, and a password is its next line."""

    has_person = False

    def __init__(self, descriptor: int) -> None:
        self.lines: deque[Line] = deque()
        self._descriptor = descriptor
        self._reader = ScriptReader(descriptor)
        self.password_line = 0
        """The number of the last line that was taken as a password."""

    def read_available(self) -> bool:
        if self._reader.ended or not self._reader.is_ready():
            return False
        self.lines.extend(self._reader.read())
        return True

    async def wait(self) -> bool:
        if self._reader.ended:
            return False
        await until_readable(self._descriptor)
        return True

    async def password(self, prompt: str) -> str:
        while not self.lines:
            if not self.read_available() and not await self.wait():
                advice = f"put it on the next line of standard input, or in ${PASSWORD_VARIABLE}"
                raise OSError(ENOKEY, f"a password is needed: {advice}")
        line = self.lines.popleft()
        self.password_line = line.number
        if line.problem:
            raise OSError(errno.EILSEQ, line.problem)
        return line.text


Source = Typed | Script


async def until_readable(descriptor: int) -> None:
    """Wait in the event loop, where Ctrl-C is heard."""
    if wait_readable([descriptor], 0):
        return
    loop, readable = asyncio.get_running_loop(), asyncio.Event()
    was_blocking = os.get_blocking(descriptor)
    loop.add_reader(descriptor, readable.set)
    os.set_blocking(descriptor, was_blocking)  # uvloop changed it, for all who share the file.
    try:
        await readable.wait()
    finally:
        loop.remove_reader(descriptor)


def open_script(path: str | bytes) -> int:
    """A descriptor for `Script`."""
    if os.path.isdir(path):
        raise OSError(errno.EISDIR, "is a directory, not a script", path)
    return os.open(path, os.O_RDONLY)
