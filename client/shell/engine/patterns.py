"""Expand `*` and `?` against the file system, as a Unix shell does.

A pattern that matches nothing stands for itself, and only a leading dot matches a leading dot.
A directory that a wildcard found is passed over if it may not be read. Any other failure is raised.
"""

import errno
import fnmatch
import posixpath
import re
from typing import Any

from client.api import decode, encode
from client.listing import list_whole
from client.shell.language.declaration import PATH_KINDS, Command
from client.shell.language.refusals import refuse
from client.shell.language.words import Word, literal_pattern
from protocol import fs
from protocol.errors import printable
from protocol.link import Link

LEADS_NOWHERE = (errno.ENOENT, errno.ENOTDIR, errno.EACCES, errno.ELOOP, errno.ENAMETOOLONG)


def has_pattern(arguments: list[Any]) -> bool:
    for argument in arguments:
        kind = type(argument)
        if (kind is Word and argument.pattern) or (kind is list and has_pattern(argument)):
            return True
    return False


async def expand_arguments(link: Link, command: Command, arguments: list[Any]) -> list[Any]:
    expanded = list(arguments)
    for place, operand in enumerate(command.operands, bool(command.options)):
        argument = arguments[place]
        if operand.kind not in PATH_KINDS or argument is None:
            continue
        if operand.repeats:
            expanded[place] = [path for word in argument for path in await expand(link, word)]
        else:
            expanded[place] = await expand_to_one(link, argument)
    return expanded


async def expand_to_one(link: Link, word: bytes) -> bytes:
    paths = await expand(link, word)
    if len(paths) > 1:
        refuse(f"{printable(word)} matches {len(paths)} names where one is needed: spell it out")
    return paths[0]


async def expand(link: Link, word: bytes) -> list[bytes]:
    if not isinstance(word, Word) or word.pattern is None:
        return [word]
    paths, listed = [b"/" if word.startswith(b"/") else b""], False
    passed_over: tuple[int, ...] = (errno.ENOENT, errno.ENOTDIR)
    for name, pattern in zip(word.split(b"/"), word.pattern.split("/"), strict=True):
        listed = pattern != literal_pattern(decode(name))
        if listed:
            paths = [
                found
                for path in paths
                for found in await _matches(link, path, pattern, passed_over)
            ]
            passed_over = LEADS_NOWHERE
        else:
            paths = [posixpath.join(path, name) for path in paths]
    if not listed:
        paths = [path for path in paths if await exists(link, path)]
    return paths or [bytes(word)]


async def _matches(
    link: Link, directory: bytes, pattern: str, passed_over: tuple[int, ...]
) -> list[bytes]:
    matches = re.compile(fnmatch.translate(pattern)).match
    try:
        entries = await list_whole(link, directory or b".")
    except OSError as error:
        if error.errno not in passed_over:
            raise
        return []
    return [
        posixpath.join(directory, entry.name)
        for entry in entries
        if matches(decode(entry.name))
        and (pattern.startswith(".") or not entry.name.startswith(b"."))
    ]


def expand_on_host(word: bytes) -> list[bytes]:
    if not isinstance(word, Word) or word.pattern is None:
        return [word]
    import glob

    return sorted(glob.glob(encode(word.pattern))) or [word]


async def exists(link: Link, path: bytes) -> bool:
    try:
        await link.send(fs.Lookup(path, follow=False))
    except OSError as error:
        if error.errno not in LEADS_NOWHERE:
            raise
        return False
    return True
