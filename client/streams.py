"""Work that takes more than one request: long reads, long writes and listings.

Each keeps a few requests in flight, so the link stays busy and memory stays bounded.
"""

import asyncio
import contextlib
from collections import deque
from collections.abc import AsyncGenerator, AsyncIterator, Iterator
from typing import Any, NamedTuple

from protocol import fs
from protocol.link import Link
from protocol.schema import Request

CHUNK_BYTES = 1 << 20
CHUNKS_IN_FLIGHT = 4

_STAT_FIELDS = len(fs.Stat._fields)

Buffer = bytes | bytearray | memoryview


class Listed(NamedTuple):
    """A directory entry as the server sends it."""

    name: bytes
    inode: int
    kind: int
    stat: fs.Stat | None


def to_stat(fields: tuple[Any, ...]) -> fs.Stat:
    """A later server may append fields, which this version leaves off."""
    return fs.Stat._make(fields[:_STAT_FIELDS])


async def acquire(link: Link, request: fs.Open | fs.Stage) -> Any:
    """Send a request for a handle. If the caller is cancelled, the handle is not leaked."""

    def close_unwanted(reply: asyncio.Future[Any]) -> None:
        if reply.exception() is None:
            result = reply.result()
            send_and_forget(link, fs.Close(result if isinstance(result, int) else result[0]))

    reply = link.send(request)
    try:
        return await asyncio.shield(reply)
    except asyncio.CancelledError:
        reply.add_done_callback(close_unwanted)
        raise


def send_and_forget(link: Link, request: Request) -> None:
    link.send(request).cancel()


@contextlib.asynccontextmanager
async def opened(
    link: Link, path: bytes, at: fs.At = None, flags: fs.OpenFlag = fs.OpenFlag.READ
) -> AsyncIterator[int]:
    """A handle, closed on the way out."""
    handle, *_ = await acquire(link, fs.Open(path, at, int(flags)))
    try:
        yield handle
    finally:
        send_and_forget(link, fs.Close(handle))


async def read_chunks(
    link: Link, handle: int, offset: int = 0, size: int | None = None
) -> AsyncGenerator[bytes, None]:
    """The bytes from `offset`, for `size` or to the end of the file."""
    end = fs.MAX_FILE_BYTES if size is None else min(offset + size, fs.MAX_FILE_BYTES)
    ahead: deque[asyncio.Future[bytes]] = deque()
    try:
        while ahead or offset < end:
            while offset < end and len(ahead) < CHUNKS_IN_FLIGHT:
                step = min(CHUNK_BYTES, end - offset)
                ahead.append(link.send(fs.Read(b"", handle, offset, step)))
                offset += step
            chunk = await ahead.popleft()
            if chunk:
                yield chunk
            if len(chunk) < CHUNK_BYTES:
                return
    finally:
        for reply in ahead:
            reply.cancel()


class Writer:
    """Consecutive writes to one file. A failure shows at a later `write`, or at `finish`."""

    def __init__(self, link: Link, path: bytes, at: fs.At, offset: int | None) -> None:
        """An `offset` of None appends."""
        self._link, self._path, self._at, self._offset = link, path, at, offset
        self._ahead: deque[asyncio.Future[int]] = deque()
        self._file_size = 0

    async def write(self, data: Buffer) -> None:
        for chunk in _chunks_of(data):
            if len(self._ahead) >= CHUNKS_IN_FLIGHT:
                self._file_size = await self._ahead.popleft()
            self._ahead.append(self._link.send(fs.Write(self._path, self._at, self._offset, chunk)))
            if self._offset is not None:
                self._offset += len(chunk)

    async def finish(self) -> int:
        """Wait for every write, and return the file's size."""
        while self._ahead:
            self._file_size = await self._ahead.popleft()
        return self._file_size

    def __enter__(self) -> "Writer":
        return self

    def __exit__(self, *_: object) -> None:
        for reply in self._ahead:
            reply.cancel()


def _chunks_of(data: Buffer) -> Iterator[bytes]:
    if isinstance(data, bytes) and len(data) <= CHUNK_BYTES:
        yield data
        return
    view = memoryview(data).cast("B")
    for start in range(0, len(view) or 1, CHUNK_BYTES):
        yield bytes(view[start : start + CHUNK_BYTES])


@contextlib.asynccontextmanager
async def replacing(link: Link, replace: fs.Replace) -> AsyncIterator[Writer]:
    """Fill an unnamed file, then send `replace` with it as the data. An error discards it."""
    handle = await acquire(link, fs.Stage(replace.path, replace.at))
    try:
        with Writer(link, b"", handle, 0) as writer:
            yield writer
            await writer.finish()
        await link.send(replace._replace(data=handle))
    except BaseException:
        send_and_forget(link, fs.Close(handle))
        raise


async def list_pages(
    link: Link, path: bytes, at: fs.At = None, *, stat: bool = False, after: bytes = b""
) -> AsyncGenerator[list[Listed], None]:
    """A directory in name order. The next page is fetched while the caller uses this one."""
    ahead = link.send(fs.List(path, at, after, stat=stat))
    try:
        more = True
        while more:
            entries, more, *_ = await ahead
            if more:
                after = entries[-1][0] if entries else after
                ahead = link.send(fs.List(path, at, after, stat=stat))
            yield [
                Listed(name, inode, kind, known and to_stat(known))
                for name, inode, kind, known, *_ in entries
            ]
    finally:
        ahead.cancel()
