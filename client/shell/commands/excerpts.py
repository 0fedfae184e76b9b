"""Contents: look at part of a file."""

from contextlib import aclosing

from client.shell.engine.session import Shell
from client.shell.engine.steps import Content, Step
from client.shell.language.declaration import command
from client.shell.language.parser import Options
from client.shell.trees import remote
from client.shell.trees.copying import Chunks
from client.streams import read_chunks
from platterfs_shared.display.hexdump import hexdump
from protocol import fs

DEFAULT_LINES = 10
_TAIL_STEP_BYTES = 256 << 10
_TWO_ROWS_BYTES = 32


@command("head [-n COUNT] [-c SIZE] NAME", read_only=True)
def head(shell: Shell, options: Options, name: bytes) -> Step:
    """Show a file's first 10 lines, or COUNT lines, or SIZE bytes."""

    async def first_lines(left: int) -> Chunks:
        async with aclosing(remote.read_file(shell.link, name)) as chunks:
            async for chunk in chunks:
                *lines, rest = chunk.split(b"\n", left)
                left -= len(lines)
                if not left:
                    yield chunk[: len(chunk) - len(rest)]
                    return
                yield chunk

    if "-c" in options:
        return Content(remote.read_file(shell.link, name, size=options["-c"]))
    return Content(first_lines(options.get("-n", DEFAULT_LINES)))


@command("tail [-n COUNT] [-c SIZE] NAME", read_only=True)
def tail(shell: Shell, options: Options, name: bytes) -> Step:
    """Show a file's last 10 lines, or COUNT lines, or SIZE bytes."""

    async def last_part() -> Chunks:
        async with remote.pinned_file(shell.link, name) as (handle, stat):
            if "-c" in options:
                start = max(stat.size - options["-c"], 0)
            else:
                count = options.get("-n", DEFAULT_LINES)
                start = await _start_of_last_lines(shell, handle, stat.size, count)
            async with aclosing(
                read_chunks(shell.link, handle, start, stat.size - start)
            ) as chunks:
                async for chunk in chunks:
                    yield chunk

    return Content(last_part())


async def _start_of_last_lines(shell: Shell, handle: int, size: int, left: int) -> int:
    if not left:
        return size
    end = size - 1  # A line end as the very last byte starts no line.
    while end > 0:
        start = max(end - _TAIL_STEP_BYTES, 0)
        data = await shell.link.send(fs.Read(b"", handle, start, end - start))
        before, *lines = data.rsplit(b"\n", left)
        left -= len(lines)
        if not left:
            return start + len(before) + 1
        end = start
    return 0


@command("hexdump NAME", read_only=True)
def hexdump_file(shell: Shell, name: bytes) -> Step:
    """Show a file's bytes as hexdump -C does."""

    async def dump() -> Chunks:
        # Each chunk is dumped behind the last two rows, so that a run of equal rows carries over.
        offset, overlap, last_line = 0, b"", ""
        async with aclosing(remote.read_file(shell.link, name)) as chunks:
            async for chunk in chunks:
                *rows, last_line = hexdump(overlap + chunk, offset - len(overlap)).splitlines(True)
                yield "".join(rows[2:] if overlap else rows).encode()
                offset, overlap = offset + len(chunk), chunk[-_TWO_ROWS_BYTES:]
        yield last_line.encode()

    return Content(dump(), exact=True)
