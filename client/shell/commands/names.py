"""Names: make, remove and move them, and go among them."""

import asyncio
import errno
import posixpath
from contextlib import aclosing, suppress
from stat import S_IFDIR, S_IFLNK, S_ISDIR, S_ISLNK

from client.api import decode
from client.failures import Failures
from client.shell.engine.answers import harmless
from client.shell.engine.patterns import LEADS_NOWHERE
from client.shell.engine.redirection import NEW_FILE_MODE
from client.shell.engine.session import Shell
from client.shell.engine.steps import YES_AT_ONCE, Ahead, Shown, Step
from client.shell.language.declaration import command
from client.shell.language.operands import home
from client.shell.language.parser import Options
from client.shell.language.refusals import refuse
from client.shell.language.words import Word
from client.shell.trees.walk import (
    destinations,
    is_directory,
    last_name,
    leads_to,
    lookup,
    walk,
)
from client.shell.trees.window import MAX_REQUESTS, Window
from client.streams import to_stat
from protocol import fs, snapshots
from protocol.errors import printable

_DIRECTORY_MODE = S_IFDIR | 0o755


@command("mk NAME")
def mk(shell: Shell, name: bytes) -> Step:
    """Create an empty file. The name must be free."""
    return Ahead(fs.Create(name))


@command("mkdir [-p] NAME...", hints={"ENOENT": "mkdir -p makes the parents too"})
def mkdir(shell: Shell, options: Options, names: list[bytes]) -> Step:
    """Create directories.

    With -p, missing parents are made too, and a directory that exists is no failure.
    """
    if "-p" in options:
        return _make_with_parents(shell, names)
    return each_name(shell, [fs.Create(name, mode=_DIRECTORY_MODE) for name in names])


async def _make_with_parents(shell: Shell, names: list[bytes]) -> None:
    with Failures() as failures:
        for name in names:
            parts = name.split(b"/")
            try:
                for count, part in enumerate(parts, 1):
                    if part:
                        is_parent = any(parts[count:])
                        await _make_if_missing(shell, b"/".join(parts[:count]), is_parent)
            except OSError as error:
                failures.add(error)


async def _make_if_missing(shell: Shell, path: bytes, is_parent: bool) -> None:
    if path.endswith(snapshots.DIRECTORY) and await is_directory(shell.link, path):
        return  # The server would make a real one, which hides the snapshots.
    try:
        await shell.link.send(fs.Create(path, mode=_DIRECTORY_MODE))
    except OSError as error:
        if await is_directory(shell.link, path):
            return
        if is_parent and error.errno == errno.EEXIST:
            raise OSError(errno.ENOTDIR, "not a directory", path) from None
        raise


def each_name(shell: Shell, requests: list[tuple[object, ...]]) -> Step:
    """One request for each name, and one answer for all."""

    async def send_all() -> None:
        with Failures() as failures:
            async with Window(shell.link, failures) as window:
                for request in requests:
                    await window.send(request)

    return Ahead(requests[0]) if len(requests) == 1 else send_all()


@command("touch [-c] NAME...")
async def touch(shell: Shell, options: Options, names: list[bytes]) -> None:
    """Set files' times to now, creating any that are missing. With -c, create none."""
    with Failures() as failures:
        for name in names:
            try:
                try:
                    await shell.client.utime(name)
                except FileNotFoundError:
                    if "-c" not in options:
                        with suppress(FileExistsError):  # Another client has just made it.
                            await shell.link.send(fs.WriteNew(name, None, b"", NEW_FILE_MODE))
            except OSError as error:
                failures.add(error)


@command("rm [-r] [-R] [-f] NAME...", hints={"EISDIR": "use rmdir, or rm -r"})
def rm(shell: Shell, options: Options, names: list[bytes]) -> Step:
    """Remove files.

    With -r or -R, directories too, with all that they hold. With -f, a missing name is no failure.
    """
    if not options:
        return each_name(shell, [fs.Unlink(name) for name in names])
    trees = "-r" in options or "-R" in options
    _note_moving(shell, names)
    for name in names:
        if trees and not last_name(name):
            refuse(f"{printable(name)}: rm -r needs the directory's own name; * names all in it")
    return _remove(shell, names, trees, (errno.ENOENT,) if "-f" in options else ())


async def _remove(shell: Shell, names: list[bytes], trees: bool, ignored: tuple[int, ...]) -> None:
    with Failures(ignored) as failures:
        async with Window(shell.link, failures) as window:
            if not trees:
                for name in names:
                    await window.send(fs.Unlink(name))
                return
            for name, parent in await _with_parents(shell, names, failures):
                try:
                    await _remove_tree(shell, name, parent, window, failures)
                except OSError as error:
                    failures.add(error, name)


async def _remove_tree(
    shell: Shell, name: bytes, parent: bytes, window: Window, failures: Failures
) -> None:
    async with aclosing(walk(shell.link, name, failures, parent=parent)) as visits:
        async for visit in visits:
            if visit.leaving:
                await window.send(fs.Rmdir(visit.name, visit.at), visit.path)
            elif not S_ISDIR(visit.stat.mode):
                if visit.path.endswith(b"/"):
                    raise OSError(errno.ENOTDIR, "not a directory")
                await window.send(fs.Unlink(visit.name, visit.at), visit.path)


async def _with_parents(
    shell: Shell, names: list[bytes], failures: Failures
) -> list[tuple[bytes, bytes]]:
    """Each name with its directory's node, all found before anything is removed.

    Removing the working directory moves us, and `../b` must not then come to mean another file.
    """
    nodes: dict[bytes, bytes] = {}
    found = []
    for name in names:
        directory = posixpath.dirname(name.rstrip(b"/")) or b"."
        try:
            if directory not in nodes:
                nodes[directory] = (await lookup(shell.link, directory)).node
            found.append((name, nodes[directory]))
        except OSError as error:
            failures.add(error, name)
    return found


@command("rmdir DIR...", hints={"ENOTEMPTY": "rm -r removes it with all that it holds"})
def rmdir(shell: Shell, names: list[bytes]) -> Step:
    """Remove empty directories.

    Removing your own working directory, by name or as a dot, moves you to its parent.
    """
    dots = [name for name in names if name.rstrip(b"/") == b"."]
    _note_moving(shell, names)

    async def remove_all() -> None:
        here = await shell.link.send(fs.Getcwd()) if dots else b""
        paths = [here if name in dots else name for name in names]
        with Failures() as failures:
            async with Window(shell.link, failures) as window:
                for name, parent in await _with_parents(shell, paths, failures):
                    own = last_name(name)
                    await window.send(fs.Rmdir(own, parent) if own else fs.Rmdir(name), name)

    return Ahead(fs.Rmdir(names[0])) if len(names) == 1 and not dots else remove_all()


def _note_moving(shell: Shell, names: list[bytes]) -> None:
    """The working directory can move only if one of these is the name of it, or of one above."""
    on_the_way = (shell.directory or b"").split(b"/")
    shell.may_have_moved |= any(last_name(name) in on_the_way for name in names)


@command("mv [-f] [-n] NAME... TARGET")
async def mv(shell: Shell, options: Options, names: list[bytes], target: bytes) -> Step:
    """Rename a file or directory, or move several into the directory TARGET.

    A file in the way is replaced, as -f asks. With -n it stays, and that move fails.
    """
    _note_moving(shell, names)
    moves = await destinations(shell.link, names, target)
    replace = "-n" not in options
    if replace:
        await _refuse_links_onto_their_targets(shell, moves)
    return each_name(shell, [fs.Rename(name, None, new, None, replace) for name, new in moves])


async def _refuse_links_onto_their_targets(shell: Shell, moves: list[tuple[bytes, bytes]]) -> None:
    """The file would be replaced by a symbolic link to itself, and so be lost."""
    for start in range(0, len(moves), MAX_REQUESTS):
        some = moves[start : start + MAX_REQUESTS]
        replies = [shell.link.send(fs.Lookup(new, follow=False)) for _, new in some]
        found = await asyncio.gather(*replies, return_exceptions=True)
        for (name, new), fields in zip(some, found, strict=True):
            if isinstance(fields, BaseException):
                if not (isinstance(fields, OSError) and fields.errno in LEADS_NOWHERE):
                    raise fields
            elif await leads_to(shell.link, name, to_stat(fields)) and S_ISLNK(
                (await lookup(shell.link, name, follow=False)).mode
            ):
                refuse(f"{printable(name)} and {printable(new)} are the same file")


@command("ln [-s] TARGET... NAME")
async def ln(shell: Shell, options: Options, targets: list[bytes], name: bytes) -> Step:
    """Give the file TARGET another name, or with -s make a symbolic link to it.

    If NAME is a directory, the links are made inside it.
    """
    links = await destinations(shell.link, targets, name)
    if "-s" in options:
        mode = S_IFLNK | 0o777
        return each_name(shell, [fs.Create(new, mode=mode, target=old) for old, new in links])
    return each_name(shell, [fs.Link(old, None, new) for old, new in links])


@command("cd [DIR]", usage="cd [DIR | -]", read_only=True, shows=False)
def cd(shell: Shell, directory: bytes | None) -> Step:
    """Change the working directory; with no argument go home, and with - go back."""

    def arrive(path: bytes | None) -> Shown:
        shell.previous_directory, shell.directory = shell.directory, path
        return YES_AT_ONCE

    def go(path: bytes) -> Step:
        return Ahead(fs.Chdir(path), arrive, then=fs.Getcwd())

    async def go_back() -> Step:
        return go(shell.previous_directory or refuse("there is no earlier directory to go back to"))

    if directory == b"-" and not (isinstance(directory, Word) and directory.quoted):
        return go_back()
    return go(directory or home(shell.uid))


@command("pwd", read_only=True)
def pwd(shell: Shell) -> Step:
    """Show the working directory."""

    def show(path: bytes) -> Shown:
        shell.directory = path
        return Shown(decode(path), harmless(path))

    return Ahead(fs.Getcwd(), show)
