"""Turn a line into a command and its arguments. No I/O happens here.

Any line at all gives either those or an OSError that says what is wrong with it. What passes is
within the protocol's limits, so no request that is built from it fails on its way to the server.
"""

import errno
import os
from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn

from client.api import decode, encode
from client.shell.language.declaration import (
    PATH_KINDS,
    Command,
    Kind,
    Operand,
    all_commands,
    find_command,
)
from client.shell.language.words import SPECIAL, Word, literal_pattern, scan
from protocol.errors import printable
from protocol.fs import MAX_PATH_BYTES, home_of
from protocol.units import parse_number, parse_size

MAX_NUMBER = (1 << 63) - 1
_SHOWN_CHARACTERS = 40
_VERBATIM_KINDS = (Kind.REST, Kind.WORD, Kind.TEXT, Kind.COMMAND)

Options = dict[str, Any]


def parse(line: str, uid: int | None) -> tuple[Command, list[Any]] | None:
    """None for a blank line or a comment. `uid` says where `~` leads."""
    first = line.split(None, 1)
    if not first or first[0][0] == "#":
        return None
    command = find_command(first[0]) or refuse_unknown(first[0])
    rest = first[1] if len(first) > 1 else ""
    words = _split_before_rest(command, rest) if command.takes_rest else _split(command, rest)
    arguments: list[Any] = []
    if command.options:
        options, words = _take_options(command, words, uid)
        arguments.append(options)
    elif len(words) > 1 and words[0] == b"--" and not command.takes_rest:
        del words[0]
    spare = len(words) - command.fewest
    if spare < 0 or (len(words) > len(command.operands) and not command.repeats):
        refuse_usage(command, "too few arguments" if spare < 0 else "too many arguments")
    position = 0
    for operand in command.operands:
        if operand.repeats:
            end = position + spare + (not operand.optional)
            arguments.append([convert(operand, word, uid) for word in words[position:end]])
            position, spare = end, 0
        elif operand.optional and not spare:
            arguments.append(None)
        else:
            arguments.append(convert(operand, words[position], uid))
            position, spare = position + 1, spare - operand.optional
    return command, arguments


def _split(command: Command, text: str) -> list[bytes]:
    plain = text.encode(errors="surrogateescape")
    if not SPECIAL.search(plain):
        return plain.split()
    return [_checked(command, token.word, token.unclosed) for token in scan(text)]


def _split_before_rest(command: Command, text: str) -> list[bytes]:
    """The leading words, then all that follows the one space after them."""
    count = len(command.operands) - 1
    plain = text.encode(errors="surrogateescape")
    *words, rest = plain.split(b" ", count)
    leading = plain[: len(plain) - len(rest)]
    if len(words) == count and leading.split() == words and not SPECIAL.search(leading):
        return [*words, rest]
    words = []
    for token in scan(text):
        words.append(_checked(command, token.word, token.unclosed))
        if len(words) == count:
            return [*words, encode(text[token.end + 1 :])]
    return words


def _checked(command: Command, word: Word, unclosed: bool) -> Word:
    if unclosed:
        refuse("a quote is not closed: close it, or put a backslash before it")
    if word.redirects and not command.takes_text:
        refuse("only echo can redirect with >: use cp or get, or quote the > if it is in a name")
    return word


def _take_options(
    command: Command, words: list[bytes], uid: int | None
) -> tuple[Options, list[bytes]]:
    options: Options = {}
    operands: list[bytes] = []
    remaining = iter(words)
    for word in remaining:
        found = _options_in(command, word)
        if found is None:
            operands.append(word)
            if command.takes_text:
                break
        elif not found:
            break
        for name, attached in found or ():
            operand = command.options[name]
            if operand is None:
                options[name] = True
            elif (value := attached or next(remaining, None)) is not None:
                options[name] = convert(operand, value, uid)
            else:
                refuse_usage(command, f"{name} needs {operand.placeholder}")
    return options, [*operands, *remaining]


def _options_in(command: Command, word: bytes) -> list[tuple[str, bytes]] | None:
    """Each option with any value attached to it. None for an operand, and empty for `--`."""
    if word[:1] != b"-" or word == b"-" or (isinstance(word, Word) and word.quoted):
        return None
    text = decode(word)
    if text in command.options:
        return [(text, b"")]
    if command.options.get(text[:2]):
        return [(text[:2], word[2:])]
    if "-n" in command.options and command.options["-n"] and word[1:].isdigit():
        return [("-n", word[1:])]  # As in head -5.
    if all(f"-{letter}" in command.options for letter in text[1:]):
        return [(f"-{letter}", b"") for letter in text[1:]]
    if command.takes_text:
        return None
    if text != "--":
        refuse_usage(command, f"unknown option {shorten(text)} (quote it if it is a name)")
    return []


def convert(operand: Operand, word: bytes, uid: int | None) -> Any:
    kind = operand.kind
    if kind in PATH_KINDS:
        return to_path(word, uid)
    if kind in _VERBATIM_KINDS:
        return word
    if kind is Kind.NUMBER:
        return to_number(word, operand.placeholder)
    if kind is Kind.SIZE:
        return to_number(word, operand.placeholder, parse_size)
    if kind is Kind.LOCAL:
        return _checked_path(_from_home(word, lambda: os.path.expanduser(b"~")))
    if word.lower() != operand.placeholder.encode():
        refuse(f"expected {operand.placeholder}, not {shorten(decode(word))}")
    return word


def to_path(word: bytes, uid: int | None) -> bytes:
    if type(word) is Word:
        word = _from_home(word, partial(home, uid))
    return _checked_path(word)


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


def to_number(word: bytes, name: str, parse_digits: Callable[[str], int] = parse_number) -> int:
    try:
        number = parse_digits(decode(word[: 2 * _SHOWN_CHARACTERS]))
    except ValueError as error:
        refuse(f"{name}: {error}")
    if number > MAX_NUMBER or len(word) > 2 * _SHOWN_CHARACTERS:
        refuse(f"{name}: {shorten(decode(word))} is too large a number")
    return number


def shorten(text: str) -> str:
    return printable(text[:_SHOWN_CHARACTERS]) + ("..." if len(text) > _SHOWN_CHARACTERS else "")


def refuse(cause: str) -> NoReturn:
    raise OSError(errno.EINVAL, cause)


def refuse_usage(command: Command, cause: str) -> NoReturn:
    refuse(f"{cause}; usage: {command.usage}")


def refuse_unknown(name: str) -> NoReturn:
    import difflib

    if name == "W":
        refuse("W would write under the file system: use w for a file, or platterfs disk")
    names = {known.lower(): known for known in sorted(all_commands())}
    typed = name[:_SHOWN_CHARACTERS].lower()
    swapped = [known for known in names if sorted(known) == sorted(typed)]
    near = swapped or difflib.get_close_matches(typed, names, 1)
    advice = f"did you mean {names[near[0]]}?" if near else "help lists the commands"
    refuse(f"unknown command {shorten(name)}: {advice}")
