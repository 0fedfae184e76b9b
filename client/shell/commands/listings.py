"""Listings: what a directory holds, and what is known of a file."""

import errno
import fnmatch
import posixpath
import stat as modes
import time
from collections.abc import AsyncGenerator
from contextlib import aclosing

from client.api import decode
from client.failures import Failures
from client.listing import list_pages
from client.shell.engine.answers import harmless
from client.shell.engine.patterns import exists
from client.shell.engine.session import Shell
from client.shell.engine.steps import Rows, Shown, Step
from client.shell.entries import TYPES, Entry, coloured_name, entry_value, format_size, long_line
from client.shell.language.declaration import command
from client.shell.language.parser import Options
from client.shell.language.refusals import refuse
from client.shell.trees.walk import Visit, is_directory, last_name, lookup, walk, walk_all
from protocol import fs

_FIND_TYPES = {b"f": modes.S_IFREG, b"d": modes.S_IFDIR, b"l": modes.S_IFLNK}
_NS = 10**9


@command(
    "ls [-l] [-1] [-a] [-A] [-h] [-i] [-R] [-d] [-t] [-S] [-r] [PATH...]",
    aliases=("ll",),
    read_only=True,
)
def ls(shell: Shell, options: Options, paths: list[bytes]) -> Step:
    """List a directory by name: mode, owner, size, time and name.

    -l is the default, and -1 shows names only. -a or -A includes names that start with a dot. -h
    gives sizes in units, and -i inode numbers. -R lists all that is below too, and -d a directory
    itself. -t puts the newest first, -S the largest, and -r reverses the order. The size of a
    directory is its number of entries. With several paths, each name is shown with its path.
    """
    long, colour = "-1" not in options or "-l" in options, shell.colour

    async def entries() -> AsyncGenerator[Entry, None]:
        with Failures() as failures:
            for path in paths or [b"."]:
                prefix = path.rstrip(b"/") + b"/" if len(paths) > 1 else b""
                try:
                    async with aclosing(_list(shell, path, prefix, options, failures)) as found:
                        async for entry in found:
                            yield entry
                except OSError as error:
                    failures.add(error)

    def line(entry: Entry) -> str:
        number = f"{entry.stat.inode if entry.stat else '?':>8} " if "-i" in options else ""
        if long:
            return number + long_line(entry, colour, with_unit="-h" in options)
        return number + coloured_name(entry.name, entry.kind, colour)

    rows = (
        entries() if options.keys().isdisjoint(("-t", "-S", "-r")) else _sorted(entries(), options)
    )
    return Rows(
        rows, line, entry_value if long or "-i" in options else lambda one: decode(one.name)
    )


async def _list(
    shell: Shell, path: bytes, prefix: bytes, options: Options, failures: Failures
) -> AsyncGenerator[Entry, None]:
    dotted = "-a" in options or "-A" in options
    stat = await lookup(shell.link, path, follow=False)
    if "-d" in options or not (modes.S_ISDIR(stat.mode) or await is_directory(shell.link, path)):
        yield Entry(path, modes.S_IFMT(stat.mode), stat, await _target(shell, stat))
    elif "-R" in options:
        async with aclosing(walk(shell.link, path, failures, follow=True, dotted=dotted)) as visits:
            async for visit in visits:
                if visit.depth and not visit.leaving:
                    name, stat = prefix + visit.path[len(path) :].lstrip(b"/"), visit.stat
                    yield Entry(name, modes.S_IFMT(stat.mode), stat, await _target(shell, stat))
    else:
        wants_stat = "-1" not in options or not options.keys().isdisjoint(("-l", "-i", "-t", "-S"))
        async with aclosing(list_pages(shell.link, path, stat=wants_stat)) as pages:
            async for page in pages:
                for name, _, kind, known in page:
                    if dotted or not name.startswith(b"."):
                        target = await _target(shell, known) if kind == modes.S_IFLNK else None
                        yield Entry(prefix + name, kind, known, target)
                        if wants_stat and known is None:
                            await _report_damage(shell, posixpath.join(path, name), failures)


async def _report_damage(shell: Shell, path: bytes, failures: Failures) -> None:
    """An entry came without its Stat. Ask why, since it may only be that we cannot enter."""
    try:
        await exists(shell.link, path)
    except OSError as error:
        failures.add(error, path)


async def _sorted(
    entries: AsyncGenerator[Entry, None], options: Options
) -> AsyncGenerator[Entry, None]:
    """All of them as one list, which has to be in memory. A failure comes after it."""

    def rank(entry: Entry) -> int:
        if entry.stat is None or not ("-S" in options or "-t" in options):
            return 0
        return -(entry.stat.size if "-S" in options else entry.stat.mtime_ns)

    found = []
    with Failures() as failures:
        try:
            async for entry in entries:
                found.append(entry)
        except OSError as error:
            failures.add(error)
        found.sort(key=rank)
        for entry in reversed(found) if "-r" in options else found:
            yield entry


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


@command("stat PATH", read_only=True)
async def stat_file(shell: Shell, path: bytes) -> Step:
    """Show all that is known of a file, or of a symbolic link itself."""
    stat = await lookup(shell.link, path, follow=False)
    value = entry_value(Entry(path, modes.S_IFMT(stat.mode), stat, await _target(shell, stat)))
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
        async with aclosing(walk_all(shell.link, paths or [b"."], failures)) as visits:
            async for visit in visits:
                yield visit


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
        return drawing + coloured_name(visit.name, modes.S_IFMT(visit.stat.mode), colour) + arrow

    def value(row: tuple[str, Visit, bytes | None]) -> object:
        visit = row[1]
        return {"path": decode(visit.path), "type": TYPES.get(modes.S_IFMT(visit.stat.mode))}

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
        lambda row: f"{format_size(row[0], '-h' in options)}\t{harmless(row[1])}",
        lambda row: {"path": decode(row[1]), "used_bytes": row[0]},
    )
