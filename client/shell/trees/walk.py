"""Walk a tree on the server, depth first and in name order, never through a symbolic link.

It holds one page for each level, and names each file from its directory's node, so neither the
width nor the depth of a tree is a limit.
"""

import errno
import posixpath
from collections.abc import AsyncGenerator
from stat import S_ISDIR
from typing import Any, NamedTuple

from client.shell.engine.patterns import LEADS_NOWHERE
from client.shell.trees.window import Failures
from client.streams import to_stat
from protocol import fs
from protocol.link import Link


class Visit(NamedTuple):
    path: bytes
    """From the walk's start, which it begins with."""
    name: bytes
    at: fs.At
    """With `name`, how a request names the file."""
    stat: fs.Stat
    depth: int
    is_last: bool
    """In its directory."""
    leaving: bool = False
    """A directory is visited twice: before its entries, and with this set, after them."""


class _Level:
    def __init__(self, directory: Visit) -> None:
        self.directory = directory
        self.entries: list[tuple[Any, ...]] = []
        self.after = b""
        self.more = True


def last_name(path: bytes) -> bytes:
    """Empty for a path that has no name of its own, such as `/`, `.` or `a/..`."""
    name = posixpath.basename(path.rstrip(b"/"))
    return b"" if name in (b".", b"..") else name


async def lookup(link: Link, path: bytes, at: fs.At = None, *, follow: bool = True) -> fs.Stat:
    return to_stat(await link.send(fs.Lookup(path, at, follow)))


async def find_stat(
    link: Link, path: bytes, at: fs.At = None, *, follow: bool = True
) -> fs.Stat | None:
    """None if the name is free."""
    try:
        return await lookup(link, path, at, follow=follow)
    except FileNotFoundError:
        return None


async def is_directory(link: Link, path: bytes) -> bool:
    """Or a symbolic link to one. A path that leads nowhere is not."""
    try:
        return S_ISDIR((await lookup(link, path)).mode)
    except OSError as error:
        if error.errno not in LEADS_NOWHERE:
            raise
        return False


async def destinations(
    link: Link, sources: list[bytes], target: bytes
) -> list[tuple[bytes, bytes]]:
    """Each source with its new path: inside `target` if that is a directory, or else `target`."""
    return placed(sources, target, inside=await is_directory(link, target))


def placed(sources: list[bytes], target: bytes, *, inside: bool) -> list[tuple[bytes, bytes]]:
    if not inside:
        if len(sources) > 1:
            raise OSError(errno.ENOTDIR, "several names can only go into a directory", target)
        return [(sources[0], target)]
    taken: dict[bytes, bytes] = {}
    for source in sources:
        name = last_name(source)
        if name and taken.setdefault(name, source) != source:
            raise OSError(errno.EEXIST, "two of the files would take this same name", name)
    return [(source, posixpath.join(target, last_name(source) or b".")) for source in sources]


async def walk(
    link: Link,
    start: bytes,
    failures: Failures,
    *,
    follow: bool = False,
    parent: fs.At = None,
    dotted: bool = True,
) -> AsyncGenerator[Visit, None]:
    """`follow` applies to the start. `parent` is its directory, if that has been looked up.
    Without `dotted`, names that start with a dot are passed over.

    What cannot be read goes to `failures`, but a start that cannot be is raised.
    """
    name = start if parent is None else last_name(start)
    visit = Visit(start, name, parent, await lookup(link, name, parent, follow=follow), 0, True)
    yield visit
    levels = [_Level(visit)] if S_ISDIR(visit.stat.mode) else []
    while levels:
        level = levels[-1]
        if not level.entries:
            if level.more:
                await _fetch_page(link, level, failures, dotted)
            else:
                yield levels.pop().directory._replace(leaving=True)
            continue
        name, _, _, known, *_ = level.entries.pop()
        path, at = posixpath.join(level.directory.path, name), level.directory.stat.node
        try:
            if name in (b"", b".", b"..") or b"/" in name or 0 in name:
                raise OSError(errno.EIO, "the directory holds an impossible name")
            stat = to_stat(known) if known else await lookup(link, name, at, follow=False)
        except OSError as error:
            failures.add(error, path)
            continue
        visit = Visit(path, name, at, stat, len(levels), not (level.entries or level.more))
        yield visit
        if S_ISDIR(stat.mode):
            levels.append(_Level(visit))


async def _fetch_page(link: Link, level: _Level, failures: Failures, dotted: bool) -> None:
    request = fs.List(b"", level.directory.stat.node, level.after, stat=True)
    try:
        entries, level.more, *_ = await link.send(request)
    except OSError as error:
        level.more = False
        failures.add(error, level.directory.path)
        return
    level.entries = [entry for entry in reversed(entries) if dotted or entry[0][:1] != b"."]
    level.after = entries[-1][0] if entries else level.after
