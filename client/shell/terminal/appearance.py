"""The colours of the line being typed, and the toolbar beneath it."""

from collections.abc import Callable

from prompt_toolkit.document import Document
from prompt_toolkit.formatted_text import StyleAndTextTuples
from prompt_toolkit.lexers import Lexer
from prompt_toolkit.styles import Style

from client.api import encode
from client.shell.language.declaration import Kind, all_commands
from client.shell.terminal.context import COMMAND, OPTION, Part, parts_of

STYLE = Style.from_dict(
    {
        "user": "ansigreen bold",
        "directory": "ansiblue bold",
        "command": "bold",
        "wrong": "ansired",
        "option": "ansicyan",
        "number": "ansimagenta",
        "quoted": "ansiyellow",
        "data": "ansigreen",
        "comment": "ansibrightblack",
        "bottom-toolbar warning": "bold",
    }
)
_IDLE_TOOLBAR = " help lists the commands | Tab completes | Ctrl-R searches | Ctrl-D leaves"
_KIND_STYLES = {Kind.NUMBER: "number", Kind.SIZE: "number", Kind.REST: "data"}


class Highlighter(Lexer):
    def lex_document(self, document: Document) -> Callable[[int], StyleAndTextTuples]:
        return lambda number: highlight(document.lines[number])


def highlight(line: str) -> StyleAndTextTuples:
    fragments: StyleAndTextTuples = []
    position = 0
    for part in parts_of(line):
        start, end = part.token.start, part.token.end
        style = _style_of(part, being_typed=end == len(line))
        fragments += [("", line[position:start]), (style and f"class:{style}", line[start:end])]
        position = end
    return [*fragments, ("class:comment", line[position:])]


def _style_of(part: Part, *, being_typed: bool) -> str:
    word, operand = part.token.word, part.operand
    if operand is COMMAND:
        if part.command:
            return "command"
        could_be = any(encode(name).startswith(word.lower()) for name in all_commands())
        return "" if being_typed and could_be else "wrong"
    if word.redirects:
        return "option" if part.command and part.command.shows else "wrong"
    if operand is OPTION:
        return "option"
    if operand is None:
        return "wrong" if part.command else ""
    if operand.kind is Kind.NUMBER and not word.isdigit():
        return "wrong"
    return "quoted" if word.quoted else _KIND_STYLES.get(operand.kind, "")


def toolbar(line: str) -> StyleAndTextTuples:
    """The usage of the command being typed and, where it takes data, the bytes so far."""
    parts = parts_of(line)
    command = next((part.command for part in reversed(parts) if part.command), None)
    if command is None:
        return [("", _IDLE_TOOLBAR)]
    last = parts[-1]
    if last.operand is None or last.operand.kind is not Kind.REST:
        return [("bold", f" {command.usage}"), ("", f" | {command.paragraphs[0]}")]
    count, length = len(encode(line[last.token.start :])), parts[-2].token.word
    fragments: StyleAndTextTuples = [("bold", f" {command.usage}")]
    fragments.append(("", f" | data: {count} byte{'s' * (count != 1)}"))
    if length.isdigit() and len(length) < 20 and (surplus := count - int(length)):
        verdict = f"{surplus} will be cut off" if surplus > 0 else f"{-surplus} short of l"
        fragments.append(("class:warning", f", {verdict}"))
    return fragments
