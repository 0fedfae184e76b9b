"""The shell at a terminal: read a line, run it, and survive Ctrl-C and the loss of the server.

After a reconnection no command runs until the user and the directory are as the prompt showed.
Showing the prompt asks the server nothing, so `explain` and `stats` report what a script would get.
"""

import asyncio
import contextlib
import errno
import os
import signal
from collections.abc import Coroutine
from typing import Any

import click
from prompt_toolkit import PromptSession
from prompt_toolkit.auto_suggest import AutoSuggestFromHistory
from prompt_toolkit.formatted_text import StyleAndTextTuples
from prompt_toolkit.output import ColorDepth, create_output

from client.connection import dial
from client.embedded.options import Server
from client.shell.commands.users import log_in
from client.shell.dialogs.questions import read_line
from client.shell.engine.answers import OutputFailed, harmless
from client.shell.engine.pipeline import Pipeline
from client.shell.engine.session import Shell
from client.shell.engine.sources import Typed
from client.shell.language.declaration import find_command
from client.shell.terminal import appearance
from client.shell.terminal.completion import ShellCompleter, tab_key
from client.shell.terminal.history import History
from client.shell.terminal.pager import Pager
from client.streams import send_and_forget
from protocol import VERSION, fs
from protocol.errors import error_message
from protocol.schema import Request

RECONNECT_PATIENCE_S = 5.0
_RETRY_S = 0.1
_PROMPT_PATIENCE_S = 1.0
_MENU_ROWS = 6
_FRESH_STARTS: dict[str, Request] = {"bdrop": fs.DropCaches(), "stats reset": fs.Stats(True)}


class Prompt:
    def __init__(self, shell: Shell, server: Server) -> None:
        self._shell, self._server = shell, server
        self._completer = ShellCompleter(shell)
        self._fresh_start: list[Request] = []
        """What the last lines did, if they were `bdrop` or `stats reset`."""
        history = History()
        shell.history.extend(reversed(list(history.load_history_strings())))
        self._pager = Pager(shell.answers.sink) if shell.answers.sink.is_terminal else None
        shell.answers.sink = self._pager or shell.answers.sink
        self._session: PromptSession[str] = PromptSession(
            self._message,
            history=history,
            auto_suggest=AutoSuggestFromHistory(),
            completer=self._completer,
            key_bindings=tab_key(),
            lexer=appearance.Highlighter(),
            bottom_toolbar=self._toolbar,
            style=appearance.STYLE,
            color_depth=ColorDepth.MONOCHROME if os.environ.get("NO_COLOR") else None,
            reserve_space_for_menu=_MENU_ROWS,
            enable_suspend=True,
            output=create_output(always_prefer_tty=True),
        )
        self._running: asyncio.Task[None] | None = None

    async def run(self) -> None:
        asyncio.get_running_loop().add_signal_handler(signal.SIGINT, self._interrupt)
        _say(f"PlatterFS {VERSION}. Type help for the commands, and e or Ctrl-D to leave.")
        while not self._shell.leaving:
            if self._shell.may_have_moved:
                await self._find_directory()
            try:
                text = await read_line(self._session)
            except KeyboardInterrupt:
                continue
            except EOFError:
                text = "e"
            if text.strip():
                await self._cancellable(self._run_text(text))

    def _message(self) -> StyleAndTextTuples:
        uid = self._shell.uid
        if uid is None:
            return [("class:user", "logged out"), ("", "> ")]
        directory = harmless(self._shell.directory or "?")
        return [
            ("class:user", f"user {uid}"),
            ("", ":"),
            ("class:directory", directory),
            ("", "> "),
        ]

    def _toolbar(self) -> StyleAndTextTuples:
        return appearance.toolbar(self._session.default_buffer.document.current_line)

    def _interrupt(self) -> None:
        if self._running is not None:
            self._running.cancel()

    async def _cancellable(self, work: Coroutine[Any, Any, None]) -> None:
        self._running = asyncio.create_task(work)
        try:
            with contextlib.suppress(asyncio.CancelledError):
                await self._running
        except OutputFailed:
            if not (self._pager and self._pager.is_paging):  # Leaving the pager ends the command.
                raise
            self._shell.answers.forget()
        finally:
            self._running = None
            if self._pager:
                self._pager.finish()

    async def _run_text(self, text: str) -> None:
        shell, lines = self._shell, text.strip("\n").split("\n")
        pipeline = Pipeline(shell, Typed(lines), stop_on_error=True)
        command = find_command(text.split()[0])
        if shell.link.closed.is_set() and not (command and command.name == "e"):
            try:
                await self._reconnect()
            except OSError as error:
                shell.answers.no(OSError(error.errno, f"not run: {error_message(error)}"))
                shell.answers.release()
                return
        if self._pager:
            # A pager would hold the keyboard while later commands ran, or asked questions.
            self._pager.enabled = len(lines) == 1 and not (command and command.name == "source")
        self._undo_completion(lines[-1])
        await pipeline.run()
        not_run = [line for line in lines[pipeline.last_run :] if line]
        if pipeline.failed and not_run:
            _say(f"Stopped there: {len(not_run)} more of the pasted lines did not run.")

    def _undo_completion(self, line: str) -> None:
        """Tab reads directories. Right after `bdrop` or `stats reset`, that must not show."""
        if self._completer.has_read:
            for request in self._fresh_start:
                send_and_forget(self._shell.link, request)
        self._completer.has_read = False
        latest = _FRESH_STARTS.get(" ".join(line.lower().split()))
        self._fresh_start = [] if latest is None else [*self._fresh_start[-1:], latest]

    async def _find_directory(self) -> None:
        """If the server is gone or busy, the last one known stands."""
        self._shell.may_have_moved = False
        try:
            async with asyncio.timeout(_PROMPT_PATIENCE_S):
                self._shell.directory = await self._shell.link.send(fs.Getcwd())
        except OSError as error:
            if not isinstance(error, TimeoutError) and error.errno != errno.ECONNRESET:
                self._shell.directory = None

    async def _reconnect(self) -> None:
        shell, uid, directory = self._shell, self._shell.uid, self._shell.directory
        _say("The connection to the file-system server was lost. Reconnecting...")
        await self._dial_again()
        _say("Reconnected.")
        shell.note_login(None)
        await shell.link.send(fs.Logout())  # A new connection may start as the superuser.
        if uid is not None:
            await log_in(shell, uid)
            if directory is None:
                raise OSError(errno.ENOENT, "the working directory is gone; you are at home")
            await shell.link.send(fs.Chdir(directory))
            shell.directory = directory

    async def _dial_again(self) -> None:
        clock = asyncio.get_running_loop().time
        deadline = clock() + RECONNECT_PATIENCE_S
        start = self._shell.first_host_directory  # The socket's path may be relative.
        while True:
            try:
                with contextlib.chdir(start) if start else contextlib.nullcontext():
                    self._shell.link = await dial(self._server.reach())
                return
            except (FileNotFoundError, ConnectionError):
                if clock() > deadline:
                    raise
            await asyncio.sleep(_RETRY_S)


def _say(message: str) -> None:
    click.echo(message, err=True)
