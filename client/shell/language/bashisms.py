"""Notice what bash would read differently, so that it is never taken for a name by mistake.

In `rm -r old ; cd keep`, the words `;`, `cd` and `keep` are not files to remove. What is surely
bash is refused at once. A word that could also be a name, such as `old;`, becomes an Ambiguity,
which the engine decides by looking for that name.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

from client.api import decode
from client.shell.language.declaration import Command, find_command
from client.shell.language.refusals import ADVICE, one_command_a_line, refuse
from client.shell.language.words import Token, Word, literal_pattern, mask_quoted
from protocol.fs import MAX_PATH_BYTES

SIGNS = re.compile(r"[;&|<$`{\[~\\]|[0-9]>")
"""A line with none of these needs no closer look."""

_OPERATOR = re.compile(rb"[;&|<]+")
_EXPANSIONS = {
    rb"\$[({]|`.*`|^`|`$|(?<![A-Za-z0-9])\$[A-Za-z_]": (
        "there are no variables, $(...) or `...`: spell it out, or use '...' if it is a name"
    ),
    rb"\{[^{}]*(,|\.\.)[^{}]*\}": "{a,b} is not expanded: spell the names out, or use quotes",
    rb"^~([0-9]+|[+-])(?=/|$)": "~ is only your own home: user 7's is /7. Quote it if it is a name",
}
_CLASS = re.compile(rb"\[[^/]+?\]")
_CLASS_CAUSE = "[ab] is not a pattern here: use * or ?, or quotes if it is a name"
_BACKSLASH_CAUSE = "a command cannot go on to the next line: join them, or quote the backslash"


class Ambiguity(NamedTuple):
    """The line is refused for `cause`, unless a file called `name` exists."""

    name: Word
    cause: str
    only_typed: bool = False
    """It is raised only with a person at the keyboard. In a script the word is a name."""
    only_if_matching: Word | None = None
    """It is raised only if this pattern finds something."""


def find_ambiguities(command: Command, line: str, tokens: list[Token]) -> list[Ambiguity]:
    """`tokens` are the words after the command's name, without the data of `w` and `i`."""
    ambiguities: list[Ambiguity] = []
    redirected = False
    for token, following in zip(tokens, [*tokens[1:], None], strict=False):
        if token.word.redirects:
            redirected = True
            continue
        bare = mask_quoted(line, token)
        joins_arrow = following and following.word.redirects and following.start == token.end
        names_stream = bare == b"&" or (bare.isdigit() and (redirected or not command.takes_text))
        if (joins_arrow and names_stream) or (redirected and re.fullmatch(rb"&[0-9-]", bare)):
            refuse("2>, &> and >& mean nothing here: a failure is an answer, and > never takes it")
        if (command.takes_text and not redirected) or len(bare) > MAX_PATH_BYTES:
            continue  # It is text, or is too long for a name.
        is_last = following is None and not command.takes_rest
        ambiguities += _separators(token.word, bare, is_last=is_last, redirected=redirected)
        if is_last and bare.endswith(b"\\"):
            ambiguities.append(_unless_alone(token.word, bare == b"\\", _BACKSLASH_CAUSE))
        if redirected or not command.read_only or command.uses_host:
            ambiguities += _expansions(token.word, bare)
    return ambiguities


def is_operator(line: str, token: Token) -> bool:
    return bool(_OPERATOR.fullmatch(mask_quoted(line, token)))


def holds_operator(line: str, token: Token) -> bool:
    return bool(_OPERATOR.search(mask_quoted(line, token)))


def _unless_alone(word: Word, alone: bool, cause: str) -> Ambiguity:
    if alone:
        refuse(cause)
    return Ambiguity(_exactly(word), cause)


def _separators(word: Word, bare: bytes, *, is_last: bool, redirected: bool) -> Iterator[Ambiguity]:
    for found in _OPERATOR.finditer(bare):
        operator, after = found[0], bare[found.end() :]
        cause = one_command_a_line(decode(operator[:2]))
        if operator.startswith(b"<"):
            cause += "; a command reads no input, so name the file instead of using <"
        if not found.start():
            yield _unless_alone(word, not after or operator == b"<<", cause)
        elif not after or _names_a_command(after, operator):
            yield Ambiguity(_exactly(word), cause, only_typed=is_last and not redirected)
        elif not is_last and (operator in (b"&&", b"||") or re.match(rb"\.\.?(/|$)", after)):
            yield Ambiguity(
                _exactly(word), cause
            )  # A program that we do not know, and its arguments.


def _names_a_command(text: bytes, operator: bytes) -> bool:
    name = decode(_OPERATOR.split(text)[0])
    if operator in (b"&", b"<") and not (len(name) > 1 and name.islower()):  # As in R&D.
        return False
    return (len(name) > 1 and name.lower() in ADVICE) or find_command(name) is not None


def _expansions(word: Word, bare: bytes) -> Iterator[Ambiguity]:
    for sign, cause in _EXPANSIONS.items():
        if found := list(re.finditer(sign, bare)):
            yield Ambiguity(_as_far_as(word, found[-1].end()), cause)
    if found := list(_CLASS.finditer(bare)):
        name = _as_far_as(word, found[-1].end())
        in_bash = _exactly(name)
        in_bash.pattern = decode(b"".join(map(_pattern_for, name, bare)))
        yield Ambiguity(name, _CLASS_CAUSE, only_if_matching=in_bash)


def _pattern_for(byte: int, unless_quoted: int) -> bytes:
    is_literal = byte != unless_quoted and byte in b"*?["
    return literal_pattern(chr(byte)).encode() if is_literal else bytes([byte])


def _exactly(word: Word) -> Word:
    name = Word(word)
    name.home = word.home
    return name


def _as_far_as(word: Word, position: int) -> Word:
    """The path up to the end of the name at `position`, as `$dir` is of `$dir/new`."""
    count = word[:position].count(b"/") + 1
    name = Word(b"/".join(word.split(b"/")[:count]))
    name.home = word.home
    name.pattern = word.pattern and "/".join(word.pattern.split("/")[:count])
    return name
