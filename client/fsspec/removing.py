"""rm and mv: the two calls that take names away.

A move is renames and nothing else, so wherever it stops, each file has its old name or its new one.
A removal goes by the nodes of the directories that it listed, so no change of path misleads it.
"""

import contextlib
import errno
import posixpath
import stat
from typing import Any, NamedTuple

from client.api import encode
from client.fsspec.pairs import Pair
from client.listing import list_pages
from client.streams import naming, to_stat
from protocol import fs
from protocol.calls import Sender


class _Doomed(NamedTuple):
    path: bytes
    parent: bytes
    """Its directory's node."""
    is_directory: bool
    depth: int | None
    """How many more levels may go."""
    emptied: bool = False


async def remove(link: Sender, paths: list[str], recursive: bool, depth: int | None) -> None:
    """Every path is looked at before any is removed."""
    stack = [await _look_at(link, encode(path), recursive, depth) for path in sorted(paths)]
    while stack:
        doomed = stack.pop()
        name = posixpath.basename(doomed.path)
        # A name that is gone already is as good as removed.
        with contextlib.suppress(FileNotFoundError), naming(posixpath.dirname(doomed.path)):
            if not doomed.is_directory:
                await link.send(fs.Unlink(name, doomed.parent))
            elif not doomed.emptied:
                stack += [doomed._replace(emptied=True), *await _entries(link, doomed)]
            elif name:  # The root stays.
                await link.send(fs.Rmdir(name, doomed.parent))


async def _look_at(link: Sender, path: bytes, recursive: bool, depth: int | None) -> _Doomed:
    directory, name = posixpath.split(path)
    if name in (b".", b".."):
        raise OSError(errno.EINVAL, "give its own name, not . or ..", path)
    is_directory = stat.S_ISDIR(to_stat(await link.send(fs.Lookup(path, follow=False))).mode)
    if is_directory and not recursive:
        raise OSError(errno.EISDIR, "is a directory (use recursive=True)", path)
    return _Doomed(path, to_stat(await link.send(fs.Lookup(directory))).node, is_directory, depth)


async def _entries(link: Sender, directory: _Doomed) -> list[_Doomed]:
    if directory.depth == 0:
        return []
    name = posixpath.basename(directory.path)
    node = to_stat(await link.send(fs.Lookup(name, directory.parent, follow=False))).node
    depth = directory.depth and directory.depth - 1
    return [
        _Doomed(posixpath.join(directory.path, entry.name), node, entry.kind == stat.S_IFDIR, depth)
        async for page in list_pages(link, b"", node)
        for entry in page
    ]


def move(system: Any, pairs: list[Pair], into: str | None) -> None:
    """Move each source. `into` is the target directory, which a pattern may have matched too.

    A directory that has sources below it is made anew, and is removed once they have left it.
    """
    known = {source: system._stat(source, follow=False) for source, _ in pairs}
    links = {source for source, found in known.items() if stat.S_ISLNK(found.mode)}
    staying = links | {source for source in known if source == into}
    pairs = [
        (source, target)
        for source, target in pairs
        if source not in (into, target) and staying.isdisjoint(_ancestors(source))
    ]
    opened_up = {above for source, _ in pairs for above in _ancestors(source)}
    opened_up.update(() if into is None else _ancestors(into))
    moving = {known[source].inode for source, _ in pairs}
    emptied = []
    for source, target in pairs:
        is_directory = stat.S_ISDIR(known[source].mode)
        if is_directory and (source in opened_up or not known[source].size):
            system.makedirs(target, exist_ok=True)
            emptied.append(source)
        else:
            _rename(system, source, target, known[source].inode, moving)
    wanted = {target for _, target in pairs}
    for source in sorted(set(emptied) - wanted, reverse=True):
        try:
            system.rmdir(source)
        except OSError:
            holds_target = into is not None and source in _ancestors(into)
            if not (holds_target or source == "/"):
                raise


def _rename(system: Any, source: str, target: str, inode: int, moving: set[int]) -> None:
    """It replaces a file at `target`, unless that is itself one of those being moved."""
    try:
        system._with_parents(target, lambda: system._client.rename(source, target, replace=False))
    except FileExistsError:
        in_the_way = system._stat(target, follow=False).inode
        if in_the_way != inode and in_the_way in moving:
            cause = f"{source} would replace it, and it is one of the files to move"
            raise FileExistsError(errno.EEXIST, cause, target) from None
        system._client.rename(source, target)


def _ancestors(path: str) -> list[str]:
    found = []
    while path != (path := posixpath.dirname(path)):
        found.append(path)
    return found
