"""Users: logins, passwords, owners and permissions."""

import errno
import os
import re

from client.api import encode
from client.shell.commands.names import each_name
from client.shell.engine.patterns import expand
from client.shell.engine.session import Shell
from client.shell.engine.steps import YES_AT_ONCE, Ahead, Shown, Step
from client.shell.language.declaration import command
from client.shell.language.parser import refuse, to_number
from client.shell.trees.walk import find_stat
from protocol import fs
from protocol.errors import printable

PASSWORD_VARIABLE = "PLATTERFS_PASSWORD"
MAX_OWNER_ID = (1 << 32) - 1

_SETTING = re.compile(rb"[012]|[0-7]{3,4}")


@command("login WORD...", usage="login UID")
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
        if error.errno != errno.ENOKEY:
            raise
        password = os.environ.get(PASSWORD_VARIABLE) or await _ask(shell, "Password: ")
        await shell.link.send(fs.Login(uid, _checked(password)))
    shell.uid = uid


@command("logout")
async def logout(shell: Shell) -> Step:
    """Log out. Nothing but login works until the next one."""
    await shell.settle()
    await shell.link.send(fs.Logout())
    shell.uid = None
    return YES_AT_ONCE


@command("whoami", read_only=True)
def whoami(shell: Shell) -> Step:
    """Show your user number."""
    return Ahead(fs.Whoami(), lambda uid: Shown(uid, "logged out" if uid is None else str(uid)))


@command("passwd [WORD...]", usage="passwd [UID]")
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
    await shell.settle()  # Whoever gives the password may be waiting for the earlier answers.
    return await shell.source.password(prompt)


def _checked(password: str) -> bytes:
    if len(encoded := encode(password)) > fs.MAX_PASSWORD_BYTES:
        refuse(f"a password has at most {fs.MAX_PASSWORD_BYTES} bytes")
    return encoded


@command("chmod PATH PATH...", usage="chmod NAME LEVEL | chmod MODE NAME", expand=False)
async def chmod(shell: Shell, first: bytes, others: list[bytes]) -> Step:
    """Set what others may do, by a level or by an octal mode of 3 or 4 digits.

    Level 0 allows them nothing, 1 reading, and 2 writing too. The level or mode may stand on either
    side of the name. If both words could be the name, it is the one that exists.
    """
    words = [first, *others]
    setting = words.pop(await _place_of_setting(shell, first, others[-1]))
    names = [name for word in words for name in await expand(shell.link, word)]
    if len(setting) == 1:
        return each_name(shell, [fs.SetLevel(name, None, int(setting)) for name in names])
    return each_name(shell, [fs.Setattr(name, mode=int(setting, 8)) for name in names])


async def _place_of_setting(shell: Shell, first: bytes, last: bytes) -> int:
    if not _SETTING.fullmatch(first):
        if not _SETTING.fullmatch(last):
            refuse("give a level (0, 1 or 2) or an octal mode of 3 or 4 digits, such as 644")
        return -1
    if not _SETTING.fullmatch(last) or first == last:
        return 0
    first_exists, last_exists = [
        await find_stat(shell.link, word, follow=False) is not None for word in (first, last)
    ]
    one, other = printable(first), printable(last)
    if first_exists and last_exists:
        refuse(f"both {one} and {other} exist: write the name as ./{one} or ./{other}")
    if not (first_exists or last_exists):
        raise OSError(errno.ENOENT, f"neither {one} nor {other} exists")
    return -1 if first_exists else 0


@command("chown OWNER NAME...", usage="chown UID[:GID] NAME...")
def chown(shell: Shell, owner: bytes, names: list[bytes]) -> Step:
    """Give files to another user or group. :GID alone changes only the group."""
    user, colon, group = owner.partition(b":")
    uid = to_number(user, "UID") if user or not colon else None
    gid = to_number(group, "GID") if colon else None
    if not (uid is None or 1 <= uid <= fs.MAX_UID) or (gid or 0) > MAX_OWNER_ID:
        refuse(f"a user is a number from 1 to {fs.MAX_UID}, and a group at most {MAX_OWNER_ID}")
    return each_name(shell, [fs.Setattr(name, uid=uid, gid=gid) for name in names])
