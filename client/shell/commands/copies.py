"""Copies: within the file system, into it and out of it."""

import errno
import os
import posixpath
from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import aclosing, asynccontextmanager
from stat import S_ISDIR, S_ISLNK, S_ISREG

from client import streams
from client.failures import Failures
from client.hostfiles import on_host
from client.shell.engine.patterns import expand, expand_on_host, expand_to_one, has_pattern
from client.shell.engine.redirection import NEW_FILE_MODE
from client.shell.engine.session import Shell
from client.shell.engine.steps import YES_AT_ONCE, Ahead, Content, Step
from client.shell.language.declaration import command
from client.shell.language.modes import UMASK
from client.shell.language.parser import Options
from client.shell.language.refusals import refuse
from client.shell.trees import local, remote
from client.shell.trees.copying import Item, Target, copy_tree, counted
from client.shell.trees.walk import (
    Visit,
    destinations,
    find_stat,
    last_name,
    leads_to,
    lookup,
    placed,
)
from client.shell.trees.window import Window
from protocol import fs
from protocol.errors import printable


@command("cp [-r] [-R] [-a] [-p] [-f] NAME... TARGET")
async def cp(shell: Shell, options: Options, names: list[bytes], target: bytes) -> None:
    """Copy a file, or several into the directory TARGET.

    With -r or -R, whole directories, keeping modes, times, symbolic links and hard links. -p keeps
    a file's mode and times too, and for the superuser its owner; -a is both. With -f, a file that
    you may not write is replaced by a new one.
    """
    trees = not options.keys().isdisjoint(("-r", "-R", "-a"))
    keeps, force = "-p" in options or "-a" in options, "-f" in options
    with Failures() as failures:
        for name, copy in await destinations(shell.link, names, target):
            try:
                stat = await lookup(shell.link, name, follow=not trees)
                await _refuse_copy_onto_itself(shell, name, stat, copy)
                if trees:
                    items = remote.remote_items(
                        shell.link, name, shell.uid, failures, follow=False, keep_owners=keeps
                    )
                    await _copy_to_server(shell, name, items, copy, failures, force=force)
                    continue
                _refuse_directory("cp", name, stat.mode)
                if keeps and S_ISREG(stat.mode):
                    items = _one_item(shell, name, stat)
                    await _copy_to_server(shell, name, items, copy, failures, force=force)
                else:
                    await _copy_file(shell, name, copy, force)
            except OSError as error:
                failures.add(error)


async def _one_item(shell: Shell, name: bytes, stat: fs.Stat) -> AsyncGenerator[Item, None]:
    pieces = remote.read_with_holes(shell.link, name, stat.node)
    yield remote.item_of(Visit(name, name, None, stat, 0, True), pieces, shell.uid, True)


async def _copy_file(shell: Shell, name: bytes, copy: bytes, force: bool) -> None:
    link = shell.link
    old = await find_stat(link, copy) if force else None
    async with _reading(shell, name) as (stat, pieces):
        mode = _new_mode(stat.mode)
        if old and S_ISREG(old.mode) and not await remote.may_write(link, old):
            async with remote.renaming_to(link, copy, None) as spare:
                await streams.write_file(link, fs.WriteNew(spare, None, b"", mode), pieces)
        else:
            await streams.write_file(link, fs.Replace(copy, None, b"", mode), pieces)


@asynccontextmanager
async def _reading(shell: Shell, name: bytes) -> AsyncIterator[tuple[fs.Stat, streams.Pieces]]:
    """One version of a file, and its Stat."""

    async def pieces(pin: streams.Pinned) -> streams.Pieces:
        with streams.naming(name):
            async with aclosing(streams.read_pieces(shell.link, pin)) as found:
                async for piece in found:
                    yield piece

    async with (
        streams.pinned(shell.link, fs.Pin(name)) as pin,
        shell.progress(name, pin.stat.size) as advance,
    ):
        yield pin.stat, counted(pieces(pin), advance)


async def _refuse_copy_onto_itself(shell: Shell, name: bytes, stat: fs.Stat, copy: bytes) -> None:
    place = await find_stat(shell.link, copy)
    same = place is not None and place.inode == stat.inode
    if place and S_ISLNK(stat.mode):  # It would replace the very file that it leads to.
        same = await leads_to(shell.link, name, await lookup(shell.link, copy, follow=False))
    if same:
        refuse(f"{printable(name)} and {printable(copy)} are the same file")
    if not S_ISDIR(stat.mode):
        return
    place = place or await lookup(shell.link, posixpath.dirname(copy.rstrip(b"/")) or b".")
    while place.inode != stat.inode:
        try:
            above = await lookup(shell.link, b"..", place.node)
        except (PermissionError, NotADirectoryError):  # The copy cannot get past that either.
            return
        if above.inode == place.inode:
            return
        place = above
    refuse(f"{printable(name)}: a directory cannot be copied into itself")


@command("put [-r] LOCAL [NAME]", expand=False)
def put(shell: Shell, options: Options, source: bytes, target: bytes | None) -> Step:
    """Copy a file in from the host. It replaces NAME all at once, or not at all.

    With -r, a whole directory, keeping modes, times, symbolic links and hard links. If NAME is a
    directory, the copy goes inside it; otherwise it becomes the copy.
    """

    def by_steps() -> Step:
        return _put(shell, source, target or b".", "-r" in options)

    name = target or last_name(source)
    if options or has_pattern([source, target]) or not last_name(name) or name.endswith(b"/"):
        return by_steps()
    with on_host(source):
        status = os.stat(source)
        data = local.read_small(source, status)
    if data is None:
        return by_steps()
    request = fs.Replace(name, None, data, _new_mode(status.st_mode))
    return Ahead(request, None, len(data), ("EISDIR",), by_steps)


async def _put(shell: Shell, source: bytes, target: bytes, trees: bool) -> None:
    paths = expand_on_host(source)
    target = await expand_to_one(shell.link, target)
    with Failures() as failures:
        for path, name in await destinations(shell.link, paths, target):
            try:
                if trees:
                    items = local.local_items(path, failures)
                    await _copy_to_server(shell, path, items, name, failures)
                else:
                    await _put_file(shell, path, name)
            except OSError as error:
                failures.add(error)


async def _put_file(shell: Shell, path: bytes, name: bytes) -> None:
    with on_host(path):
        status = os.stat(path)
    _refuse_directory("put", path, status.st_mode)
    regular = S_ISREG(status.st_mode)
    request = fs.Replace(name, None, b"", _new_mode(status.st_mode) if regular else NEW_FILE_MODE)
    async with shell.progress(path, status.st_size if regular else None) as advance:
        await streams.write_file(shell.link, request, counted(local.read_file(path), advance))


@command("get [-r] NAME [LOCAL]", usage="get [-r] NAME [LOCAL | -]", read_only=True, expand=False)
async def get(shell: Shell, options: Options, source: bytes, target: bytes | None) -> Step:
    """Copy a file out to the host, or with - to standard output.

    With -r, a whole directory, keeping modes, times, symbolic links and hard links. If LOCAL is a
    directory, the copy goes inside it; otherwise it becomes the copy.
    """
    if target == b"-":
        if options:
            refuse("a tree cannot go to standard output: name a directory on the host")
        name = await expand_to_one(shell.link, source)
        return Content(remote.read_file(shell.link, name), exact=True)
    if shell.redirected:
        refuse("> goes only with get NAME -, and names a file here: LOCAL names one on the host")
    target = target or b"."
    inside = os.path.isdir(target)
    with Failures() as failures:
        for name, path in placed(await expand(shell.link, source), target, inside=inside):
            try:
                if "-r" in options:
                    items = remote.remote_items(shell.link, name, shell.uid, failures, follow=True)
                    with local.LocalTarget() as host:
                        await _copy_tree(shell, name, items, host, path, failures)
                else:
                    await _get_file(shell, name, path, follow=not inside)
            except OSError as error:
                failures.add(error)
    return YES_AT_ONCE


async def _get_file(shell: Shell, name: bytes, path: bytes, *, follow: bool) -> None:
    """A link on the host is followed only if the user named it."""
    stat = await lookup(shell.link, name)
    _refuse_directory("get", name, stat.mode)
    if path.endswith(b"/"):
        raise OSError(errno.ENOTDIR, "no such directory (on the host)", path)
    async with _reading(shell, name) as (stat, pieces):
        await local.write_file(path, stat.mode, pieces, follow=follow)


async def _copy_to_server(
    shell: Shell,
    source: bytes,
    items: AsyncGenerator[Item, None],
    top: bytes,
    failures: Failures,
    *,
    force: bool = False,
) -> None:
    async with Window(shell.link, failures) as window:
        server = remote.RemoteTarget(shell.link, window, force=force)
        await _copy_tree(shell, source, items, server, top, failures)


async def _copy_tree(
    shell: Shell,
    source: bytes,
    items: AsyncGenerator[Item, None],
    target: Target,
    top: bytes,
    failures: Failures,
) -> None:
    async with shell.progress(source, None) as advance:
        await copy_tree(items, target, top, failures, advance)


def _refuse_directory(verb: str, path: bytes, mode: int) -> None:
    if S_ISDIR(mode):
        raise OSError(errno.EISDIR, f"is a directory (use {verb} -r)", path)


def _new_mode(mode: int) -> int:
    """So a plain copy never lets others write, nor runs as its owner."""
    return mode & 0o777 & ~UMASK
