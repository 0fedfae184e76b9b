"""Find the lines that bash would take for part of an earlier one.

When `if test -d old; then` is refused, the `rm -r old` below it must not run on its own.
"""

import re
from collections.abc import Iterable
from itertools import chain

from client.api import decode
from client.shell.language.declaration import find_command
from client.shell.language.words import mask_quoted, scan

_OPENERS = (b"if", b"for", b"while", b"until", b"case", b"select")
_CLOSERS = (b"fi", b"done", b"esac", b"}", b")")
_BEFORE_A_COMMAND = re.compile(rb"[;&|]|(?<!\S)(?:then|else|do|\{)(?!\S)")
_OPENING_BRACKET = re.compile(rb"(?<![^\s)])\{(?!\S)|\($")
_JOINS_THE_NEXT = (b"\\", b"&&", b"|")
_HERE_DOCUMENT = re.compile(rb"(?<!<)<<-? ?\\?([^ ;&|<]+)")


def count_continuation(line: str, following: Iterable[str]) -> int | None:
    """How many lines belong to it: a here-document, a block's body, or what its end joins to it.

    None if `following` does not hold their end.
    """
    marker, depth, is_joined = None, 0, False
    for count, text in enumerate(chain([line], following)):
        if marker is None:
            plain, bare = _words_of(text)
            if found := _HERE_DOCUMENT.search(bare):
                marker = decode(plain[found.start(1) : found.end(1)])
            depth += _nesting(bare)
            if text.strip():
                is_joined = bare.endswith(_JOINS_THE_NEXT) or (is_joined and not bare)
        elif text.strip() == marker:
            marker = None
        if marker is None and depth <= 0 and not is_joined:
            return count
    return None


def _words_of(line: str) -> tuple[bytes, bytes]:
    """The line without quotes or comment, and the same with a NUL for each byte that was quoted."""
    name, *_ = line.split(None, 1) or [""]
    command = find_command(name)
    if command and command.takes_rest:
        line = name  # The data of `w` and `i` is never read as bash.
    tokens = list(scan(line))
    plain = [token.word for token in tokens]
    bare = [token.word if token.word.redirects else mask_quoted(line, token) for token in tokens]
    return b" ".join(plain), b" ".join(bare)


def _nesting(bare: bytes) -> int:
    """The blocks that a line opens, less those that it closes."""
    starts = [part.split()[0] for part in _BEFORE_A_COMMAND.split(bare) if part.strip()]
    opened = sum(word in _OPENERS for word in starts) + len(_OPENING_BRACKET.findall(bare))
    return opened - sum(word in _CLOSERS for word in starts)
