"""Users: owners and permissions."""

import errno
import re
from collections.abc import Callable
from contextlib import aclosing
from stat import S_IRUSR, S_ISDIR, S_ISLNK, S_IXUSR

from client.api import decode
from client.failures import Failures
from client.shell.commands.names import each_name
from client.shell.engine.patterns import exists, expand
from client.shell.engine.session import Shell
from client.shell.engine.steps import Step
from client.shell.language.declaration import command, find_command
from client.shell.language.modes import SYMBOLIC, apply_symbolic
from client.shell.language.operands import to_number
from client.shell.language.parser import Options
from client.shell.language.refusals import refuse
from client.shell.language.words import Word
from client.shell.trees.walk import Visit, find_stat, lookup, walk_all
from client.shell.trees.window import Window
from protocol import fs
from protocol.errors import printable
from protocol.schema import Request

MAX_OWNER_ID = (1 << 32) - 1

_SETTING = re.compile(f"[012]|[0-7]{{3,4}}|{SYMBOLIC}".encode())
_OWNER_MAY_WALK = S_IRUSR | S_IXUSR


@command(
    "chmod [-R] PATH PATH...",
    usage="chmod [-R] NAME LEVEL | chmod [-R] MODE NAME",
    dashed=SYMBOLIC,
    expand=False,
)
async def chmod(shell: Shell, options: Options, first: bytes, others: list[bytes]) -> Step:
    """Set what others may do, by a level or by a mode such as 644, +x or go-w.

    Level 0 allows them nothing, 1 reading, and 2 writing too. The level or mode may stand on either
    side of the name. If both words could be the name, it is the one that exists. -R changes whole
    directories, and passes over the symbolic links in them.
    """
    words = [first, *others]
    dashed = [place for place, word in enumerate(words) if _is_dashed(word)]
    setting = words.pop(dashed[0] if dashed else await _place_of_setting(shell, first, others[-1]))
    for word in words:  # As in chmod -r 755 d, which was meant as -R.
        if _is_dashed(word) or (_SETTING.fullmatch(word) and not await exists(shell.link, word)):
            refuse(f"{printable(setting)} and {printable(word)} are both modes; -R is for a tree")
    names = [name for word in words for name in await expand(shell.link, word)]

    def change(path: bytes, at: fs.At, old_mode: int) -> fs.SetLevel | fs.Setattr:
        if not setting.isdigit():
            return fs.Setattr(path, at, mode=apply_symbolic(decode(setting), old_mode))
        if len(setting) == 1:
            return fs.SetLevel(path, at, int(setting))
        return fs.Setattr(path, at, mode=int(setting, 8))

    def change_in_tree(visit: Visit) -> Request | None:
        """A directory that is being closed to its owner waits until its entries are done."""
        request = change(b"", visit.stat.node, visit.stat.mode)
        mode = request.mode if isinstance(request, fs.Setattr) else visit.stat.mode
        waits = S_ISDIR(visit.stat.mode) and (mode or 0) & _OWNER_MAY_WALK != _OWNER_MAY_WALK
        return request if visit.leaving == waits and not S_ISLNK(visit.stat.mode) else None

    if "-R" in options:
        return _change_trees(shell, names, change_in_tree, follow=True)
    if setting.isdigit():
        return each_name(shell, [change(name, None, 0) for name in names])
    with Failures() as failures:
        for name in names:
            try:
                stat = await lookup(shell.link, name)
                await shell.link.send(change(b"", stat.node, stat.mode))
            except OSError as error:
                failures.add(error, name)
    return None


def _is_dashed(word: bytes) -> bool:
    """As -x is. Unless it is quoted, it cannot be the name."""
    quoted = isinstance(word, Word) and word.quoted
    return word.startswith(b"-") and not quoted and bool(_SETTING.fullmatch(word))


async def _place_of_setting(shell: Shell, first: bytes, last: bytes) -> int:
    if not _SETTING.fullmatch(first):
        if not _SETTING.fullmatch(last):
            refuse("give a level (0, 1 or 2), or a mode such as 644, +x or go-w")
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


@command("chown [-R] OWNER NAME...", usage="chown [-R] UID[:GID] NAME...")
def chown(shell: Shell, options: Options, owner: bytes, names: list[bytes]) -> Step:
    """Give files to another user or group. :GID alone changes only the group.

    -R gives whole directories. It changes a symbolic link itself, and never what that leads to.
    """
    user, colon, group = owner.partition(b":")
    uid = to_number(user, "UID", find_command("chown")) if user or not colon else None
    gid = to_number(group, "GID", find_command("chown")) if colon else None
    if not (uid is None or 1 <= uid <= fs.MAX_UID) or (gid or 0) > MAX_OWNER_ID:
        refuse(f"a user is a number from 1 to {fs.MAX_UID}, and a group at most {MAX_OWNER_ID}")

    def give(visit: Visit) -> Request | None:
        return None if visit.leaving else fs.Setattr(b"", visit.stat.node, False, None, uid, gid)

    if "-R" in options:
        return _change_trees(shell, names, give, follow=False)
    return each_name(shell, [fs.Setattr(name, uid=uid, gid=gid) for name in names])


async def _change_trees(
    shell: Shell, names: list[bytes], change: Callable[[Visit], Request | None], *, follow: bool
) -> None:
    with Failures() as failures:
        async with (
            Window(shell.link, failures) as window,
            aclosing(walk_all(shell.link, names, failures, follow=follow)) as visits,
        ):
            async for visit in visits:
                if request := change(visit):
                    await window.send(request, visit.path)
