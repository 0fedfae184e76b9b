"""rm and mv: the two calls that take names away.

A move is renames and nothing else, so wherever it stops, each file has its old name or its new one.
A removal goes by the nodes of the directories that it listed, so no change of path misleads it.
"""

import contextlib
import errno
import posixpath
import stat
from typing import Any, NamedTuple

from client.api import decode, encode
from client.fsspec.pairs import Pair, ancestors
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
        raise OSError(errno.EINVAL, "give its own name, not . or ..", decode(path))
    is_directory = stat.S_ISDIR(to_stat(await link.send(fs.Lookup(path, follow=False))).mode)
    if is_directory and not recursive:
        raise OSError(errno.EISDIR, "is a directory (use recursive=True)", decode(path))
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
    """Move each source. `into` is the target directory, which a pattern may have matched too."""
    moving = set()
    for source, _ in pairs:
        known = system._stat(source, follow=False)
        moving.add(known.inode)
        if stat.S_ISDIR(known.mode) and source != into:
            moving.update(info.get("ino") for info in system.find(source, detail=True).values())
    # A directory that is listed along with some of what it holds goes after that.
    above = {path for source, _ in pairs for path in ancestors(source)}
    first = [pair for pair in pairs if pair[0] not in above]
    for source, target in first + sorted((p for p in pairs if p[0] in above), reverse=True):
        _move_one(system, source, target, into, moving)


def _move_one(system: Any, source: str, target: str, into: str | None, moving: set[int]) -> None:
    if source in (target, into):
        return
    known = system._stat(source, follow=False)
    holds_target = into is not None and source in ancestors(into)
    there = system._find_info(target) if stat.S_ISDIR(known.mode) else None
    if there and there["ino"] == known.inode:
        return
    if stat.S_ISDIR(known.mode) and (holds_target or (there and there["type"] == "directory")):
        if source in ancestors(target) and not holds_target:
            raise OSError(errno.EINVAL, "it cannot move into itself", source)
        for path in system.ls(source, detail=False):
            _move_one(system, path, posixpath.join(target, posixpath.basename(path)), into, moving)
        if not holds_target:
            system.rmdir(source)
        return
    try:
        rename(system, source, target, replace=False)
    except FileExistsError:
        in_the_way = system._stat(target, follow=False).inode
        if in_the_way != known.inode and in_the_way in moving:
            cause = f"{source} would replace it, and it is one of the files to move"
            raise FileExistsError(errno.EEXIST, cause, target) from None
        rename(system, source, target, replace=True)


def rename(system: Any, source: str, target: str, *, replace: bool) -> None:
    if source in ancestors(target):  # Say so before the target's parents are made.
        raise OSError(errno.EINVAL, "it cannot move into itself", source)
    system._with_parents(target, lambda: system._client.rename(source, target, replace=replace))
