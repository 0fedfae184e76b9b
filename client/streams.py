"""Reads and writes that take more than one request.

Each keeps a few requests in flight, so the link stays busy and memory stays bounded. None mixes two
versions of a file: a reader holds a pin, a writer in place holds a pin, and a whole file is built
unnamed and then swapped in.

Nothing here needs an event loop, so it serves the blocking client too.
"""

import asyncio
import contextlib
import errno
from collections import deque
from collections.abc import AsyncGenerator, AsyncIterator, Iterator
from contextlib import aclosing
from typing import Any, NamedTuple

from protocol import fs
from protocol.calls import Reply, Sender
from protocol.errors import error_message, printable
from protocol.framing import MAX_DATA_BYTES
from protocol.holes import OpenUnnamed
from protocol.schema import Request

CHUNK_BYTES = 1 << 20
CHUNKS_IN_FLIGHT = 4
TRIES = 3
"""How often a result that is gathered in memory is begun again, when another client changes it."""

_STAT_FIELDS = len(fs.Stat._fields)

Buffer = bytes | bytearray | memoryview


class Hole(NamedTuple):
    """Zeros that take no space."""

    size: int


Piece = bytes | Hole
Pieces = AsyncGenerator[Piece, None]
"""A file's contents, in order."""


class Pinned(NamedTuple):
    handle: int
    stat: fs.Stat
    """As the file was when it was pinned."""


def size_of(piece: Piece) -> int:
    return piece.size if isinstance(piece, Hole) else len(piece)


def is_sparse(stat: fs.Stat) -> bool:
    """If it is not, a copy that fills in any holes takes no more space than the file does."""
    return stat.used_bytes < stat.size


def to_stat(fields: tuple[Any, ...]) -> fs.Stat:
    """A later server may append fields, which this version leaves off."""
    return fs.Stat._make(fields[:_STAT_FIELDS])


def send_and_forget(link: Sender, request: Request) -> None:
    link.send(request).cancel()


# Handles


async def acquire(link: Sender, request: fs.Open | fs.Pin | fs.Stage | OpenUnnamed) -> Any:
    """Send a request for a handle. If the caller is interrupted, the handle is not leaked."""

    def close_unwanted(reply: Reply) -> None:
        if reply.exception() is None:
            result = reply.result()
            send_and_forget(link, fs.Close(result if isinstance(result, int) else result[0]))

    reply = link.send(request)
    try:
        return await (asyncio.shield(reply) if asyncio.isfuture(reply) else reply)
    except BaseException:
        reply.add_done_callback(close_unwanted)
        raise


@contextlib.asynccontextmanager
async def pinned(link: Sender, request: fs.Pin) -> AsyncIterator[Pinned]:
    """A pin, closed on the way out."""
    handle, fields, *_ = await acquire(link, request)
    try:
        yield Pinned(handle, to_stat(fields))
    finally:
        send_and_forget(link, fs.Close(handle))


@contextlib.contextmanager
def naming(path: bytes) -> Iterator[None]:
    """The server names no path in the error of a request that went by a handle."""
    try:
        yield
    except OSError as error:
        if not (path and error.errno):  # With no errno it is a signal handler's, and not ours.
            raise
        raise OSError(error.errno, f"{printable(path)}: {error_message(error)}") from None


# Reading


async def read(link: Sender, path: bytes, at: fs.At, offset: int, size: int | None) -> bytes:
    """`size` bytes from `offset`, or all up to the end, from one version of the file."""
    beyond_one = size is None or size > MAX_DATA_BYTES
    first = MAX_DATA_BYTES if size is None else min(size, MAX_DATA_BYTES)
    try:
        data: bytes = await link.send(fs.Read(path, at, offset, first, beyond_one))
        return data
    except OSError as error:
        if error.errno != errno.EFBIG:
            raise
    tries_left = TRIES
    while True:
        async with pinned(link, fs.Pin(path, at, offset=offset, size=size)) as pin:
            try:
                with naming(path):
                    return b"".join([c async for c in read_chunks(link, pin.handle, offset, size)])
            except OSError as error:
                tries_left -= 1
                if error.errno != errno.EBUSY or not tries_left:
                    raise


async def read_chunks(
    link: Sender, handle: int, offset: int = 0, size: int | None = None
) -> AsyncGenerator[bytes, None]:
    """The bytes from `offset`, for `size` or to the end of the file. `handle` is a pin's."""
    end = fs.MAX_FILE_BYTES if size is None else min(offset + size, fs.MAX_FILE_BYTES)
    ahead: deque[Reply] = deque()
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


async def read_pieces(link: Sender, pin: Pinned) -> Pieces:
    """A whole file, with its holes as holes."""
    done, looked_to, size = 0, 0, pin.stat.size
    while looked_to < size:
        extents, end = [(0, size)], size
        if is_sparse(pin.stat):
            extents, end, *_ = await link.send(fs.Extents(b"", pin.handle, looked_to))
        for start, stop in extents:
            if start > done:
                yield Hole(start - done)
            async with aclosing(read_chunks(link, pin.handle, start, stop - start)) as chunks:
                async for chunk in chunks:
                    yield chunk
            done = stop
        looked_to = end
    if done < size:
        yield Hole(size - done)


# Writing


class Writer:
    """Consecutive writes through a handle. A failure shows at a later `write`, or at `finish`."""

    def __init__(self, link: Sender, handle: int, offset: int = 0) -> None:
        self._link, self._handle, self._offset = link, handle, offset
        self._ahead: deque[tuple[Reply, int]] = deque()
        self._file_size = 0
        self.written_bytes = 0
        """What the server has confirmed."""

    async def write(self, data: Buffer | Hole) -> None:
        if isinstance(data, Hole):
            self._offset += data.size
            return
        for chunk in _chunks_of(data):
            if len(self._ahead) >= CHUNKS_IN_FLIGHT:
                await self._take_oldest()
            reply = self._link.send(fs.Write(b"", self._handle, self._offset, chunk))
            self._ahead.append((reply, len(chunk)))
            self._offset += len(chunk)

    async def finish(self) -> int:
        """Wait for every write, and return the file's size."""
        while self._ahead:
            await self._take_oldest()
        if self._file_size < self._offset:  # It ends in a hole.
            await self._link.send(fs.Setattr(b"", self._handle, size=self._offset))
            self._file_size = self._offset
        return self._file_size

    async def _take_oldest(self) -> None:
        reply, size_bytes = self._ahead.popleft()
        self._file_size = await reply
        self.written_bytes += size_bytes

    def __enter__(self) -> "Writer":
        return self

    def __exit__(self, *_: object) -> None:
        for reply, _size in self._ahead:
            reply.cancel()


def _chunks_of(data: Buffer) -> Iterator[bytes]:
    if isinstance(data, bytes) and 0 < len(data) <= CHUNK_BYTES:
        yield data
        return
    view = memoryview(data)
    view = view.cast("B") if view.c_contiguous and view.nbytes else memoryview(view.tobytes())
    for start in range(0, len(view), CHUNK_BYTES):
        yield bytes(view[start : start + CHUNK_BYTES])


async def write(link: Sender, path: bytes, at: fs.At, offset: int | None, data: Buffer) -> int:
    """Overwrite at `offset`, or append if it is None. Returns the file's size.

    A failure part of the way leaves the first bytes written, and its error says how many.
    """
    total = memoryview(data).nbytes
    if total <= MAX_DATA_BYTES:
        size: int = await link.send(fs.Write(path, at, offset, bytes(data)))
        return size
    request = fs.Pin(path, at, fs.OpenFlag.WRITE.value, offset, None if offset is None else total)
    async with pinned(link, request) as pin:
        start = pin.stat.size if offset is None else offset
        with naming(path), Writer(link, pin.handle, start) as writer:
            try:
                await writer.write(data)
                return await writer.finish()
            except OSError as error:
                if not error.errno:
                    raise
                least = "at least " if isinstance(error, ConnectionError) else ""
                done = f"{least}the first {writer.written_bytes} of {total} bytes were written"
                raise OSError(error.errno, f"{error_message(error)} ({done})") from None


async def write_file(
    link: Sender, request: fs.Replace | fs.WriteNew, contents: Buffer | Pieces
) -> None:
    """Send `request` with these contents as its data. It takes effect whole, or not at all."""
    if isinstance(contents, AsyncGenerator):
        async with aclosing(contents):
            await _write_pieces(link, request, contents)
    elif memoryview(contents).nbytes <= MAX_DATA_BYTES:
        await link.send(request._replace(data=bytes(contents)))
    else:
        async with replacing(link, request) as writer:
            await writer.write(contents)


async def _write_pieces(link: Sender, request: fs.Replace | fs.WriteNew, pieces: Pieces) -> None:
    """What fits in one request goes in one. Half-built files cannot take turns for space."""
    first: list[bytes] = []
    bytes_left = MAX_DATA_BYTES
    async for piece in pieces:
        if isinstance(piece, Hole) or len(piece) > bytes_left:
            break
        first.append(piece)
        bytes_left -= len(piece)
    else:
        await link.send(request._replace(data=b"".join(first)))
        return
    async with replacing(link, request) as writer:
        for early in (*first, piece):
            await writer.write(early)
        first.clear()
        async for piece in pieces:
            await writer.write(piece)


@contextlib.asynccontextmanager
async def replacing(link: Sender, request: fs.Replace | fs.WriteNew) -> AsyncIterator[Writer]:
    """Fill an unnamed file, then send `request` with it as the data. An error discards it."""
    handle = await acquire(link, fs.Stage(request.path, request.at))
    try:
        with Writer(link, handle) as writer:
            yield writer
            await writer.finish()
        await link.send(request._replace(data=handle))
    except BaseException:
        send_and_forget(link, fs.Close(handle))
        raise
