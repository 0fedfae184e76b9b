"""The Shell that every command is handed: the connection, the login, and the way to the user."""

import contextlib
import os
from collections.abc import AsyncIterator, Callable, Iterator
from typing import Any

from client.api import Client
from client.shell.engine import patterns
from client.shell.engine.answers import Answers, JsonAnswers, Settle, harmless, value_of
from client.shell.engine.sources import Source
from client.shell.engine.steps import Answer, Answered, Content, Rows, Shown, Step, carry_out
from client.shell.language.declaration import Command
from client.shell.language.parser import parse, refuse
from protocol import fs
from protocol.link import Link

MAX_NESTING = 16
"""Commands that run other commands, one inside another."""
_STANDARD_ERROR = 2


class Shell:
    source: Source
    """Where the command that is running came from. The pipeline sets it."""
    settle: Settle
    """Make the earlier commands durable and print their answers. The pipeline sets it."""

    def __init__(self, link: Link, answers: Answers, *, stop_on_error: bool) -> None:
        self.link = link
        self.answers = answers
        self.stop_on_error = stop_on_error
        self.uid: int | None = None
        self.leaving = False
        self._nesting = 0

    @property
    def client(self) -> Client:
        return Client(self.link)

    @property
    def json(self) -> bool:
        return isinstance(self.answers, JsonAnswers)

    @property
    def colour(self) -> bool:
        at_terminal = self.source.has_person and self.answers.sink.is_terminal
        return at_terminal and not self.json and not os.environ.get("NO_COLOR")

    def start(self, command: Command, arguments: list[Any]) -> Step:
        """Call a command's function, after expanding any patterns in its arguments."""
        if command.expand and patterns.has_pattern(arguments):
            return self._expand_and_start(command, arguments)
        step: Step = command.run(self, *arguments)
        return step

    async def _expand_and_start(self, command: Command, arguments: list[Any]) -> Step:
        arguments = await patterns.expand_arguments(self.link, command, arguments)
        step: Step = command.run(self, *arguments)
        return step

    async def show(self, answer: Answer) -> None:
        """Hold or print what an answer has to show."""
        if isinstance(answer, Shown) or (isinstance(answer, Content) and type(answer[0]) is bytes):
            self.answers.show(answer)
        elif isinstance(answer, Rows | Content):
            await self.answers.stream(answer, self.settle)

    async def perform(self, line: str) -> object:
        """Run another command inside this one, until it is durable. Its failure is raised.

        As text, its answer is printed. With --json it is returned, for the caller to enclose.
        """
        command, arguments = parse(line, self.uid) or refuse("name a command to run")
        with self.nested():
            answer = await carry_out(self.link, self.start(command, arguments))
        if answer is None:
            await self.link.send(fs.Sync())
            answer = Shown(None, "Yes")
        if self.json and not isinstance(answer, Answered):
            return await value_of(answer)
        await self.show(answer)
        return None

    @contextlib.contextmanager
    def nested(self) -> Iterator[None]:
        if self._nesting >= MAX_NESTING:
            refuse(f"commands are nested more than {MAX_NESTING} deep: does a script run itself?")
        self._nesting += 1
        try:
            yield
        finally:
            self._nesting -= 1

    @contextlib.asynccontextmanager
    async def progress(
        self, label: bytes | str, total: int | None, *, in_bytes: bool = True
    ) -> AsyncIterator[Callable[[int], None]]:
        """A function to call with each amount done. It draws a bar only for a person."""
        if self.source.has_person and os.isatty(_STANDARD_ERROR):
            from client.shell.terminal.progress import progress_bar

            await self.settle()
            with progress_bar(harmless(label), total, in_bytes=in_bytes) as advance:
                yield advance
        else:
            yield lambda amount: None
