"""Looking inside: where the bytes lie, what the server does with them, and keeping them in order.

The renderers are imported when they are needed, so that other commands do not pay for them.
"""

import errno
from collections.abc import Callable
from typing import TYPE_CHECKING, overload

from client.api import decode
from client.shell.engine.session import Shell
from client.shell.engine.steps import Answered, Shown, Step
from client.shell.language.declaration import command
from client.shell.language.operands import to_number
from client.streams import send_and_forget
from protocol.errors import error_message

if TYPE_CHECKING:
    from platterfs_shared.display.styles import Styler
    from protocol.views import Defrag, Scrub
    from protocol.views.activity import ActivityView
    from protocol.views.diskmap import MapView
    from protocol.views.explanation import ExplanationView
    from protocol.views.file import FileView
    from protocol.views.maintenance import DefragReport, Progress, ScrubReport
    from protocol.views.sector import SectorView


class DamageFound(OSError):
    """A failure that has a result too, which --json prints beside the message."""

    def __init__(self, message: str, result: "ScrubReport") -> None:
        super().__init__(errno.EIO, message)
        self.result = result


def _shown(shell: Shell, view: object, render: Callable[["Styler"], str]) -> Shown:
    from platterfs_shared.display.styles import Styler

    return Shown(view, "" if shell.json else render(Styler(shell.colour)))


@command("inspect PATH [S]", usage="inspect PATH | C S", read_only=True)
async def inspect(shell: Shell, path: bytes, sector: int | None) -> Step:
    """Show where a file lies, or explain a sector field by field.

    For a file: its inode, the levels of its map, and each run or slice by cylinder and sector.
    Its owner may ask. For sector S of cylinder C: what it is, whose it is, and whether its
    checksum holds. That is for the superuser.
    """
    from client.shell.views.file import show_file
    from platterfs_shared.display.sector import show_sector
    from protocol import views

    if sector is None:
        file: FileView = await shell.link.send(views.InspectFile(path))
        return _shown(shell, file, lambda styler: show_file(file, decode(path), styler))
    view: SectorView = await shell.link.send(views.InspectSector(to_number(path, "C"), sector))
    return _shown(shell, view, lambda styler: show_sector(view, styler))


@command("map [PATH]", read_only=True)
async def draw_map(shell: Shell, path: bytes | None) -> Step:
    """Draw the disk by cylinder group, with a file's blocks marked.

    The superuser sees every block's kind. Anyone else may name a file of their own, and sees only
    that.
    """
    from client.shell.views.diskmap import show_map
    from protocol import views

    view: MapView = await shell.link.send(views.Map(path))
    return _shown(
        shell, view, lambda styler: show_map(view, decode(path) if path else None, styler)
    )


@command("explain COMMAND...", usage="explain COMMAND")
async def explain(shell: Shell, line: bytes) -> Step:
    """Run a command, then show the blocks, the commit and the head's travel.

    Superuser only. After bdrop it shows what the command costs with nothing in the cache.
    """
    from client.shell.views.explanation import show_explanation
    from protocol import views

    shell.measuring = True
    await shell.sync_and_print()
    try:
        await shell.link.send(views.ExplainBegin())
        result = await shell.perform(decode(line))
    except BaseException:
        send_and_forget(shell.link, views.ExplainEnd())
        raise
    try:
        view: ExplanationView = await shell.link.send(views.ExplainEnd())
    except OSError as error:
        cause = f"the command has run, but cannot be explained: {error_message(error)}"
        raise OSError(error.errno, cause) from None
    return _shown(shell, {"result": result, **view}, lambda styler: show_explanation(view, styler))


@command("top", read_only=True)
async def top(shell: Shell) -> Step:
    """Watch the head, the traffic, the cache, the log and the clients; q leaves.

    Superuser only. In a script, or with --json, it shows the totals once.
    """
    from client.shell.views.activity import show_activity
    from platterfs_shared.display.styles import Styler
    from protocol import views

    shell.measuring = True
    await shell.sync_and_print()
    view: ActivityView = await shell.link.send(views.Activity())
    if not (shell.source.has_person and shell.to_terminal):
        return _shown(shell, view, lambda styler: show_activity(view, None, [], styler))
    from client.shell.views.live import watch

    await watch(shell.link, view, Styler(shell.colour))
    return Answered()


@command("defrag", read_only=True)
async def defrag(shell: Shell) -> Step:
    """Pack small files together, and rewrite fragmented ones.

    Superuser only. Other clients go on meanwhile, and Ctrl-C or a power cut loses nothing.
    """
    from client.shell.views.maintenance import show_defrag
    from protocol import views

    view = await _drive(shell, "defrag", views.Defrag)
    return _shown(shell, view, lambda styler: show_defrag(view, styler))


@command("scrub", read_only=True)
async def scrub(shell: Shell) -> Step:
    """Check every block in use on the disk itself, and list damaged files.

    Superuser only. Other clients go on meanwhile. It fails if anything is damaged.
    """
    from client.shell.views.maintenance import scrub_verdict, show_scrub
    from protocol import views

    view = await _drive(shell, "scrub", views.Scrub)
    report = _shown(shell, view, lambda styler: show_scrub(view, styler))
    if not (verdict := scrub_verdict(view)):
        return report
    if not (shell.json or shell.redirected):
        await shell.show(report)
    raise DamageFound(verdict, view)


@overload
async def _drive(shell: Shell, label: str, request: "type[Defrag]") -> "DefragReport": ...
@overload
async def _drive(shell: Shell, label: str, request: "type[Scrub]") -> "ScrubReport": ...
async def _drive(
    shell: Shell, label: str, request: "type[Defrag | Scrub]"
) -> "DefragReport | ScrubReport":
    """Ask for one more moment's work after another, so that stopping is not asking again."""
    await shell.sync_and_print()
    state: Progress = await shell.link.send(request(True))
    shown = 0
    if state["result"] is None:
        async with shell.progress(label, state["total"], in_bytes=False) as advance:
            while state["result"] is None:
                advance(max(state["done"] - shown, 0))
                shown = max(state["done"], shown)
                state = await shell.link.send(request(False))
    return state["result"]
