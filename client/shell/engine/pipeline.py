"""Run the lines of one source, sending as many ahead as are at hand.

Whatever is in flight, the effects and the answers are those of running the lines one at a time.
A `Yes` is printed only once a Sync that was sent after its command has been answered.

Lines go out in batches, each closed by one Sync. While the server runs a batch, the shell prints
the answers of the one before.
"""

import asyncio
import errno
import sys
from collections import deque
from typing import Any, NamedTuple

from client.script import Line
from client.shell.engine.session import Shell
from client.shell.engine.sources import Source
from client.shell.engine.steps import Ahead, Step, Unconfirmed, carry_out, discard, result_or_none
from client.shell.engine.withholding import Withholder
from client.shell.language.declaration import Command
from client.shell.language.parser import Parsed, ends_in_comment, parse
from client.streams import send_and_forget
from protocol import fs
from protocol.errors import error_message, error_name

MAX_BATCH_COMMANDS = 2048
MAX_BATCH_BYTES = 16 << 20
MAX_ANSWER_DELAY_S = 0.1
"""Among commands that run alone, how long a `Yes` waits for others to share its Sync."""
INTERRUPT_GRACE_S = 1.0
"""After Ctrl-C, how long to wait for the answers of what was already sent."""
MAX_HISTORY_CHARACTERS = 4096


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
        self._last_in_history = sys.maxsize if shell.is_nested else 0  # Not `source`'s lines.
        self._shell, self._source, self._answers = shell, source, shell.answers
        self._clock = asyncio.get_running_loop().time
        self._sent: deque[_Sent | _BatchEnd] = deque()
        self._ahead_limit = MAX_BATCH_COMMANDS
        self._batch_commands = self._batch_bytes = 0
        self._batch_changes = False
        self._released_at = self._clock()
        self._stopped = False
        self.failed: list[int] = []
        """The numbers of the lines that were answered `No`."""
        self.in_doubt: list[int] = []
        """Those among them that may have taken effect all the same."""
        self.last_run = 0
        self.lost_server = False
        shell.source, shell.settle = source, self.settle

    async def run(self) -> None:
        try:
            await self._run_lines()
        except asyncio.CancelledError:
            await self._wind_down()
            raise

    async def settle(self) -> None:
        """Wait for all that was sent, make it durable, and print its answers."""
        while True:
            self._end_batch()
            await self._collect()
            if not self._answers.await_sync:
                break
        self._release(None)

    async def _run_lines(self) -> None:
        source, lines = self._source, self._source.lines
        while not self._stopped:
            if not lines:
                if not source.read_at_hand():
                    await self.settle()
                    if not (self._stopped or lines or await source.wait()):
                        break
                continue
            line = lines.popleft()
            parsed, step = self._start(line)
            if type(step) is Ahead:
                assert parsed is not None
                self._send(line, parsed, step)
                if self._batch_commands >= self._ahead_limit or self._batch_bytes > MAX_BATCH_BYTES:
                    await self._make_room()
            elif parsed is None and step is None:
                continue
            elif self._sent:
                # The earlier lines may yet stop the script, or come back to be sent again.
                lines.appendleft(line)
                if not isinstance(step, OSError):
                    discard(step)
                await self._collect()
            else:
                await self._run_alone(line, parsed and _in_effect(parsed), step)
        await self.settle()

    def _start(self, line: Line) -> tuple[Parsed | None, Step | OSError]:
        number, text, problem, readable = line
        if number <= self._withholder.last and (refusal := self._withholder.refusal(line)):
            return None, refusal
        if problem:
            if not ends_in_comment(readable):
                return None, OSError(errno.EILSEQ, problem)
            text = readable
        try:
            if not (parsed := parse(text, self._shell.uid)):
                return None, None
            if number > self._last_in_history and len(text) <= MAX_HISTORY_CHARACTERS:
                self._last_in_history = number
                self._shell.history.append(text)
            return parsed, self._shell.start(parsed)
        except OSError as error:
            return None, error

    def _send(self, line: Line, parsed: Parsed, step: Ahead) -> None:
        link = self._shell.link
        reply = link.send(step.request, self._stop_on_error or step.instead_on)
        then = None if step.then is None else link.send(step.then)
        self._sent.append(_Sent(line, _in_effect(parsed), step, reply, then))
        self._batch_commands += 1
        self._batch_bytes += step.size_bytes
        if step.show is None:
            self._batch_changes = True

    async def _make_room(self) -> None:
        if self._ahead_limit < MAX_BATCH_COMMANDS:
            self._ahead_limit *= 2
            await self._collect()
        else:
            await self._collect(keep=self._end_batch())

    def _end_batch(self) -> int:
        """Returns how many entries of `_sent` the batch has."""
        size = self._batch_commands + 1
        # A held Yes with nothing in flight is from a command that ran alone.
        changed = self._batch_changes or (self._answers.await_sync and len(self._sent) < size)
        self._sent.append(_BatchEnd(self._shell.link.send(fs.Sync()) if changed else None))
        self._batch_commands = self._batch_bytes = 0
        self._batch_changes = False
        return size

    async def _collect(self, keep: int = 0) -> None:
        """Turn replies into answers, oldest first, until only `keep` entries are in flight."""
        sent, answers = self._sent, self._answers
        while len(sent) > keep:
            entry = sent[0]
            if entry.reply is not None and not entry.reply.done():
                await asyncio.wait([entry.reply])  # Ctrl-C must not cancel the reply itself.
            if type(entry) is _Sent and entry.then and not entry.then.done():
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
        elif not self._stopped:
            self._ahead_limit = 1  # Or a script of such lines would be sent over and over.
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
        self._batch_changes = False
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
        self._withholder.after_running(line)
        self._stopped |= self._shell.leaving
        if self._clock() - self._released_at > MAX_ANSWER_DELAY_S:
            await self.settle()

    def _refuse(self, line: Line, command: Command | None, error: OSError) -> None:
        self.last_run = line.number
        self.failed.append(line.number)
        self.lost_server |= error.errno == errno.ECONNRESET
        self._stopped |= self._stop_on_error or self.lost_server
        cut_short = error.errno in (errno.ECONNRESET, errno.EINTR)
        if isinstance(error, Unconfirmed) or (cut_short and command and not command.read_only):
            self.in_doubt.append(line.number)
            error = _doubt(error)
        elif command and (hint := command.hints.get(error_name(error))):
            error = OSError(error.errno, f"{error_message(error)} ({hint})")
        self._answers.no(error)

    def _release(self, sync_failure: OSError | None) -> None:
        withdrawn = self._answers.release(sync_failure and _doubt(sync_failure))
        self._released_at = self._clock()
        self.failed += withdrawn
        self.in_doubt += withdrawn
        if sync_failure is not None and withdrawn:
            self.lost_server |= sync_failure.errno == errno.ECONNRESET
            self._stopped |= self._stop_on_error or self.lost_server

    async def _wind_down(self) -> None:
        """After Ctrl-C: give every line that was sent its answer, without waiting long."""
        self._stopped = True
        try:
            async with asyncio.timeout(INTERRUPT_GRACE_S):
                await self.settle()
        except (TimeoutError, asyncio.CancelledError):
            for entry in self._sent:
                _abandon(entry.reply)
                if isinstance(entry, _Sent):
                    _abandon(entry.then)
                    self._refuse(entry.line, entry.command, _interruption())
            self._release(_interruption())
            send_and_forget(self._shell.link, fs.Resume())


def _in_effect(parsed: Parsed) -> Command:
    command, _, redirection, _ = parsed
    return command if redirection is None else command.redirected


def _abandon(reply: asyncio.Future[Any] | None) -> None:
    """asyncio complains of a failure that nobody has looked at."""
    if reply is not None and not reply.cancel() and not reply.cancelled():
        reply.exception()


def _interruption() -> OSError:
    return OSError(errno.EINTR, "interrupted")


def _doubt(cause: OSError) -> OSError:
    return OSError(cause.errno, f"outcome unknown: {error_message(cause)}")


def name_lines(numbers: list[int], noun: str = "line") -> str:
    """As in "line 3" or "lines 3, 4, 10-250"."""
    runs: list[list[int]] = []
    for number in sorted(numbers):
        if runs and runs[-1][-1] == number - 1:
            runs[-1].append(number)
        else:
            runs.append([number])
    parts = [f"{run[0]}-{run[-1]}" if len(run) > 9 else ", ".join(map(str, run)) for run in runs]
    return f"{noun}{'s' if len(numbers) > 1 else ''} {', '.join(parts)}"
