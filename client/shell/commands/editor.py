"""Contents: edit a file with the user's editor. What was typed is never lost."""

import asyncio
import contextlib
import errno
import os
import shlex
import shutil
import subprocess
import tempfile

from client import streams
from client.api import decode
from client.shell.engine.redirection import NEW_FILE_MODE
from client.shell.engine.session import Shell
from client.shell.language.declaration import command
from client.shell.language.refusals import refuse
from client.shell.trees import local
from client.shell.trees.walk import find_stat, identity, last_name
from protocol import fs
from protocol.errors import error_message


@command("edit NAME")
async def edit(shell: Shell, name: bytes) -> None:
    """Edit a file, or a new one, with $VISUAL or $EDITOR.

    If the result cannot be saved, or someone else changed the file meanwhile, it is kept on the
    host and the answer says where.
    """
    editor = _choose_editor(shell)
    await shell.sync_and_print()
    async with contextlib.AsyncExitStack() as held:
        try:
            request = fs.Pin(name, None, (fs.OpenFlag.READ | fs.OpenFlag.WRITE).value)
            pin = await held.enter_async_context(streams.pinned(shell.link, request))
        except FileNotFoundError:
            pin = None
            await (await shell.client.stage(name)).close()  # Be refused now, not after the typing.
        await _edit_draft(shell, editor, name, pin)


async def _edit_draft(shell: Shell, editor: str, name: bytes, pin: streams.Pinned | None) -> None:
    folder = tempfile.mkdtemp(prefix="platterfs-edit-")
    draft = os.path.join(os.fsencode(folder), last_name(name) or b"file")
    try:
        if pin:
            await local.write_file(draft, 0o600, streams.read_pieces(shell.link, pin), follow=False)
            os.utime(draft, ns=(0, 0))  # So that any saving shows, however coarse the clock.
        await _run_editor(shell, editor, draft)
        if _was_written(draft):
            await _save(shell, name, pin, draft)
            os.unlink(draft)
    except OSError as error:
        if not _was_written(draft):
            raise
        kept = f"{error_message(error)}; your text is kept on the host, in {decode(draft)}"
        raise OSError(error.errno, kept) from None
    finally:
        if not _was_written(draft):
            shutil.rmtree(folder)


def _was_written(draft: bytes) -> bool:
    return os.path.exists(draft) and os.stat(draft).st_mtime_ns != 0


def _choose_editor(shell: Shell) -> str:
    chosen = os.environ.get("VISUAL") or os.environ.get("EDITOR")
    if not chosen and shell.source.has_person:
        chosen = next(filter(shutil.which, ("editor", "nano", "vi")), None)
    return chosen or refuse("there is no editor to run: set $EDITOR")


async def _run_editor(shell: Shell, editor: str, draft: bytes) -> None:
    """Ctrl-C belongs to the editor while it runs."""
    script = f"trap : INT; {editor} {shlex.quote(os.fsdecode(draft))}"
    keyboard = None if shell.source.has_person else subprocess.DEVNULL
    waiting = asyncio.ensure_future(
        asyncio.to_thread(subprocess.call, script, shell=True, stdin=keyboard)
    )
    while not waiting.done():
        try:
            await asyncio.shield(waiting)
        except asyncio.CancelledError:
            if not shell.source.has_person:
                raise
    if status := waiting.result():
        raise OSError(errno.ECANCELED, f"{editor} ended with status {status}; nothing was saved")


async def _save(shell: Shell, name: bytes, pin: streams.Pinned | None, draft: bytes) -> None:
    """The pin refuses the save if the bytes have changed. It does not see a change of name."""
    overtaken = OSError(errno.EBUSY, "someone else changed it while you were editing", name)

    async def check_name() -> None:
        stat = await find_stat(shell.link, name)
        if pin and not (stat and identity(stat) == identity(pin.stat)):
            raise overtaken

    request = (
        fs.Replace(b"", pin.handle, b"") if pin else fs.WriteNew(name, None, b"", NEW_FILE_MODE)
    )
    await check_name()
    try:
        await streams.write_file(shell.link, request, local.read_file(draft))
    except OSError as error:
        raise (overtaken if error.errno in (errno.EBUSY, errno.EEXIST) else error) from None
    await check_name()
    await shell.client.sync()
