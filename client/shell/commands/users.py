"""Users: logins and passwords."""

import os

from client.api import encode
from client.shell.engine.session import Shell
from client.shell.engine.sources import PASSWORD_VARIABLE
from client.shell.engine.steps import YES_AT_ONCE, Ahead, Shown, Step
from client.shell.language.declaration import command
from client.shell.language.refusals import refuse
from platterfs_shared.host import ENOKEY
from protocol import fs


@command("login WORD...", usage="login UID", dashed="-.*")
async def login(shell: Shell, words: list[bytes]) -> None:
    """Become a user, and go home. The first login creates the account and its home.

    If the account has a password, it is read from $PLATTERFS_PASSWORD, or else from a hidden
    prompt or the script's next line.
    """
    await log_in(shell, _uid_alone(words, "login UID"))


async def log_in(shell: Shell, uid: int) -> None:
    try:
        await shell.link.send(fs.Login(uid))
    except OSError as error:
        if error.errno != ENOKEY:
            raise
        password = os.environ.get(PASSWORD_VARIABLE) or await _ask(shell, "Password: ")
        await shell.link.send(fs.Login(uid, _checked(password)))
    shell.note_login(uid)


@command("logout")
async def logout(shell: Shell) -> Step:
    """Log out. Nothing but login works until the next one."""
    await shell.sync_and_print()
    await shell.link.send(fs.Logout())
    shell.note_login(None)
    return YES_AT_ONCE


@command("whoami", read_only=True)
def whoami(shell: Shell) -> Step:
    """Show your user number."""
    return Ahead(fs.Whoami(), lambda uid: Shown(uid, "logged out" if uid is None else str(uid)))


@command("passwd [WORD...]", usage="passwd [UID]", dashed="-.*")
async def passwd(shell: Shell, words: list[bytes]) -> None:
    """Set your password or, as the superuser, anyone's. An empty one removes it.

    A terminal asks for it twice. A script gives it in $PLATTERFS_PASSWORD, or on its next line.
    """
    uid = _uid_alone(words, "passwd [UID]") if words else None
    if shell.source.has_person:
        password = await _ask(shell, "New password: ")
        if password != await _ask(shell, "Once more: "):
            refuse("the two passwords differ; nothing was changed")
    else:
        password = os.environ.get(PASSWORD_VARIABLE) or await _ask(shell, "")
    await shell.link.send(fs.Passwd(_checked(password), uid))


def _uid_alone(words: list[bytes], usage: str) -> int:
    """A wrong word is not repeated in the answer, since it may be a password."""
    if len(words) > 1:
        refuse(f"a password never goes on the same line; usage: {usage}")
    if not (words[0].isdigit() and len(words[0]) < 20 and 1 <= int(words[0]) <= fs.MAX_UID):
        refuse(f"a user is a number from 1 to {fs.MAX_UID}; usage: {usage}")
    return int(words[0])


async def _ask(shell: Shell, prompt: str) -> str:
    await (
        shell.sync_and_print()
    )  # Whoever gives the password may be waiting for the earlier answers.
    return await shell.source.password(prompt)


def _checked(password: str) -> bytes:
    if len(encoded := encode(password)) > fs.MAX_PASSWORD_BYTES:
        refuse(f"a password has at most {fs.MAX_PASSWORD_BYTES} bytes")
    return encoded
