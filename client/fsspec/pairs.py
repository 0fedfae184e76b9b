"""Where each file of a copy or a move goes. The rules are fsspec's, but a call that would put two
files under one name, or leave one out, is refused before it has changed anything."""

import errno
import posixpath
from collections.abc import Callable
from glob import has_magic
from itertools import takewhile
from typing import Any

from fsspec.utils import check_contained, other_paths  # type: ignore[import-untyped]

from client.fsspec.searching import is_pattern

Pair = tuple[str, str]


def pair_up(
    system: Any,
    source: str | list[str],
    target: str | list[str],
    is_directory: Callable[[str], bool],
    recursive: bool,
    maxdepth: int | None,
) -> list[Pair]:
    """`system` holds the sources, and `is_directory` judges the target."""
    if isinstance(source, list) and isinstance(target, list):
        sources = [system._strip_protocol(path) for path in source]
    else:
        sources = _expand(system, source, recursive, maxdepth)
    if isinstance(target, list):
        if len(sources) != len(target):
            raise ValueError(f"{len(sources)} sources cannot go to {len(target)} targets")
        targets = target
    elif not sources:
        return []
    elif isinstance(source, list):
        targets = other_paths(sources, target, flatten=True)
    elif is_pattern(system, source):
        targets = other_paths(sources, target, exists=len(sources) == 1)
    else:
        only_contents = posixpath.basename(source) in ("", ".")
        inside = (target.endswith("/") or is_directory(target)) and not only_contents
        top = system._strip_protocol(source)
        targets = other_paths([top, *sources], target, exists=inside)[1:]
    if isinstance(target, str):
        check_contained(target, targets)
    pairs = list(dict.fromkeys(zip(sources, [path or "/" for path in targets], strict=True)))
    _refuse_collisions(system, pairs)
    return pairs


def pair_matches(system: Any, pattern: str, target: str) -> list[Pair]:
    """For a move of whole trees: the topmost matches, each with its place in `target`."""
    matches = set(system.expand_path(pattern))
    tops = sorted(path for path in matches if matches.isdisjoint(ancestors(path)))
    names = system._strip_protocol(pattern).split("/")
    fixed = "/".join(takewhile(lambda name: not has_magic(name), names))
    base = max(fixed, posixpath.commonpath(map(posixpath.dirname, tops)), key=len) or "/"
    return [
        (path, posixpath.join(target, path.removeprefix(base).lstrip("/")).rstrip("/") or "/")
        for path in tops
    ]


def ancestors(path: str) -> list[str]:
    found = []
    while path != (path := posixpath.dirname(path)):
        found.append(path)
    return found


def refuse_overwritten_sources(system: Any, pairs: list[Pair]) -> None:
    """Within the volume, a copy must not write over a file that it has yet to read."""
    written: dict[str, str] = {}
    for source, target in pairs:
        first = written.get(posixpath.normpath(source))
        if first not in (None, source) and system.isfile(source):
            cause = f"{first} would replace it, and it is one of the files to copy"
            raise FileExistsError(errno.EEXIST, cause, source)
        written[posixpath.normpath(target)] = source


def _expand(
    system: Any, source: str | list[str], recursive: bool, maxdepth: int | None
) -> list[str]:
    for path in source if isinstance(source, list) else [source]:
        if not path or not (has_magic(path) or system.lexists(path)):
            raise FileNotFoundError(errno.ENOENT, "no such file or directory", path)
    sources: list[str] = system.expand_path(source, recursive=recursive, maxdepth=maxdepth)
    if isinstance(source, str) and (not recursive or maxdepth is not None):
        return [path for path in sources if not system.isdir(path)]
    return sources


def _refuse_collisions(system: Any, pairs: list[Pair]) -> None:
    taken: dict[str, str] = {}
    for source, target in pairs:
        first = taken.setdefault(posixpath.normpath(target), source)
        if first != source and not (system.isdir(first) and system.isdir(source)):
            raise FileExistsError(errno.EEXIST, f"both {first} and {source} would go there", target)
