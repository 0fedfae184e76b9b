"""Snapshots: freeze the volume, look back, and undo."""

import errno
import time
from contextlib import suppress

from client.api import Snapshot, decode
from client.shell.engine.answers import harmless
from client.shell.engine.session import Shell
from client.shell.engine.steps import YES_AT_ONCE, Ahead, Rows, Shown, Step
from client.shell.language.declaration import command
from client.shell.language.parser import Options
from client.shell.language.refusals import refuse
from client.shell.language.words import Word
from client.snapshots import compare
from client.snapshots import restore as restoring
from platterfs_shared.display.styles import columns, size
from protocol import fs
from protocol.snapshots import DeleteSnapshot, Rollback, TakeSnapshot

_HABITS = {
    **dict.fromkeys((b"list", b"ls", b"show", b"status"), "use snapshots to list them"),
    **dict.fromkeys((b"create", b"take"), "use snapshot NAME"),
    **dict.fromkeys((b"delete", b"destroy", b"remove", b"rm"), "use snapshot -d NAME"),
    b"restore": "use restore NAME PATH",
    b"rollback": "use rollback NAME",
    b"help": "use help snapshot",
}
"""The subcommands of other tools, which are seldom meant as names."""


@command("snapshot [-d] SNAPSHOT", usage="snapshot [-d] NAME")
def snapshot(shell: Shell, options: Options, name: bytes) -> Step:
    """Freeze the whole volume as it is now, or with -d delete a snapshot. Superuser only.

    The frozen files are under /.snapshots/NAME. A snapshot takes space only as the files change.
    """
    if "-d" not in options and name in _HABITS and not (isinstance(name, Word) and name.quoted):
        refuse(f"{_HABITS[name]}; to call a snapshot {decode(name)}, put that in quotes")
    return Ahead(DeleteSnapshot(bytes(name)) if "-d" in options else TakeSnapshot(bytes(name)))


@command("snapshots", read_only=True)
async def snapshots(shell: Shell) -> Step:
    """List the snapshots: name, time, and the space that deleting each would free."""
    listed = await shell.client.snapshots()
    width = max((columns(harmless(one.name)) for one in listed), default=0)
    return Shown([one._asdict() for one in listed], "\n".join(_line(one, width) for one in listed))


def _line(one: Snapshot, width: int) -> str:
    name = harmless(one.name)
    when = time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(one.time_ns // 10**9))
    line = f"{name}{' ' * (width - columns(name))}  {when}  {size(one.unique_bytes):>9}"
    return line + "  damaged" * one.damaged


@command("changes SNAPSHOT [PATH]", usage="changes NAME [PATH]", read_only=True, expand=False)
def changes(shell: Shell, name: bytes, path: bytes | None) -> Step:
    """Show what was added, removed or changed since a snapshot, one path a line.

    Without PATH it looks at the whole volume, as far as you may.
    """
    return Rows(
        compare.changes(shell.link, bytes(name), bytes(path or b"/")),
        lambda change: f"{change[0]:<7} {harmless(change[1])}",
        lambda change: {"kind": change[0], "path": decode(change[1])},
    )


@command("restore SNAPSHOT PATH", usage="restore NAME PATH", expand=False)
async def restore(shell: Shell, name: bytes, path: bytes) -> None:
    """Put a file or a tree back as a snapshot has it, with your own rights.

    What has been added to the tree since is removed: `changes` shows what would go.
    """
    shell.may_have_moved = True
    await restoring.restore(shell.link, bytes(name), bytes(path))


@command("rollback [-f] SNAPSHOT", usage="rollback [-f] NAME")
async def rollback(shell: Shell, options: Options, name: bytes) -> Step:
    """Return the whole volume to a snapshot. Superuser only.

    Newer snapshots are a refusal, unless -f deletes them. A terminal asks first. Passwords and
    quota limits stay as they are now.
    """
    await shell.sync_and_print()
    force = "-f" in options
    if shell.source.has_person and shell.uid == fs.SUPERUSER:
        await _ask_first(shell, name, force)
    await shell.link.send(Rollback(bytes(name), force))
    with suppress(OSError):
        shell.directory = await shell.link.send(fs.Getcwd())
    return YES_AT_ONCE  # It is answered only once it is durable.


async def _ask_first(shell: Shell, name: bytes, force: bool) -> None:
    """What the server would refuse is refused here, with no question."""
    from client.shell.dialogs.questions import confirm

    names = [one.name for one in await shell.client.snapshots()]
    if decode(name) not in names:
        raise OSError(errno.ENOENT, f"there is no snapshot called {harmless(name)}")
    newer = len(names) - names.index(decode(name)) - 1
    if newer and not force:
        cause = f"that would delete {newer} newer snapshot{'s' * (newer > 1)}; force it with -f"
        raise OSError(errno.ENOTEMPTY, cause)
    also = f", and deletes {newer} newer snapshot{'s' * (newer > 1)}" if newer else ""
    if not await confirm(f"This undoes every user's changes since {harmless(name)}{also}. Go on?"):
        raise OSError(errno.ECANCELED, "not rolled back; nothing was changed")
