"""Listings: what a directory holds, and what is known of a file."""

import errno
import fnmatch
import functools
import stat as modes
import time
from collections.abc import AsyncGenerator
from contextlib import aclosing
from typing import NamedTuple

from client.api import decode
from client.shell.engine.answers import harmless
from client.shell.engine.session import Shell
from client.shell.engine.steps import Rows, Shown, Step
from client.shell.language.declaration import command
from client.shell.language.parser import Options, refuse
from client.shell.trees.walk import Visit, is_directory, last_name, lookup, walk
from client.shell.trees.window import Failures
from client.streams import list_pages
from protocol import fs

_TYPES = {
    modes.S_IFREG: "file",
    modes.S_IFDIR: "directory",
    modes.S_IFLNK: "symlink",
    modes.S_IFIFO: "fifo",
    modes.S_IFSOCK: "socket",
    modes.S_IFCHR: "character device",
    modes.S_IFBLK: "block device",
}
_FIND_TYPES = {b"f": modes.S_IFREG, b"d": modes.S_IFDIR, b"l": modes.S_IFLNK}
_COLOURS = {modes.S_IFDIR: "1;34", modes.S_IFLNK: "36"}
_NS = 10**9


class _Entry(NamedTuple):
    name: bytes
    kind: int
    stat: fs.Stat | None
    target: bytes | None = None


@command("ls [-l] [-1] [-a] [PATH...]", read_only=True)
def ls(shell: Shell, options: Options, paths: list[bytes]) -> Step:
    """List a directory by name: mode, owner, size, time and name.

    -l is the default, and -1 shows names only. -a includes names that start with a dot. The size
    of a directory is its number of entries. With several paths, each name is shown with its path.
    """
    long, colour = "-1" not in options or "-l" in options, shell.colour

    async def entries() -> AsyncGenerator[_Entry, None]:
        with Failures() as failures:
            for path in paths or [b"."]:
                prefix = path.rstrip(b"/") + b"/" if len(paths) > 1 else b""
                try:
                    async with aclosing(_list(shell, path, prefix, long, "-a" in options)) as found:
                        async for entry in found:
                            yield entry
                except OSError as error:
                    failures.add(error)

    if long:
        return Rows(entries(), lambda entry: _long_line(entry, colour), _entry_value)
    return Rows(
        entries(),
        lambda entry: _painted(entry.name, entry.kind, colour),
        lambda entry: decode(entry.name),
    )


async def _list(
    shell: Shell, path: bytes, prefix: bytes, long: bool, hidden_too: bool
) -> AsyncGenerator[_Entry, None]:
    stat = await lookup(shell.link, path, follow=False)
    if not (modes.S_ISDIR(stat.mode) or await is_directory(shell.link, path)):
        yield _Entry(path, modes.S_IFMT(stat.mode), stat, await _target(shell, stat))
        return
    async with aclosing(list_pages(shell.link, path, stat=long)) as pages:
        async for page in pages:
            for name, _, kind, known in page:
                if hidden_too or not name.startswith(b"."):
                    target = await _target(shell, known) if kind == modes.S_IFLNK else None
                    yield _Entry(prefix + name, kind, known, target)


async def _target(shell: Shell, stat: fs.Stat | None) -> bytes | None:
    if stat is None or not modes.S_ISLNK(stat.mode):
        return None
    try:
        target: bytes = await shell.link.send(fs.Readlink(b"", stat.node))
    except OSError as error:
        if error.errno not in (errno.ENOENT, errno.ESTALE):  # Removed since it was listed.
            raise
        return None
    return target


def _painted(name: bytes, kind: int, colour: bool) -> str:
    text = harmless(name)
    return f"\x1b[{_COLOURS[kind]}m{text}\x1b[0m" if colour and kind in _COLOURS else text


def _long_line(entry: _Entry, colour: bool) -> str:
    stat, name = entry.stat, _painted(entry.name, entry.kind, colour)
    if stat is None:
        return f"{modes.filemode(entry.kind)[0]}{'?' * 9} {'?':>5} {'?':>10} {'?':16} {name}"
    arrow = "" if entry.target is None else f" -> {harmless(entry.target)}"
    when = _minute(stat.mtime_ns // (60 * _NS))
    return f"{modes.filemode(stat.mode)} {stat.uid:>5} {stat.size:>10} {when} {name}{arrow}"


@functools.lru_cache(maxsize=256)
def _minute(minutes: int) -> str:
    return time.strftime("%Y-%m-%d %H:%M", time.localtime(60 * minutes))


def _entry_value(entry: _Entry) -> dict[str, object]:
    value: dict[str, object] = {"name": decode(entry.name), "type": _TYPES.get(entry.kind)}
    if entry.target is not None:
        value["target"] = decode(entry.target)
    if entry.stat is not None:
        value |= entry.stat._asdict()
        value["mode"] = modes.S_IMODE(entry.stat.mode)
        del value["node"]
    return value


@command("stat PATH", read_only=True)
async def stat_file(shell: Shell, path: bytes) -> Step:
    """Show all that is known of a file, or of a symbolic link itself."""
    stat = await lookup(shell.link, path, follow=False)
    value = _entry_value(_Entry(path, modes.S_IFMT(stat.mode), stat, await _target(shell, stat)))
    lines = []
    for name, figure in value.items():
        if name == "mode":
            figure = f"{figure:04o} ({modes.filemode(stat.mode)})"
        elif name.endswith("_ns") and isinstance(figure, int):
            name, figure = name.removesuffix("_ns"), _moment(figure)
        lines.append(f"{name}: {harmless(str(figure))}")
    return Shown(value, "\n".join(lines))


def _moment(time_ns: int) -> str:
    seconds, nanoseconds = divmod(time_ns, _NS)
    return time.strftime(f"%Y-%m-%d %H:%M:%S.{nanoseconds:09} %z", time.localtime(seconds))


async def _visits(shell: Shell, paths: list[bytes]) -> AsyncGenerator[Visit, None]:
    with Failures() as failures:
        for path in paths or [b"."]:
            try:
                async with aclosing(walk(shell.link, path, failures)) as visits:
                    async for visit in visits:
                        yield visit
            except OSError as error:
                failures.add(error)


@command("tree [-a] [PATH]", read_only=True)
def tree(shell: Shell, options: Options, path: bytes | None) -> Step:
    """Draw a directory and all below it. -a includes names that start with a dot."""
    colour = shell.colour

    async def branches() -> AsyncGenerator[tuple[str, Visit, bytes | None], None]:
        stems: list[str] = []
        with Failures() as failures:
            visits = walk(shell.link, path or b".", failures, follow=True, dotted="-a" in options)
            async with aclosing(visits):
                async for visit in visits:
                    if visit.leaving:
                        continue
                    stems[visit.depth :] = ["    " if visit.is_last else "│   "]
                    twig = ("└── " if visit.is_last else "├── ") if visit.depth else ""
                    yield "".join(stems[1:-1]) + twig, visit, await _target(shell, visit.stat)

    def line(row: tuple[str, Visit, bytes | None]) -> str:
        drawing, visit, target = row
        arrow = "" if target is None else f" -> {harmless(target)}"
        return drawing + _painted(visit.name, modes.S_IFMT(visit.stat.mode), colour) + arrow

    def value(row: tuple[str, Visit, bytes | None]) -> object:
        visit = row[1]
        return {"path": decode(visit.path), "type": _TYPES.get(modes.S_IFMT(visit.stat.mode))}

    return Rows(branches(), line, value)


@command("find [-name PATTERN] [-type TYPE] [PATH...]", read_only=True)
def find(shell: Shell, options: Options, paths: list[bytes]) -> Step:
    """List every path below PATH, or those that match.

    PATTERN is matched against the last name, and may hold *, ? and [abc]. TYPE is f for files,
    d for directories or l for symbolic links.
    """
    pattern = decode(options.get("-name", b"*"))
    kind = None
    if "-type" in options:
        kind = _FIND_TYPES.get(options["-type"]) or refuse("-type takes f, d or l")

    async def matches() -> AsyncGenerator[bytes, None]:
        async with aclosing(_visits(shell, paths)) as visits:
            async for visit in visits:
                if (
                    not visit.leaving
                    and kind in (None, modes.S_IFMT(visit.stat.mode))
                    and fnmatch.fnmatchcase(decode(last_name(visit.name) or visit.name), pattern)
                ):
                    yield visit.path

    return Rows(matches(), harmless, decode)


@command("du [-s] [-h] [PATH...]", read_only=True)
def du(shell: Shell, options: Options, paths: list[bytes]) -> Step:
    """Show the space that each directory's contents take, in KiB.

    -s shows only the totals, and -h uses units. A file with several names counts once.
    """

    async def sums() -> AsyncGenerator[tuple[int, bytes], None]:
        totals, counted = [0], set()
        async with aclosing(_visits(shell, paths)) as visits:
            async for visit in visits:
                stat = visit.stat
                if visit.leaving:
                    total = totals.pop()
                elif modes.S_ISDIR(stat.mode):
                    totals.append(stat.used_bytes)
                    continue
                else:
                    total = 0 if stat.inode in counted else stat.used_bytes
                    if stat.links > 1:
                        counted.add(stat.inode)
                totals[-1] += total
                if not visit.depth or (visit.leaving and "-s" not in options):
                    yield total, visit.path

    return Rows(
        sums(),
        lambda row: f"{space(row[0], '-h' in options)}\t{harmless(row[1])}",
        lambda row: {"path": decode(row[1]), "used_bytes": row[0]},
    )


def space(size_bytes: int, with_unit: bool) -> str:
    """As du and df show it: in KiB rounded up, or with a unit."""
    if not with_unit:
        return str(-(-size_bytes // 1024))
    power = min(max(size_bytes.bit_length() - 1, 0) // 10, 4)
    return f"{size_bytes / 1024**power:.1f}{' KMGT'[power]}" if power else str(size_bytes)
