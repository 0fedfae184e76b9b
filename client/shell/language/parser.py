"""Turn a line into a command and its arguments. No I/O happens here.

Any line at all gives either those or an OSError that says what is wrong with it. What passes is
within the protocol's limits, so no request that is built from it fails on its way to the server.
"""

import re
from itertools import islice, takewhile
from typing import Any, Final, NamedTuple

from client.api import decode, encode
from client.shell.language import bashisms
from client.shell.language.bashisms import Ambiguity
from client.shell.language.declaration import Command, find_command
from client.shell.language.operands import convert, to_path
from client.shell.language.refusals import (
    refuse,
    refuse_unknown,
    refuse_usage,
    unknown_option,
)
from client.shell.language.words import SPECIAL, Token, Word, scan
from protocol.fs import SUPERUSER

_WRAPPERS: Final = re.compile(
    r"^\s*(?:(?:time|explain|crash(?:\s+--no-journal)?)\b\s*)+", re.IGNORECASE
)
_FIRST_WORD: Final = re.compile(r"\s*[^\s>]+")

Options = dict[str, Any]


class Redirection(NamedTuple):
    name: bytes
    appends: bool


class Parsed:
    """A line, ready to run. One is made for every line, and a NamedTuple is slower to make."""

    def __init__(
        self,
        command: Command,
        arguments: list[Any],
        redirection: Redirection | None,
        ambiguities: list[Ambiguity],
    ) -> None:
        self.command = command
        self.arguments = arguments
        self.redirection = redirection
        self.ambiguities = ambiguities


def parse(line: str, uid: int | None) -> Parsed | None:
    """None for a blank line or a comment. `uid` says where `~` leads."""
    first = line.split(None, 1)
    if not first or first[0][0] == "#":
        return None
    command = find_command(first[0])
    rest = first[1] if len(first) > 1 else ""
    if command is None:
        name = first[0].partition(">")[0]  # As in ls>names.
        command = find_command(name) or refuse_unknown(first[0])
        rest = line.lstrip()[len(name) :]
    if "--help" in rest and (redirection := _asks_for_help(command, rest)) is not None:
        return parse(f"help {command.name} {redirection}", uid)
    words = _split_plain(command, rest)
    if words is None:
        return _parse_scanned(command, rest, uid)
    ambiguities: list[Ambiguity] = []
    arguments = _bind(command, words, uid, ambiguities, has_dash="-" in rest)
    return Parsed(command, arguments, None, ambiguities)


def _asks_for_help(command: Command, text: str) -> str | None:
    """None if it does not, and otherwise any redirection that follows."""
    if command.takes_rest and not text.startswith("--help"):  # The data may be very long.
        return None
    tokens = list(scan(text))
    own = list(takewhile(lambda token: not token.word.redirects, tokens))
    typed = [text[token.start : token.end] for token in own]
    if command.takes_text or "--help" not in takewhile(lambda word: word != "--", typed):
        return None
    if any(bashisms.holds_operator(text, token) for token in own):
        return None
    return text[own[-1].end :]


def _split_plain(command: Command, text: str) -> list[bytes] | None:
    """Split at spaces, or return None if the text needs `scan`, as it does with quotes.

    The data of `w` and `i` is the last word, and keeps its spaces: `a 3 x y` is `a`, `3` and `x y`.
    """
    plain = text.encode(errors="surrogateescape")
    if not command.takes_rest:
        return None if SPECIAL.search(plain) else plain.split()
    count = len(command.operands) - 1
    *words, rest = plain.split(b" ", count)
    leading = plain[: len(plain) - len(rest)]
    if len(words) == count and leading.split() == words and not SPECIAL.search(leading):
        return [*words, rest]
    return None


def _parse_scanned(command: Command, text: str, uid: int | None) -> Parsed:
    count = len(command.operands) - 1 if command.takes_rest else None
    tokens = list(islice(scan(text, is_text=command.takes_text), count))
    if tokens and tokens[-1].unclosed:
        refuse("a quote is not closed: close it, or put a backslash before it")
    ambiguities: list[Ambiguity] = []
    if bashisms.SIGNS.search(text):
        ambiguities = bashisms.find_ambiguities(command, text, tokens)
    try:
        words, redirection = _take_redirection(command, tokens, uid)
        if len(words) == count:
            words.append(encode(text[tokens[-1].end + 1 :]))
        arguments = _bind(command, words, uid, ambiguities, has_dash=True)
        return Parsed(command, arguments, redirection, ambiguities)
    except OSError:
        if ambiguities and not ambiguities[0].only_if_matching:  # It is the likelier cause.
            refuse(ambiguities[0].cause)
        raise


def _take_redirection(
    command: Command, tokens: list[Token], uid: int | None
) -> tuple[list[bytes], Redirection | None]:
    words: list[bytes] = [token.word for token in tokens]
    arrows = [place for place, token in enumerate(tokens) if token.word.redirects]
    if not arrows:
        return words, None
    if not command.shows:
        refuse(f"> does not go with {command.name}: quote the > if it is in a name")
    if arrows != [len(words) - 2]:
        refuse("> or >> comes once, at the end, followed by one name")
    return words[:-2], Redirection(to_path(words[-1], uid), words[-2] == b">>")


def _bind(
    command: Command,
    words: list[bytes],
    uid: int | None,
    ambiguities: list[Ambiguity],
    *,
    has_dash: bool,
) -> list[Any]:
    """The arguments for the command's function."""
    arguments: list[Any] = []
    if has_dash and not command.takes_rest:
        options, words = _take_options(command, words, uid, ambiguities)
        if command.options:
            arguments.append(options)
    elif command.options:
        arguments.append({})
    spare = len(words) - command.fewest  # The words that no required operand needs.
    if spare < 0 or (len(words) > len(command.operands) and not command.repeats):
        cause = "too few arguments" if spare < 0 else "too many arguments"
        if ambiguities and not ambiguities[0].only_if_matching:
            refuse(ambiguities[0].cause)
        refuse_usage(command, cause)
    position = 0
    for operand in command.operands:
        if operand.repeats:
            end = position + spare + (0 if operand.optional else 1)
            arguments.append([convert(command, operand, word, uid) for word in words[position:end]])
            position, spare = end, 0
        elif operand.optional and not spare:
            arguments.append(None)
        else:
            arguments.append(convert(command, operand, words[position], uid))
            position += 1
            if operand.optional:
                spare -= 1
    return arguments


def _take_options(
    command: Command, words: list[bytes], uid: int | None, ambiguities: list[Ambiguity]
) -> tuple[Options, list[bytes]]:
    options: Options = {}
    operands: list[bytes] = []
    remaining = iter(words)
    for word in remaining:
        found = _options_in(command, word, ambiguities)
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
                options[name] = convert(command, operand, value, uid)
            else:
                refuse_usage(command, f"{name} needs {operand.placeholder}")
    return options, [*operands, *remaining]


def _options_in(
    command: Command, word: bytes, ambiguities: list[Ambiguity]
) -> list[tuple[str, bytes]] | None:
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
    if text == "--":
        return []
    if not (command.dashed and command.dashed.fullmatch(word)):
        if command.options or not command.read_only:
            refuse(unknown_option(command, text))
        ambiguities.append(Ambiguity(Word(word), unknown_option(command, text)))
    return None


def ends_in_comment(line: str) -> bool:
    """Whether whatever is added to this line would be ignored."""
    first = _FIRST_WORD.match(line)
    if first is None or first[0].lstrip().startswith("#"):
        return first is not None
    command, rest = find_command(first[0].lstrip()), line[first.end() :]
    if command and command.takes_command:
        return ends_in_comment(_WRAPPERS.sub("", line))
    if command and command.takes_rest:
        try:
            parsed = parse(line, SUPERUSER)
        except OSError:
            return False
        if parsed and parsed.command is command:
            *_, length, data = parsed.arguments
            return b" #" in data[length:]
    ends = [token.end for token in scan(rest)]
    return bool(rest[max(ends, default=0) :].strip())
