"""Contents: search files, and count what is in them."""

import errno
import re
from collections.abc import AsyncGenerator
from contextlib import aclosing
from stat import S_ISREG
from typing import NamedTuple

from client.api import decode
from client.failures import Failures
from client.shell.engine.answers import for_terminal, harmless
from client.shell.engine.interruption import interruptible
from client.shell.engine.session import Shell
from client.shell.engine.steps import Rows, Step
from client.shell.language.declaration import command
from client.shell.language.expressions import compile_expression
from client.shell.language.parser import Options
from client.shell.language.refusals import refuse
from client.shell.trees import remote
from client.shell.trees.walk import walk_all
from client.streams import Hole, Pieces

MAX_LINE_BYTES = 16 << 20

_COUNTS = {"-l": "lines", "-w": "words", "-c": "bytes"}


class _Match(NamedTuple):
    path: bytes
    number: int
    text: str | None
    """None in a binary file, which has one match at most."""


@command(
    "grep [-r] [-R] [-i] [-n] [-v] [-l] [-E] [-F] PATTERN [PATH...]",
    usage="grep [-rinvlEF] PATTERN PATH...",
    read_only=True,
    hints={"EISDIR": "grep -r searches it"},
)
def grep(shell: Shell, options: Options, pattern: bytes, paths: list[bytes]) -> Step:
    """Show the lines that match a regular expression.

    -r searches whole directories, -i ignores case, and -n numbers the lines. -v shows the other
    lines, and -l only the files' names. PATTERN is read as grep reads it: basic, extended with -E,
    or plain text with -F. Finding nothing is no failure.
    """
    trees = "-r" in options or "-R" in options
    if not (paths or trees):
        refuse("name a file to search; usage: grep [-rinvlEF] PATTERN PATH...")
    expression = compile_expression(
        decode(pattern), extended="-E" in options, fixed="-F" in options, any_case="-i" in options
    )

    async def matches() -> AsyncGenerator[_Match, None]:
        with Failures() as failures:
            async with aclosing(_files(shell, paths, trees, failures)) as files:
                async for path, node in files:
                    pieces = remote.read_with_holes(shell.link, path, node)
                    try:
                        async with aclosing(_search(path, pieces, expression, options)) as found:
                            async for match in found:
                                yield match
                    except OSError as error:
                        failures.add(error)

    if "-l" in options:
        return Rows(matches(), lambda match: harmless(match.path), lambda match: decode(match.path))
    to_terminal = shell.to_terminal

    def line(match: _Match) -> str:
        if match.text is None:
            return f"Binary file {harmless(match.path)} matches"
        named = len(paths) > 1 or match.path not in paths
        prefix = f"{harmless(match.path)}:" * named + f"{match.number}:" * ("-n" in options)
        return prefix + (for_terminal(match.text) if to_terminal else match.text)

    return Rows(
        matches(),
        line,
        lambda one: {"path": decode(one.path), "line": one.number, "text": one.text},
    )


async def _files(
    shell: Shell, paths: list[bytes], trees: bool, failures: Failures
) -> AsyncGenerator[tuple[bytes, bytes | None], None]:
    if not trees:
        for path in paths:
            yield path, None
        return
    async with aclosing(walk_all(shell.link, paths or [b"."], failures, follow=True)) as visits:
        async for visit in visits:
            if S_ISREG(visit.stat.mode):
                yield visit.path if paths else visit.path.removeprefix(b"./"), visit.stat.node


async def _search(
    path: bytes, pieces: Pieces, expression: re.Pattern[str], options: Options
) -> AsyncGenerator[_Match, None]:
    number, is_binary, wanted = 0, False, "-v" not in options
    async with aclosing(_whole_lines(path, pieces)) as blocks:
        async for block in blocks:
            is_binary = is_binary or 0 in block
            lines = decode(block).split("\n")
            async with interruptible():  # Some expressions take years to fail on one line.
                found = [bool(expression.search(text)) for text in lines]
            for text, is_found in zip(lines, found, strict=True):
                number += 1
                if is_found == wanted:
                    yield _Match(path, number, None if is_binary else text)
                    if is_binary or "-l" in options:
                        return


async def _whole_lines(path: bytes, pieces: Pieces) -> AsyncGenerator[bytes, None]:
    """Some lines at a time, without the last one's end. A hole stands as one NUL."""
    rest = b""
    async with aclosing(pieces):
        async for piece in pieces:
            rest += b"\0" if isinstance(piece, Hole) else piece
            lines, end, rest = rest.rpartition(b"\n")
            if not end and len(rest) > MAX_LINE_BYTES:
                lines, end, rest = rest.rpartition(b"\0")  # As grep divides a binary file.
                if not end:
                    raise OSError(errno.EFBIG, f"a line is over {MAX_LINE_BYTES >> 20} MiB", path)
                lines += end
            if end:
                yield lines
    if rest:
        yield rest


@command("wc [-l] [-w] [-c] NAME...", read_only=True)
def wc(shell: Shell, options: Options, names: list[bytes]) -> Step:
    """Count a file's lines, words and bytes, or only those that -l, -w and -c choose."""
    chosen = [title for flag, title in _COUNTS.items() if flag in options or not options]

    async def rows() -> AsyncGenerator[tuple[bytes | None, dict[str, int]], None]:
        total = dict.fromkeys(_COUNTS.values(), 0)
        with Failures() as failures:
            for name in names:
                try:
                    counts = await _count(remote.read_with_holes(shell.link, name))
                except OSError as error:
                    failures.add(error)
                    continue
                total = {title: total[title] + counts[title] for title in total}
                yield name, counts
            if len(names) > 1 and not shell.json:
                yield None, total

    def line(row: tuple[bytes | None, dict[str, int]]) -> str:
        width = 7 if len(chosen) > 1 or len(names) > 1 else 1
        return " ".join(
            [*(f"{row[1][title]:{width}}" for title in chosen), harmless(row[0] or "total")]
        )

    return Rows(rows(), line, lambda row: {"path": decode(row[0]), **row[1]})


async def _count(pieces: Pieces) -> dict[str, int]:
    lines = words = size = 0
    in_word = False
    async with aclosing(pieces):
        async for piece in pieces:
            size += piece.size if isinstance(piece, Hole) else len(piece)
            data = b"\0" if isinstance(piece, Hole) else piece
            lines += data.count(b"\n")
            words += len(data.split()) - (in_word and not data[:1].isspace())
            in_word = not data[-1:].isspace()
    return {"lines": lines, "words": words, "bytes": size}
