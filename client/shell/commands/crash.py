"""Looking inside: what a power cut would do to a command."""

import asyncio
import re
from typing import TYPE_CHECKING, Any

from client.api import decode
from client.shell.engine.answers import Answers
from client.shell.engine.pipeline import Pipeline
from client.shell.engine.session import Shell
from client.shell.engine.sources import Typed
from client.shell.engine.steps import Shown, Step
from client.shell.language.declaration import command
from client.shell.language.parser import parse
from client.shell.language.refusals import refuse
from client.streams import send_and_forget
from protocol.errors import printable
from protocol.link import Link
from protocol.schema import Request

if TYPE_CHECKING:
    from protocol.views.crash import CrashProgress, CrashView

_USAGE = "crash [--no-journal] COMMAND"
_NO_JOURNAL = re.compile(r"\s*--no-journal(?:\s+|$)")
_NOT_ON_A_COPY = ("edit", "login", "logout", "passwd", "f", "e")


class _ScratchLink(Link):
    """A link to the scratch volume. Each request travels inside a CrashSend on the real link."""

    def __init__(self, real: Link) -> None:
        super().__init__("the scratch volume")
        self._real = real
        self.failure: BaseException | None = None
        """Why the lab stopped taking requests, if it did."""

    def send(
        self, request: Request, halt_on: bool | tuple[str, ...] = False
    ) -> asyncio.Future[Any]:
        from protocol.views import CrashSend

        reply: asyncio.Future[Any] = self._loop.create_future()
        if parts := self._calls.begin(request, reply, halt_on):
            self._real.send(CrashSend(b"".join(parts))).add_done_callback(self._unwrap)
        return reply

    def _unwrap(self, wrapped: asyncio.Future[bytes]) -> None:
        if error := wrapped.exception():
            self.failure = self.failure or error
            self._calls.fail(str(error))
        else:
            self._calls.receive(wrapped.result())


class _Nowhere:
    is_terminal = False

    def write(self, data: bytes) -> None:
        """The command's own answer is not shown, since nothing has really happened."""


@command("crash COMMAND...", usage=_USAGE, read_only=True, shows=False)
async def crash(shell: Shell, words: bytes) -> Step:
    """Try a command on a scratch copy, and cut the power at each of its writes.

    For each cut it shows what had reached the disk, what recovery did, and the outcome. The real
    volume is not changed. With --no-journal the same blocks go straight home, and fsck says what
    each cut has broken. Superuser only.
    """
    from client.shell.views.crash import show_crash
    from platterfs_shared.display.styles import Styler
    from protocol import views

    no_journal = _NO_JOURNAL.match(decode(words))
    line = decode(words)[no_journal.end() if no_journal else 0 :]
    _check_can_be_tried(line, shell.uid)
    await shell.sync_and_print()
    try:
        await shell.link.send(views.CrashBegin(journal=not no_journal))
        await _run_on_copy(shell, line)
        view = await _judge(shell)
    finally:
        send_and_forget(shell.link, views.CrashEnd())
    return Shown(view, "" if shell.json else show_crash(view, Styler(shell.colour)))


def _check_can_be_tried(line: str, uid: int | None) -> None:
    """Only the volume is copied. So a command may not reach anything else, but to read it."""
    if line.lstrip().startswith("-"):
        refuse(f"unknown option {printable(line.split()[0][:40])}; usage: {_USAGE}")
    parsed = parse(line, uid) or refuse(f"name a command to try; usage: {_USAGE}")
    tried = parsed.command
    if (tried.uses_host and tried.name != "put") or tried.name in _NOT_ON_A_COPY:
        refuse(f"crash cannot try {tried.name}: it is for commands such as mkdir, mv, rm and put")
    if tried.takes_command:
        refuse(f"crash cannot try {tried.name}: give it the command itself")


async def _run_on_copy(shell: Shell, line: str) -> None:
    link = _ScratchLink(shell.link)
    inner, source = Shell(link, Answers(_Nowhere()), stop_on_error=False), Typed([])
    inner.uid, inner.directory, source.has_person = shell.uid, shell.directory, False
    Pipeline(inner, source)  # It gives the shell its source, and its way to sync.
    try:
        await inner.perform(line)
    except OSError as error:
        raise link.failure or error from None


async def _judge(shell: Shell) -> "CrashView":
    from protocol.views import CrashJudge

    state: CrashProgress = await shell.link.send(CrashJudge())
    if state["result"] is None:
        async with shell.progress("power cuts", state["total"], in_bytes=False) as advance:
            while state["result"] is None:
                advance(1)
                state = await shell.link.send(CrashJudge())
    return state["result"]
