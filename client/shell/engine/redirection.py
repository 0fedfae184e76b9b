"""`> NAME` and `>> NAME`: send a command's answer to a file. `w` replaces a file in the same way.

The file is not touched until the command has succeeded, so `cat a b > b` reads the old `b`.
"""

import contextlib
from collections.abc import AsyncGenerator
from contextlib import aclosing

from client import streams
from client.api import encode
from client.shell.engine.answers import whole_lines
from client.shell.engine.steps import Ahead, Answer, Content, Rows, Shown, Step
from client.shell.language.parser import Redirection
from protocol import fs
from protocol.framing import MAX_DATA_BYTES
from protocol.link import Link

NEW_FILE_MODE = 0o644

_Chunks = AsyncGenerator[bytes, None]


def write_answer(link: Link, answer: Answer, to: Redirection) -> Step:
    """A file's bytes go as they are, with no line end added."""
    if isinstance(answer, Content):
        data = answer.data
    elif isinstance(answer, Rows):
        data = _lines(answer)
    else:
        data = whole_lines(answer.text) if isinstance(answer, Shown) else b""
    if not to.appends:
        return replace(link, to.name, data, NEW_FILE_MODE)
    if not isinstance(data, bytes):
        return _gather_and_append(link, to.name, data)
    if len(data) > MAX_DATA_BYTES:
        return _append(link, to.name, data)
    request = fs.Write(to.name, None, None, data)
    return Ahead(
        request,
        size_bytes=len(data),
        instead_on=("ENOENT",),
        instead=lambda: _create(link, to.name, data),
    )


def replace(link: Link, name: bytes, data: bytes | _Chunks, create_mode: int | None) -> Step:
    """Replace a file's contents. With no `create_mode`, the file must exist already."""
    if isinstance(data, bytes) and len(data) <= MAX_DATA_BYTES:
        return Ahead(fs.Replace(name, None, data, create_mode), size_bytes=len(data))
    return streams.write_file(link, fs.Replace(name, None, b"", create_mode), data)


async def _lines(answer: Rows) -> _Chunks:
    lines = bytearray()
    async with aclosing(answer.rows) as rows:
        async for row in rows:
            lines += encode(answer.line(row) + "\n")
            if len(lines) >= streams.CHUNK_BYTES:
                yield bytes(lines)
                lines.clear()
    yield bytes(lines)


async def _gather_and_append(link: Link, name: bytes, chunks: _Chunks) -> None:
    """A long answer waits in a temporary file on the host."""
    import mmap
    import tempfile

    with tempfile.SpooledTemporaryFile(MAX_DATA_BYTES) as spool:
        async with aclosing(chunks):
            async for chunk in chunks:
                spool.write(chunk)
        size = spool.tell()
        spool.seek(0)
        if size <= MAX_DATA_BYTES:
            await _append(link, name, spool.read())
        else:
            mapped = mmap.mmap(spool.fileno(), size, access=mmap.ACCESS_READ)
            await _append(link, name, memoryview(mapped))


async def _append(link: Link, name: bytes, data: streams.Buffer) -> None:
    try:
        await streams.write(link, name, None, None, data)
    except FileNotFoundError:
        await _create(link, name, data)


async def _create(link: Link, name: bytes, data: streams.Buffer) -> None:
    with contextlib.suppress(FileExistsError):
        await streams.write_file(link, fs.WriteNew(name, None, b"", NEW_FILE_MODE), data)
        return
    await streams.write(link, name, None, None, data)  # Another client has just made it.
