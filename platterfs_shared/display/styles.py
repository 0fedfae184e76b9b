"""Colour, tables and units for the views, which the shell and the offline tool both print.

Text is measured before it is coloured, and is made printable first, so it fits the line and can
never act on the terminal.
"""

import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from protocol.errors import printable

WIDTH = 79

_UNITS = ("B", "KiB", "MiB", "GiB", "TiB")
_STYLES = {
    "strong": "1",
    "faint": "2",
    "good": "32",
    "bad": "1;31",
    "marked": "1;97;41",
    "superblock": "91",
    "guard": "91",
    "marker": "90",
    "log": "90",
    "table": "35",
    "bitmap": "35",
    "inodes": "33",
    "directory": "32",
    "map": "95",
    "slices": "36",
    "data": "34",
    "kept": "96",
    "copy": "93",
    "snapshot_root": "92",
    "snapshot_index": "92",
    "quota": "94",
    "free": "2",
    "unknown": "2",
}

Cell = str | int | tuple[str, str]
"""Text, a number, or text and its style."""


class Styler(NamedTuple):
    colour: bool

    def __call__(self, text: str, style: str) -> str:
        """The style is a kind of block, or strong, faint, good, bad or marked."""
        code = _STYLES.get(style)
        return f"\x1b[{code}m{text}\x1b[0m" if self.colour and code and text else text

    def lines(self, text: str, style: str = "", indent: str = "") -> list[str]:
        """All of the text, broken at spaces where it has them."""
        lines: list[str] = []
        rest = printable(text)
        while rest:
            margin = indent if lines else ""
            line = _fitting(rest, WIDTH - len(margin))
            if line != rest and " " in line[len(line) // 2 :]:
                line = line[: line.rindex(" ") + 1]
            lines.append(margin + self(line.rstrip(" "), style))
            rest = rest[len(line) :]
        return lines

    def table(self, titles: Sequence[str], rows: Sequence[Sequence[Cell]]) -> list[str]:
        """A title that starts with > is of a column that is set to the right."""
        right = [title.startswith(">") for title in titles]
        cells = [[(title.lstrip(">"), "faint") for title in titles]] if any(titles) else []
        cells += [[_styled(cell) for cell in row] for row in rows]
        widths = [max(columns(text) for text, _ in column) for column in zip(*cells, strict=True)]
        while sum(widths) + 2 * (len(widths) - 1) > WIDTH:
            widths[widths.index(max(widths))] -= 1
        lines = []
        for row in cells:
            parts = []
            for (text, style), width, to_right in zip(row, widths, right, strict=True):
                text = clip(text, width)
                gap = " " * (width - columns(text))
                parts.append(gap + self(text, style) if to_right else self(text, style) + gap)
            lines.append("  ".join(parts).rstrip())
        return lines


def _styled(cell: Cell) -> tuple[str, str]:
    text, style = cell if isinstance(cell, tuple) else (str(cell), "")
    return printable(text), style


def columns(text: str) -> int:
    if text.isascii():
        return len(text)
    return sum(1 + (unicodedata.east_asian_width(char) in "WF") for char in text)


def _fitting(text: str, width: int) -> str:
    part = text[:width]
    while columns(part) > width:
        part = part[:-1]
    return part


def clip(text: str, width: int) -> str:
    """The end is kept, since that is where a path has its name."""
    return text if columns(text) <= width else "…" + _fitting(text[::-1], width - 1)[::-1]


def count(number: int, noun: str, plural: str = "") -> str:
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def span(first: int, length: int) -> str:
    return f"{first}-{first + length - 1}" if length > 1 else str(first)


def size(size_bytes: float) -> str:
    power = min(max(int(size_bytes).bit_length() - 1, 0) // 10, len(_UNITS) - 1)
    amount = size_bytes / 1024**power
    return f"{amount:.{int(power > 0 and amount < 100)}f}".removesuffix(".0") + f" {_UNITS[power]}"
