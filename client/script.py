"""Turn the bytes of a script into numbered lines, as they arrive.

UTF-8 with or without a byte-order mark, UTF-16 with one, LF, CRLF, CR and a missing last line end
all give the same lines. Nothing is guessed: a line that cannot be read comes out with a `problem`
and no text. A line is given out as soon as its end is seen, so a program may wait for each answer.
"""

import codecs
import os
import re
from collections.abc import Iterator
from typing import NamedTuple

from platterfs_shared.host import wait_readable

MAX_LINE_CHARACTERS = 16 << 20
_READ_BYTES = 256 << 10

_BYTE_ORDER_MARK = "\ufeff"
_MARKS = (codecs.BOM_UTF8, codecs.BOM_UTF32_LE, codecs.BOM_UTF16_BE)
_STRAY = re.compile("[\ud800-\udfff]")
_WAY_OUT = "save the script as UTF-8, or convert it with iconv"


class Line(NamedTuple):
    number: int
    text: str
    """Without its line end. Blank lines and comments are lines too."""
    problem: str | None = None
    """Why the line is refused, with its number and the way out."""
    readable: str = ""
    """What stands before a byte that could not be read. If that is in a comment, all is well."""


def is_blank(text: str) -> bool:
    """Whether a line holds no command: nothing but spaces, or a comment."""
    return text.lstrip()[:1] in ("", "#")


def name_lines(numbers: list[int], noun: str = "line") -> str:
    """As in "line 3" or "lines 3, 4, 10-250"."""
    runs: list[list[int]] = []
    for number in sorted(numbers):
        if runs and runs[-1][-1] == number - 1:
            runs[-1].append(number)
        else:
            runs.append([number])
    parts = [f"{run[0]}-{run[-1]}" if len(run) > 9 else ", ".join(map(str, run)) for run in runs]
    return f"{noun}{'s' if len(numbers) > 1 else ''} {', '.join(parts)}"


class ScriptDecoder:
    """Takes bytes and gives lines. No I/O happens here."""

    def __init__(self) -> None:
        self.ended = False
        self._opening = b""
        self._encoding = ""
        self._decoder: codecs.IncrementalDecoder | None = None
        self._number = 0
        self._unfinished: list[str] = []
        self._unfinished_length = 0
        self._after_cr = False

    def feed(self, data: bytes) -> list[Line]:
        """The lines that `data` completes. Empty `data` is the end of the script."""
        if self.ended:
            return []
        self.ended = not data
        if self._decoder is None:
            data = self._opening = self._opening + data
            if not self.ended and _could_become_a_mark(data):
                return []
            if not self._choose_encoding(data):
                self.ended = True
                problem = f"line 1 is not UTF-8, or UTF-16 with a byte-order mark: {_WAY_OUT}"
                return [Line(1, "", problem)]
        assert self._decoder is not None
        try:
            text = self._decoder.decode(data, self.ended)
        except UnicodeDecodeError:  # UTF-16 that stops in the middle of a character.
            text = "\ud800"
        return self._split(text)

    def _choose_encoding(self, opening: bytes) -> bool:
        if opening.startswith(codecs.BOM_UTF32_LE) or b"\0" in opening[:2]:
            return False
        wide = opening.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        self._encoding, errors = (
            ("UTF-16", "surrogatepass") if wide else ("UTF-8", "surrogateescape")
        )
        self._decoder = codecs.getincrementaldecoder(self._encoding)(errors)
        return True

    def _split(self, text: str) -> list[Line]:
        if text:
            follows_cr, self._after_cr = self._after_cr, text.endswith("\r")
            text = text.removeprefix("\n") if follows_cr else text
        *whole, rest = text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
        if self.ended and (rest or (self._unfinished_length and not whole)):
            whole, rest = [*whole, rest], ""
        if whole:
            whole[0] = "".join([*self._unfinished, whole[0]])
            self._unfinished, self._unfinished_length = [], 0
        if self._unfinished_length <= MAX_LINE_CHARACTERS:  # Beyond that it is refused anyway.
            self._unfinished.append(rest)
            self._unfinished_length += len(rest)
        first, self._number = self._number + 1, self._number + len(whole)
        return [self._check(number, line) for number, line in enumerate(whole, first)]

    def _check(self, number: int, text: str) -> Line:
        if len(text) > MAX_LINE_CHARACTERS:
            limit = f"{MAX_LINE_CHARACTERS >> 20} Mi characters"
            return Line(number, "", f"line {number} is longer than {limit}: copy it in with put")
        if text.isascii():
            return Line(number, text)
        if stray := _STRAY.search(text):
            problem = f"line {number} is not valid {self._encoding}: {_WAY_OUT}"
            return Line(number, "", problem, text[: stray.start()].lstrip(_BYTE_ORDER_MARK))
        # Scripts that were joined with cat have marks in the middle too.
        return Line(number, text.lstrip(_BYTE_ORDER_MARK))


def _could_become_a_mark(opening: bytes) -> bool:
    return len(opening) < 2 or any(
        len(opening) < len(mark) and mark.startswith(opening) for mark in _MARKS
    )


class ScriptReader:
    """The lines of a file or pipe. Iterating blocks until each has arrived."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor
        self._decoder = ScriptDecoder()

    @property
    def ended(self) -> bool:
        return self._decoder.ended

    def is_ready(self) -> bool:
        """Whether `read` would return without waiting."""
        return bool(wait_readable([self._descriptor], 0))

    def read(self) -> list[Line]:
        """Wait for more bytes, and return the lines that they complete, which may be none."""
        wait_readable([self._descriptor])  # The descriptor may be non-blocking.
        return self._decoder.feed(os.read(self._descriptor, _READ_BYTES))

    def __iter__(self) -> Iterator[Line]:
        while not self.ended:
            yield from self.read()
