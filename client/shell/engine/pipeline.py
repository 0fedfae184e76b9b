"""Run the lines of one source, sending as many ahead as have arrived.

Whatever is in flight, the effects and the answers are those of running the lines one at a time.
A `Yes` is printed only once a Sync that was sent after its command has been answered.

Lines go out in batches, each closed by one Sync. While the server runs a batch, the shell prints
the answers of the one before.
"""

import asyncio
import errno
from collections import deque
from typing import Any, Final, NamedTuple

from client.script import Line
from client.shell.engine.session import Shell
from client.shell.engine.sources import Source
from client.shell.engine.steps import Ahead, Step, SyncFailed, carry_out, discard, result_or_none
from client.shell.engine.withholding import Withholder
from client.shell.language.declaration import Command
from client.shell.language.parser import Parsed, ends_in_comment, parse
from client.streams import send_and_forget
from protocol import fs
from protocol.errors import error_message, error_name

MAX_BATCH_COMMANDS: Final = 2048
MAX_BATCH_BYTES: Final = 16 << 20
MAX_ANSWER_DELAY_S: Final = 0.1
"""Among commands that run alone, how long a `Yes` waits for others to share its Sync."""
INTERRUPT_GRACE_S: Final = 1.0
"""After Ctrl-C, how long to wait for the answers of what was already sent."""
MAX_HISTORY_CHARACTERS: Final = 4096


class _Sent(NamedTuple):
    line: Line
    command: Command
    step: Ahead
    reply: asyncio.Future[Any]
    then: asyncio.Future[Any] | None


class _BatchEnd(NamedTuple):
    reply: asyncio.Future[Any] | None
    """Of its Sync, if it needed one."""


class Pipeline:
    def __init__(self, shell: Shell, source: Source, *, stop_on_error: bool = False) -> None:
        self._stop_on_error = stop_on_error or shell.stop_on_error
        self._withholder = Withholder(source)
        self._keeps_history = not shell.is_nested  # The lines that `source` runs are left out.
        self._last_in_history = 0
        self._shell, self._source, self._answers = shell, source, shell.answers
        self._clock = asyncio.get_running_loop().time
        self._sent: deque[_Sent | _BatchEnd] = deque()
        self._batch_limit = MAX_BATCH_COMMANDS
        self._batch_commands = self._batch_bytes = 0
        self._needs_sync = False
        """Whether a change has gone to the server with no Sync behind it yet."""
        self._released_at = self._clock()
        self._stopped = False
        self.failed: list[int] = []
        """The numbers of the lines that were answered `No`."""
        self.in_doubt: list[int] = []
        """Those among them that may have taken effect all the same."""
        self.last_run = 0
        self.lost_server = False
        shell.source, shell.sync_and_print = source, self.sync_and_print

    async def run(self) -> None:
        try:
            await self._run_lines()
        except asyncio.CancelledError:
            await self._answer_after_interrupt()
            raise

    async def sync_and_print(self) -> None:
        """Wait for all that was sent, make it durable, and print its answers."""
        self._end_batch()
        await self._collect()
        while self._needs_sync:  # A line failed, and the Sync behind it was taken back.
            self._end_batch()
            await self._collect()
        self._release(None)

    async def _run_lines(self) -> None:
        source, lines = self._source, self._source.lines
        while not self._stopped:
            if not lines:
                if not source.read_available():
                    await self.sync_and_print()
                    if not (self._stopped or lines or await source.wait()):
                        break
                continue
            line = lines.popleft()
            command, step = self._start(line)
            if command is None and step is None:  # A blank line or a comment.
                continue
            if command is not None and isinstance(step, Ahead):
                self._send(line, command, step)
                if self._batch_commands >= self._batch_limit or self._batch_bytes > MAX_BATCH_BYTES:
                    await self._after_full_batch()
            elif self._sent:
                # The earlier lines may yet stop the script, or come back to be sent again.
                lines.appendleft(line)
                if not isinstance(step, OSError):
                    discard(step)
                await self._collect()
            else:
                await self._run_alone(line, command, step)
        await self.sync_and_print()

    def _start(self, line: Line) -> tuple[Command | None, Step | OSError]:
        """The line's command and its first step, or no command and why the line is refused."""
        try:
            parsed = self._parse(line)
            if parsed is None:
                return None, None
            command = parsed.command if parsed.redirection is None else parsed.command.redirected
            return command, self._shell.start(parsed)
        except OSError as error:
            return None, error

    def _parse(self, line: Line) -> Parsed | None:
        number, text, problem, readable = line
        if number <= self._withholder.last_withheld and (refusal := self._withholder.refusal(line)):
            raise refusal
        if problem:
            if not ends_in_comment(readable):
                raise OSError(errno.EILSEQ, problem)
            text = readable
        parsed = parse(text, self._shell.uid)
        is_new = number > self._last_in_history  # A line that was put back is parsed again.
        if parsed and self._keeps_history and is_new and len(text) <= MAX_HISTORY_CHARACTERS:
            self._last_in_history = number
            self._shell.history.append(text)
        return parsed

    def _send(self, line: Line, command: Command, step: Ahead) -> None:
        """If it fails with an error in `halt_on`, the server runs nothing that was sent behind."""
        link = self._shell.link
        reply = link.send(step.request, halt_on=True if self._stop_on_error else step.instead_on)
        then = None if step.then is None else link.send(step.then)
        self._sent.append(_Sent(line, command, step, reply, then))
        self._batch_commands += 1
        self._batch_bytes += step.size_bytes
        if step.show is None:  # A command with nothing to show is a change, answered `Yes`.
            self._needs_sync = True

    async def _after_full_batch(self) -> None:
        if self._batch_limit < MAX_BATCH_COMMANDS:  # It is growing again, after `_recover`.
            self._batch_limit *= 2
            await self._collect()
        else:
            entries = self._batch_commands + 1  # Its commands, and its end.
            self._end_batch()
            await self._collect(keep=entries)  # The batch before it.

    def _end_batch(self) -> None:
        sync = self._shell.link.send(fs.Sync()) if self._needs_sync else None
        self._needs_sync = False
        self._sent.append(_BatchEnd(sync))
        self._batch_commands = self._batch_bytes = 0

    async def _collect(self, keep: int = 0) -> None:
        """Turn replies into answers, oldest first, until only `keep` entries are in flight."""
        sent, answers = self._sent, self._answers
        while len(sent) > keep:
            entry = sent[0]
            if entry.reply is not None and not entry.reply.done():
                await asyncio.wait([entry.reply])  # Ctrl-C must not cancel the reply itself.
            if isinstance(entry, _Sent) and entry.then and not entry.then.done():
                await asyncio.wait([entry.then])
            sent.popleft()
            error = entry.reply.exception() if entry.reply is not None else None
            assert error is None or isinstance(error, OSError)
            if isinstance(entry, _BatchEnd):
                self._release(error)
            elif error is not None:
                _abandon(entry.then)
                await self._recover(entry, error)
            else:
                self.last_run = entry.line.number
                if entry.step.show is None:
                    answers.yes(self.last_run)
                elif entry.then is None:
                    answers.show(entry.step.show(entry.reply.result()))
                else:
                    answers.show(entry.step.show(await result_or_none(entry.then)))
        if not sent:
            self._batch_commands = self._batch_bytes = 0

    async def _recover(self, entry: _Sent, error: OSError) -> None:
        step = entry.step
        another_way = step.instead is not None and error_name(error) in step.instead_on
        if another_way or (self._stop_on_error and error.errno != errno.ECONNRESET):
            self._take_back()
        if step.instead is None or not another_way:
            self._refuse(entry.line, entry.command, error)
        elif self._stopped:
            self._refuse(entry.line, None, _interruption())  # It has changed nothing.
        else:
            self._batch_limit = 1  # Or a script of such lines would be sent over and over.
            await self._run_alone(entry.line, entry.command, step.instead())

    def _take_back(self) -> None:
        """The server has halted, so nothing in flight has run. Those lines are to come again."""
        while self._sent:
            entry = self._sent.pop()
            _abandon(entry.reply)
            if isinstance(entry, _Sent):
                _abandon(entry.then)
                self._source.lines.appendleft(entry.line)
        self._batch_commands = self._batch_bytes = 0
        self._needs_sync = self._answers.holds_yes  # Any Sync behind those was just abandoned.
        send_and_forget(self._shell.link, fs.Resume())

    async def _run_alone(self, line: Line, command: Command | None, step: Step | OSError) -> None:
        if isinstance(step, OSError):
            self._refuse(line, None, step)
            self._withholder.after_refusal(line)
            return
        try:
            answer = await carry_out(self._shell.link, step)
            await self._shell.show(answer)
        except OSError as error:
            self._refuse(line, command, error)
        except asyncio.CancelledError:
            self._refuse(line, command, _interruption())
            raise
        else:
            self.last_run = line.number
            if answer is None:
                self._answers.yes(line.number)
                self._needs_sync = True
        self._withholder.after_running(line)
        self._stopped |= self._shell.leaving
        if self._clock() - self._released_at > MAX_ANSWER_DELAY_S:
            await self.sync_and_print()

    def _refuse(self, line: Line, command: Command | None, error: OSError) -> None:
        self.last_run = line.number
        self.failed.append(line.number)
        self.lost_server |= error.errno == errno.ECONNRESET
        self._stopped |= self._stop_on_error or self.lost_server
        cut_short = error.errno in (errno.ECONNRESET, errno.EINTR)
        if isinstance(error, SyncFailed) or (cut_short and command and not command.read_only):
            self.in_doubt.append(line.number)
            error = _outcome_unknown(error)
        elif command and (hint := command.hints.get(error_name(error))):
            error = OSError(error.errno, f"{error_message(error)} ({hint})")
        self._answers.no(error)

    def _release(self, sync_failure: OSError | None) -> None:
        failure = None if sync_failure is None else _outcome_unknown(sync_failure)
        withdrawn = self._answers.release(failure)
        self._released_at = self._clock()
        self.failed += withdrawn
        self.in_doubt += withdrawn
        if sync_failure is not None and withdrawn:
            self.lost_server |= sync_failure.errno == errno.ECONNRESET
            self._stopped |= self._stop_on_error or self.lost_server

    async def _answer_after_interrupt(self) -> None:
        """After Ctrl-C: give every line that was sent its answer, without waiting long."""
        self._stopped = True
        try:
            async with asyncio.timeout(INTERRUPT_GRACE_S):
                await self.sync_and_print()
        except (TimeoutError, asyncio.CancelledError):
            for entry in self._sent:
                _abandon(entry.reply)
                if isinstance(entry, _Sent):
                    _abandon(entry.then)
                    self._refuse(entry.line, entry.command, _interruption())
            self._release(_interruption())
            send_and_forget(self._shell.link, fs.Resume())


def _abandon(reply: asyncio.Future[Any] | None) -> None:
    if reply is None or reply.cancelled():
        return
    if reply.done():
        reply.exception()  # asyncio complains of a failure that nobody has looked at.
    else:
        reply.cancel()


def _interruption() -> OSError:
    return OSError(errno.EINTR, "interrupted")


def _outcome_unknown(cause: OSError) -> OSError:
    return OSError(cause.errno, f"outcome unknown: {error_message(cause)}")
