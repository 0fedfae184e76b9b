"""Split a line into words, and quote a name so that it comes back as the same one word.

Quoting follows the Unix shell, but for one thing: a backslash before an ordinary character stays.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

from client.api import decode, encode

SPECIAL = re.compile(rb"""['"\\#~*?>;&|<$`{[]""")
"""A line with none of these is split at its spaces and needs no scan."""

_SPACES = re.compile(r"\s*", re.ASCII)
_PLAIN_WORD = re.compile(r"""[^\s'"\\>$~*?]++(?![^\s>])""", re.ASCII)
_PIECE = re.compile(
    r"""
      \$'(?P<escaped>[^'\\]*(?:\\.[^'\\]*)*\\?)(?P<escaped_end>'?)
    | '(?P<single>[^']*)(?P<single_end>'?)
    | "(?P<double>[^"\\]*(?:\\.[^"\\]*)*\\?)(?P<double_end>"?)
    | \\(?P<literal>[\s'"\\\#~*?>$-])
    | \\(?P<operator>[;&|<])
    | (?P<bare>[^\s'"\\>$]+|[\\$])
    """,
    re.VERBOSE | re.ASCII | re.DOTALL,
)
_ESCAPE = re.compile(rb"\\(x[0-9a-fA-F]{2}|0[0-7]{0,3}|.)", re.DOTALL)
_LETTER_ESCAPES = dict(zip(b"abefnrtv\\'\"", b"\a\b\x1b\f\n\r\t\v\\'\"", strict=True))


class Word(bytes):
    """A word of a scanned line, with its quotes removed. Other words are plain bytes."""

    quoted = False
    """Whether it begins inside quotes, and so is no option."""
    home = False
    """Whether it begins with an unquoted `~` that stands for the home directory."""
    redirects = False
    """Whether it is an unquoted `>` or `>>`."""
    pattern: str | None = None
    """An fnmatch pattern, if it holds an unquoted `*` or `?`."""


class Token(NamedTuple):
    start: int
    end: int
    word: Word
    unclosed: bool
    """Whether the line ends inside a quote."""


def scan(line: str, position: int = 0, *, is_text: bool = False) -> Iterator[Token]:
    """The words of a line, up to any comment. It never fails, so that it can follow typing.

    In text, which ends at a `>`, the characters `;&|<` are ordinary ones.
    """
    while True:
        spaces = _SPACES.match(line, position)
        position = spaces.end() if spaces else position
        if line[position : position + 1] in ("", "#"):
            return
        token = _redirection(line, position) or _word(line, position, is_text)
        yield token
        is_text = is_text and not token.word.redirects
        position = token.end


def _redirection(line: str, start: int) -> Token | None:
    if line[start] != ">":
        return None
    word = Word(b">>" if line.startswith(">>", start) else b">")
    word.redirects = True
    return Token(start, start + len(word), word, False)


def _word(line: str, start: int, is_text: bool) -> Token:
    if plain := _PLAIN_WORD.match(line, start):  # Most are, and need none of the work below.
        return Token(start, plain.end(), Word(encode(plain[0])), False)
    texts, patterns = [], []
    end, wild, unclosed = start, False, False
    while piece := _PIECE.match(line, end):
        end, text = piece.end(), piece[0] if is_text and piece["operator"] else _unquote(piece)
        texts.append(text)
        if piece["bare"]:
            wild = wild or "*" in text or "?" in text
            patterns.append(text.replace("[", "[[]"))
        else:
            patterns.append(literal_pattern(text))
        unclosed = "" in piece.group("escaped_end", "single_end", "double_end")
    word = Word(encode("".join(texts)))
    word.quoted = line.startswith(("'", '"', "\\", "$'"), start)
    word.home = line.startswith("~/", start) or line[start:end] == "~"
    word.pattern = "".join(patterns) if wild else None
    return Token(start, end, word, unclosed)


def _unquote(piece: re.Match[str]) -> str:
    if piece["escaped"] is not None:
        return decode(unescape(encode(piece["escaped"])))
    if piece["double"] is not None:
        return re.sub(r'\\(["\\])', r"\1", piece["double"])
    return piece["bare"] or piece["literal"] or piece["operator"] or piece["single"]


def mask_quoted(line: str, token: Token) -> bytes:
    """The word with a NUL for each byte that quotes protect. As in bash, "..." leaves $ and `."""
    masked = []
    for piece in _PIECE.finditer(line, token.start, token.end):
        text = encode(_unquote(piece))
        if piece["double"]:
            text = re.sub(rb"[;&|<[~*?\\]|(?<!\$)\{", b"\0", text)
        elif not piece["bare"]:
            text = bytes(len(text))
        masked.append(text)
    return b"".join(masked)


def literal_pattern(text: str) -> str:
    """The fnmatch pattern that matches only this text."""
    return re.sub(r"[*?[]", r"[\g<0>]", text)


def unescape(text: bytes) -> bytes:
    r"""Read `\n`, `\t`, `\xHH`, `\0NNN` and their kin. An unknown escape stays as it is."""

    def meaning(match: re.Match[bytes]) -> bytes:
        code = match[1]
        if code.startswith(b"0"):
            return bytes([int(code, 8) & 0xFF])
        if len(code) == 3:
            return bytes([int(code[1:], 16)])
        return bytes([_LETTER_ESCAPES[code[0]]]) if code[0] in _LETTER_ESCAPES else match[0]

    return _ESCAPE.sub(meaning, text)


def quote(name: bytes) -> str:
    """The shortest plain way to type this name."""
    text = decode(name)
    if not text.isprintable():
        return "$'" + "".join(map(_escape, text)) + "'"
    if text and not re.search(r"""^[-~#]|[ '"\\*?>;&|<$`{[]""", text):
        return text
    if "'" not in text:
        return f"'{text}'"
    return '"' + re.sub(r'["\\]', r"\\\g<0>", text) + '"'


def _escape(character: str) -> str:
    if character.isprintable() and character not in "'\\":
        return character
    return "".join(f"\\x{byte:02x}" for byte in encode(character))
