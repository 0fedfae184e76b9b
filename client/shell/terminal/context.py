"""What each word of a half-typed line is. Completion, highlighting and the toolbar all ask here."""

import re
from typing import NamedTuple

from client.api import decode
from client.shell.language.bashisms import is_operator
from client.shell.language.declaration import Command, Kind, Operand, find_command
from client.shell.language.words import Token, Word, scan

COMMAND = Operand("COMMAND", Kind.COMMAND, False, False)
OPTION = Operand("OPTION", Kind.WORD, True, True)
_LEADING_OPTION = re.compile(r"\s*--[a-z-]+\s")
_REDIRECTED = Operand("NAME", Kind.PATH, False, False)


class Part(NamedTuple):
    token: Token
    command: Command | None
    """The command that it names or belongs to, if that is known."""
    operand: Operand | None
    """None for a word that the command has no place for."""


def parts_of(line: str, start: int = 0) -> list[Part]:
    """If the line ends between words, the last part is the empty word that would come next."""
    tokens = list(scan(line, start))
    end = tokens[-1].end if tokens else start
    if not line[end:].strip() and (end < len(line) or not tokens):
        tokens.append(Token(len(line), len(line), Word(), False))
    if not tokens:
        return []
    command = find_command(decode(tokens[0].word)) if tokens[0].word else None
    parts = [Part(tokens[0], command, COMMAND)]
    if command is None:
        return parts + [Part(token, None, None) for token in tokens[1:]]
    if command.takes_rest:
        return parts + _up_to_rest(line, command, tokens)
    operands = list(command.operands)
    awaited: Operand | None = None
    is_text = command.takes_text
    for token in tokens[1:]:
        word, operand = token.word, awaited
        if word.redirects:
            awaited, is_text = _REDIRECTED, False
        elif not is_text and is_operator(line, token):
            return parts + [Part(rest, command, None) for rest in tokens[len(parts) :]]
        elif awaited:
            awaited = None
        elif word.startswith(b"-") and not word.quoted and _takes_option(command, word):
            operand, awaited = OPTION, command.options.get(decode(word))
        elif operands:
            operand = operands[0] if operands[0].repeats else operands.pop(0)
        parts.append(Part(token, command, operand))
    return parts


def _takes_option(command: Command, word: Word) -> bool:
    if word == b"-" and not command.options:
        return False
    return not (command.dashed and command.dashed.fullmatch(word))


def _up_to_rest(line: str, command: Command, tokens: list[Token]) -> list[Part]:
    *leading, rest = command.operands
    pairs = zip(tokens[1:], leading, strict=False)
    parts = [Part(token, command, operand) for token, operand in pairs]
    if len(tokens) <= len(leading) or (start := tokens[len(leading)].end + 1) > len(line):
        return parts
    if command.takes_command:
        flag = _LEADING_OPTION.match(line, start)  # As in crash --no-journal mkdir a.
        return parts + parts_of(line, flag.end() if flag else start)
    return [*parts, Part(Token(start, len(line), Word(), False), command, rest)]
