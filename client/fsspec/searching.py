"""Which files a call means: walks, and patterns.

A name that exists is never taken for a pattern, and a walk follows no symbolic link below its top.
Only a directory that is gone or closed to the user is ever passed over. Other errors are raised.
"""

import errno
import os
import posixpath
import stat
from collections.abc import Callable, Iterator
from glob import has_magic
from typing import Any

from fsspec import AbstractFileSystem  # type: ignore[import-untyped]

from client.api import decode
from client.listing import Listed
from client.streams import TRIES
from protocol.fs import Stat

Info = dict[str, Any]
Level = tuple[str, dict[str, Info], dict[str, Info]]
"""A directory, its directories, and its other entries."""

LEADS_NOWHERE = (errno.ENOENT, errno.ENOTDIR, errno.ELOOP, errno.ENAMETOOLONG)

_TYPES = {stat.S_IFREG: "file", stat.S_IFDIR: "directory", stat.S_IFLNK: "link"}
_NS_PER_S = 1e9


class Searches(AbstractFileSystem):  # type: ignore[misc]
    """These methods of the file system."""

    def walk(
        self,
        path: str,
        maxdepth: int | None = None,
        topdown: bool = True,
        on_error: str | Callable[..., object] = "omit",
        detail: bool = False,
        **_: Any,
    ) -> Iterator[tuple[str, Any, Any]]:
        path = self._strip_protocol(path)
        self._session.link()  # A refused login is not a closed directory.
        levels = walk(self, path, checked_depth(maxdepth), topdown, on_error)
        for directory, directories, files in levels:
            kept = directories if detail else list(directories)
            yield directory, kept, files if detail else list(files)
            for pruned in directories.keys() - set(kept):
                del directories[pruned]

    def find(
        self,
        path: str,
        maxdepth: int | None = None,
        withdirs: bool = False,
        detail: bool = False,
        on_error: str | Callable[..., object] = "omit",
        **_: Any,
    ) -> Any:
        found = find(self, self._strip_protocol(path), checked_depth(maxdepth), on_error)
        names = sorted(name for name in found if withdirs or found[name]["type"] != "directory")
        return {name: found[name] for name in names} if detail else names

    def glob(self, path: str, maxdepth: int | None = None, **options: Any) -> Any:
        path = as_text(path)
        if is_pattern(self, path):
            return super().glob(path, maxdepth, **options)
        info = self._find_info(path)
        found = {info["name"]: info} if info else {}
        return found if options.get("detail") else list(found)

    def expand_path(
        self, path: Any, recursive: bool = False, maxdepth: int | None = None, **options: Any
    ) -> list[str]:
        literal = options.get("assume_literal", False)
        found = expand(self, as_list(path), recursive, checked_depth(maxdepth), literal=literal)
        if not found:
            raise FileNotFoundError(errno.ENOENT, "no such file or directory", path)
        return sorted(found)


def describe(path: str, known: Stat) -> Info:
    return {
        "name": path,
        "type": _TYPES.get(stat.S_IFMT(known.mode), "other"),
        "size": 0 if stat.S_ISDIR(known.mode) else known.size,
        "mode": known.mode,
        "uid": known.uid,
        "gid": known.gid,
        "nlink": known.links,
        "ino": known.inode,
        "mtime": known.mtime_ns / _NS_PER_S,
        "created": known.birthtime_ns / _NS_PER_S,
    }


def describe_entry(directory: str, entry: Listed) -> Info:
    path = posixpath.join(directory, decode(entry.name))
    if entry.stat:
        return describe(path, entry.stat)
    return {"name": path, "type": _TYPES.get(entry.kind, "other"), "size": None}


def as_text(path: Any) -> Any:
    """Path objects become strings, and any other collection of paths a list."""
    if isinstance(path, str | bytes | os.PathLike):
        return os.fsdecode(path)
    return [as_text(each) for each in path]


def as_list(path: Any) -> list[str]:
    text = as_text(path)
    return text if isinstance(text, list) else [text]


def checked_depth(maxdepth: int | None) -> int | None:
    if maxdepth is not None and maxdepth < 1:
        raise ValueError("maxdepth must be at least 1")
    return maxdepth


def walk(
    system: Any, path: str, depth: int | None, topdown: bool, on_error: str | Callable[..., object]
) -> Iterator[Level]:
    """As with `os.walk`, a caller who removes one of a level's directories prunes it."""
    try:
        listing = system.ls(path, detail=True)
    except OSError as error:
        if callable(on_error) and not isinstance(error, ConnectionError):
            on_error(error)
        elif on_error == "raise" or error.errno not in (*LEADS_NOWHERE, errno.EACCES):
            raise
        return
    directories: dict[str, Info] = {}
    files: dict[str, Info] = {}
    for info in listing:
        name = "" if info["name"] == path else posixpath.basename(info["name"])
        (directories if name and info["type"] == "directory" else files)[name] = info
    if topdown:
        yield path, directories, files
    if depth is None or depth > 1:
        for name in list(directories):
            below = posixpath.join(path, name)
            yield from walk(system, below, depth and depth - 1, topdown, on_error)
    if not topdown:
        yield path, directories, files


def find(
    system: Any, path: str, depth: int | None, on_error: str | Callable[..., object]
) -> dict[str, Info]:
    """The top and all below it, as they were at one moment if the tree holds still that long.

    A file that moves between two directories could be missed, so a walk that met a change is done
    again. After the last try the result is what `os.walk` would give.
    """
    for _ in range(TRIES):
        top = system._find_info(path)
        if top is None:
            return {}
        found, visited = {path: top}, []
        if top["type"] == "directory":
            for directory, directories, files in walk(system, path, depth, True, on_error):
                visited.append(directory)
                found |= {info["name"]: info for info in (directories | files).values()}
        subdirectories = depth != 1 and any(
            info["type"] == "directory" for name, info in found.items() if name != path
        )
        if not subdirectories or all(_is_unchanged(system, found[name]) for name in visited):
            break
    return found


def _is_unchanged(system: Any, info: Info) -> bool:
    now = system._find_info(info["name"])
    return bool(now and (now["ino"], now["mtime"]) == (info.get("ino"), info.get("mtime")))


def is_pattern(system: Any, path: str) -> bool:
    return has_magic(path) and not system.lexists(path)


def expand(
    system: Any, paths: list[str], recursive: bool, depth: int | None, *, literal: bool = False
) -> set[str]:
    """What fsspec's `expand_path` gives. The caller will act on all of it, so with `recursive` a
    directory that cannot be listed is an error."""
    found: set[str] = set()
    for path in paths:
        if not literal and is_pattern(system, path):
            matches = system.glob(path, maxdepth=depth)
            found.update(matches)
            if recursive and depth != 1:
                found |= expand(system, matches, True, depth and depth - 1, literal=True)
        elif recursive:
            found.update(find(system, system._strip_protocol(path), depth, "raise"))
        else:
            found.add(system._strip_protocol(path))
    return found
