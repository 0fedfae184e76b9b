"""From a word to the path or number that it stands for, within the protocol's limits."""

import errno
import os
from collections.abc import Callable
from functools import partial
from typing import Any, Final

from client.api import decode
from client.shell.language.declaration import PATH_KINDS, Command, Kind, Operand
from client.shell.language.refusals import SHOWN_CHARACTERS, refuse, refuse_usage, shorten
from client.shell.language.words import Word, literal_pattern
from protocol.fs import MAX_PATH_BYTES, home_of
from protocol.units import parse_number, parse_size

MAX_NUMBER: Final = (1 << 63) - 1
_VERBATIM_KINDS: Final = (Kind.REST, Kind.WORD, Kind.SNAPSHOT, Kind.TEXT, Kind.COMMAND)


def convert(command: Command, operand: Operand, word: bytes, uid: int | None) -> Any:
    kind = operand.kind
    if kind in PATH_KINDS:
        return to_path(word, uid)
    if kind in _VERBATIM_KINDS:
        return word
    if kind is Kind.NUMBER:
        return to_number(word, operand.placeholder, command)
    if kind is Kind.SIZE:
        return to_number(word, operand.placeholder, command, parse_size)
    if kind is Kind.LOCAL:
        return to_host_path(word)
    if word.lower() != operand.placeholder.encode():
        refuse_usage(command, f"expected {operand.placeholder}, not {shorten(decode(word))}")
    return word


def to_path(word: bytes, uid: int | None) -> bytes:
    if type(word) is Word:
        word = _from_home(word, partial(home, uid))
    return _checked_path(word)


def to_host_path(word: bytes) -> bytes:
    return _checked_path(_from_home(word, lambda: os.path.expanduser(b"~")))


def home(uid: int | None) -> bytes:
    if uid is None:
        raise OSError(errno.EACCES, "you are logged out: use login UID")
    return home_of(uid)


def _from_home(word: bytes, find_home: Callable[[], bytes]) -> bytes:
    if not (isinstance(word, Word) and word.home):
        return word
    prefix = find_home().rstrip(b"/")
    expanded = Word(prefix + word[1:] or b"/")
    expanded.pattern = word.pattern and literal_pattern(decode(prefix)) + word.pattern[1:]
    return expanded


def _checked_path(path: bytes) -> bytes:
    if not path:
        raise OSError(errno.ENOENT, "a name cannot be empty")
    if len(path) > MAX_PATH_BYTES:
        limit = f"a path of {len(path)} bytes is over the limit of {MAX_PATH_BYTES}"
        raise OSError(errno.ENAMETOOLONG, limit)
    if 0 in path:
        refuse("a name cannot hold a NUL byte")
    return path


def to_number(
    word: bytes,
    name: str,
    command: Command | None = None,
    parse_digits: Callable[[str], int] = parse_number,
) -> int:
    try:
        number = parse_digits(decode(word[: 2 * SHOWN_CHARACTERS]))
    except ValueError as error:
        refuse(f"{name}: {error}" + (f"; usage: {command.usage}" if command else ""))
    if number > MAX_NUMBER or len(word) > 2 * SHOWN_CHARACTERS:
        refuse(f"{name}: {shorten(decode(word))} is too large a number")
    return number
