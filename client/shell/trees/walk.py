"""Walk a tree on the server, depth first and in name order, never through a symbolic link.

It holds one page for each level, and names each file from its directory's node, so neither the
width nor the depth of a tree is a limit. A directory that has been moved or replaced since it was
listed is a failure, and is not entered.
"""

import errno
import posixpath
from collections.abc import AsyncGenerator
from contextlib import aclosing
from stat import S_ISDIR
from typing import NamedTuple

from client.failures import Failures
from client.listing import Listed, list_pages
from client.shell.engine.patterns import LEADS_NOWHERE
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
    """A directory that the walk is inside."""

    def __init__(self, link: Link, directory: Visit) -> None:
        self.directory = directory
        self.entries: list[Listed] = []
        """What is left of the present page, last first."""
        self.pages = list_pages(link, b"", directory.stat.node, stat=True)

    async def refill(self, failures: Failures, dotted: bool) -> None:
        """If `entries` is still empty after this, the directory is done."""
        try:
            while not self.entries and (page := await anext(self.pages, None)) is not None:
                self.entries = [one for one in reversed(page) if dotted or one.name[:1] != b"."]
        except OSError as error:
            failures.add(error, self.directory.path)


def identity(stat: fs.Stat) -> tuple[int, int]:
    """The same for all the names of one file."""
    return stat.inode, stat.generation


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


async def leads_to(link: Link, path: bytes, file: fs.Stat) -> bool:
    try:
        return identity(await lookup(link, path)) == identity(file)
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
    levels: list[_Level] = []
    try:
        if S_ISDIR(visit.stat.mode):
            levels.append(_Level(link, visit))
            await levels[-1].refill(failures, dotted)
        while levels:
            level = levels[-1]
            if not level.entries:
                yield levels.pop().directory._replace(leaving=True)
                continue
            entry = level.entries.pop()
            if not level.entries:
                await level.refill(failures, dotted)
            path, at = posixpath.join(level.directory.path, entry.name), level.directory.stat.node
            try:
                stat = await _stat_of(link, entry, at)
            except OSError as error:
                failures.add(error, path)
                continue
            visit = Visit(path, entry.name, at, stat, len(levels), not level.entries)
            yield visit
            if S_ISDIR(stat.mode):
                levels.append(_Level(link, visit))
                await levels[-1].refill(failures, dotted)
    finally:
        for level in levels:
            await level.pages.aclose()


async def _stat_of(link: Link, entry: Listed, at: fs.At) -> fs.Stat:
    name, _, _, listed = entry
    if name in (b"", b".", b"..") or b"/" in name or 0 in name:
        raise OSError(errno.EIO, "the directory holds an impossible name")
    if listed and not S_ISDIR(listed.mode):
        return listed
    stat = await lookup(link, name, at, follow=False)
    if listed and identity(stat) != identity(listed):
        raise OSError(errno.EBUSY, "it was replaced while this command ran")
    return stat


async def walk_all(
    link: Link, starts: list[bytes], failures: Failures, *, follow: bool = False
) -> AsyncGenerator[Visit, None]:
    """One walk after another. A start that cannot be read goes to `failures` too."""
    for start in starts:
        try:
            async with aclosing(walk(link, start, failures, follow=follow)) as visits:
                async for visit in visits:
                    yield visit
        except OSError as error:
            failures.add(error)
