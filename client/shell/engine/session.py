"""The Shell that every command is handed: the connection, the login, and the way to the user."""

import contextlib
import os
from collections import deque
from collections.abc import AsyncIterator, Callable, Iterator
from typing import Any

from client.api import Client
from client.shell.engine import patterns
from client.shell.engine.ambiguities import check_is_name
from client.shell.engine.answers import Answers, JsonAnswers, SyncAndPrint, harmless, value_of
from client.shell.engine.redirection import write_answer
from client.shell.engine.sources import Source
from client.shell.engine.steps import (
    Answer,
    Answered,
    Content,
    Shown,
    Step,
    SyncFailed,
    carry_out,
)
from client.shell.language.declaration import Command
from client.shell.language.parser import Parsed, Redirection, parse
from client.shell.language.refusals import refuse
from protocol import fs
from protocol.errors import error_message
from protocol.link import Link

MAX_NESTING = 16
"""Commands that run other commands, one inside another."""
MAX_HISTORY = 1000
_STANDARD_ERROR = 2


class Shell:
    source: Source
    """Where the command that is running came from. The pipeline sets it."""
    sync_and_print: SyncAndPrint
    """Make the earlier commands durable and print their answers. The pipeline sets it."""

    def __init__(self, link: Link, answers: Answers, *, stop_on_error: bool) -> None:
        self.link = link
        self.answers = answers
        self.stop_on_error = stop_on_error
        self.uid: int | None = None
        self.directory: bytes | None = None
        """The working directory as last seen. Asking the server would disturb its cache."""
        self.may_have_moved = False
        """Whether a command has since renamed or removed something by a name on that path."""
        self.previous_directory: bytes | None = None
        self.first_host_directory: str | None = None
        """Where the shell started on the host, once `lcd` has left it."""
        self.history: deque[str] = deque(maxlen=MAX_HISTORY)
        self.measuring = False
        """Whether the user is watching the cache, so that typing must read nothing."""
        self.redirected = False
        """Whether the answer of the command that is running goes to a file."""
        self.leaving = False
        self.exit_status = 0
        self._nesting = 0

    @property
    def client(self) -> Client:
        return Client(self.link)

    @property
    def json(self) -> bool:
        return isinstance(self.answers, JsonAnswers) and not self.redirected

    @property
    def to_terminal(self) -> bool:
        return self.answers.sink.is_terminal and not self.json and not self.redirected

    @property
    def colour(self) -> bool:
        return self.source.has_person and self.to_terminal and not os.environ.get("NO_COLOR")

    @property
    def is_nested(self) -> bool:
        return self._nesting > 0

    def note_login(self, uid: int | None) -> None:
        """A login starts at home. None is a logout."""
        self.uid, self.previous_directory = uid, None
        self.directory = None if uid is None else fs.home_of(uid)

    def start(self, parsed: Parsed) -> Step:
        """Call a command's function, as soon as its arguments are sure."""
        command, arguments, redirection = parsed.command, parsed.arguments, parsed.redirection
        if parsed.ambiguities or (command.expand and patterns.has_pattern(arguments)):
            return self._look_up_names_and_start(parsed)
        if redirection is None:
            step: Step = command.run(self, *arguments)
            return step
        if command.takes_text and not patterns.has_pattern([redirection.name]):
            return write_answer(self.link, command.run(self, *arguments), redirection)
        return self._redirect(command, arguments, redirection)

    async def _look_up_names_and_start(self, parsed: Parsed) -> Step:
        command, arguments, redirection = parsed.command, parsed.arguments, parsed.redirection
        for ambiguity in parsed.ambiguities:
            if self.source.has_person or not ambiguity.only_typed:
                await check_is_name(self.link, self.uid, ambiguity, host_too=command.uses_host)
        if command.expand:
            arguments = await patterns.expand_arguments(self.link, command, arguments)
        if redirection is not None:
            await self._redirect(command, arguments, redirection)
            return None
        step: Step = command.run(self, *arguments)
        return step

    async def _redirect(self, command: Command, arguments: list[Any], to: Redirection) -> None:
        to = to._replace(name=await patterns.expand_to_one(self.link, to.name))
        self.redirected = True
        try:
            answer = await carry_out(self.link, command.run(self, *arguments))
            await carry_out(self.link, write_answer(self.link, answer, to))
        finally:
            self.redirected = False

    async def show(self, answer: Answer) -> None:
        """Hold or print what an answer has to show."""
        if answer is None or isinstance(answer, Answered):
            return
        if isinstance(answer, Shown) or (
            isinstance(answer, Content) and isinstance(answer.data, bytes)
        ):
            self.answers.show(answer)
        else:
            await self.answers.stream(answer, self.sync_and_print)

    async def perform(self, line: str) -> object:
        """Run another command inside this one, until it is durable. Its failure is raised.

        As text, its answer is printed. With --json it is returned, for the caller to enclose.
        """
        parsed = parse(line, self.uid) or refuse("name a command to run")
        with self.nested():
            answer = await carry_out(self.link, self.start(parsed))
        if answer is None:
            try:
                await self.link.send(fs.Sync())
            except OSError as error:
                raise SyncFailed(error.errno, error_message(error)) from None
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
            from client.shell.dialogs.progress import progress_bar

            await self.sync_and_print()
            with progress_bar(harmless(label), total, in_bytes=in_bytes) as advance:
                yield advance
        else:
            yield lambda amount: None
