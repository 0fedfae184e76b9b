"""The server's side of a copy, as its source and as its target."""

import asyncio
import errno
import posixpath
from collections import deque
from collections.abc import AsyncGenerator
from contextlib import aclosing
from stat import S_IFDIR, S_IMODE, S_ISDIR, S_ISLNK, S_ISREG
from typing import Any, NamedTuple

from client import streams
from client.shell.trees.copying import SMALL_FILE_BYTES, Chunks, Item, mode_to_keep
from client.shell.trees.walk import Visit, find_stat, lookup, walk
from client.shell.trees.window import MAX_BYTES, MAX_REQUESTS, Failures, Window, renamed
from protocol import fs
from protocol.link import Link


async def read_file(
    link: Link, path: bytes, offset: int = 0, size: int | None = None, node: bytes | None = None
) -> Chunks:
    """Given the file's `node`, `path` serves only to name it in an error."""
    try:
        async with (
            streams.opened(link, b"" if node else path, node) as handle,
            aclosing(streams.read_chunks(link, handle, offset, size)) as chunks,
        ):
            async for chunk in chunks:
                yield chunk
    except OSError as error:
        raise renamed(error, path) from None


async def write_file(link: Link, replace: fs.Replace, chunks: Chunks) -> None:
    """All or nothing: until the last chunk is in, the old contents stay."""
    async with aclosing(chunks), streams.replacing(link, replace) as writer:
        async for chunk in chunks:
            await writer.write(chunk)


async def remote_items(
    link: Link, start: bytes, uid: int | None, failures: Failures, *, follow: bool
) -> AsyncGenerator[Item, None]:
    """Small files and links are asked for well ahead of their turn."""
    ahead: deque[tuple[Visit, asyncio.Future[Any] | None, int]] = deque()
    ahead_bytes, walking = 0, True
    try:
        async with aclosing(walk(link, start, failures, follow=follow)) as visits:
            while walking or ahead:
                if walking and len(ahead) < MAX_REQUESTS and ahead_bytes < MAX_BYTES:
                    if visit := await anext(visits, None):
                        ahead.append((visit, *_ask_ahead(link, visit)))
                        ahead_bytes += ahead[-1][2]
                    walking = visit is not None
                    continue
                visit, reply, size_bytes = ahead.popleft()
                ahead_bytes -= size_bytes
                try:
                    yield _item(visit, await _content(link, visit, reply), uid)
                except OSError as error:
                    failures.add(error, visit.path)
    finally:
        for _, reply, _ in ahead:
            if reply is not None:
                reply.cancel()


def _ask_ahead(link: Link, visit: Visit) -> tuple[asyncio.Future[Any] | None, int]:
    stat = visit.stat
    if S_ISLNK(stat.mode):
        return link.send(fs.Readlink(visit.name, visit.at)), stat.size
    if S_ISREG(stat.mode) and stat.size <= SMALL_FILE_BYTES:
        return link.send(fs.Read(b"", stat.node, 0, stat.size, whole=True)), stat.size
    return None, 0


async def _content(link: Link, visit: Visit, reply: asyncio.Future[Any] | None) -> bytes | Chunks:
    try:
        if reply is not None:
            content: bytes = await reply
            return content
    except OSError as error:
        if error.errno != errno.EFBIG:  # It has grown since it was listed.
            raise
    return read_file(link, visit.path, node=visit.stat.node) if S_ISREG(visit.stat.mode) else b""


def _item(visit: Visit, content: bytes | Chunks, uid: int | None) -> Item:
    stat = visit.stat
    return Item(
        visit.path,
        visit.name,
        mode_to_keep(stat.mode, own=stat.uid == uid),
        stat.atime_ns,
        stat.mtime_ns,
        stat.device,
        stat.links,
        (stat.inode, stat.generation),
        content,
        visit.leaving,
    )


class _Directory(NamedTuple):
    path: bytes
    node: fs.At
    is_new: bool
    """A directory that was there before keeps its mode and times, and may hold names in the way."""


class RemoteTarget:
    def __init__(self, link: Link, window: Window) -> None:
        self._link, self._window = link, window
        self._directories = [_Directory(b"", None, False)]

    async def enter(self, name: bytes, item: Item) -> None:
        parent = self._directories[-1]
        path = posixpath.join(parent.path, name)
        try:
            stat = None if parent.is_new else await self._existing(name)
            is_new = stat is None
            if stat is None:
                request = fs.Create(name, parent.node, S_IFDIR | 0o700)
                stat = streams.to_stat(await self._link.send(request))
            elif not S_ISDIR(stat.mode):
                raise OSError(errno.ENOTDIR, "is not a directory, and one cannot be copied over it")
        except OSError as error:
            raise renamed(error, path) from None
        self._directories.append(_Directory(path, stat.node, is_new))

    async def leave(self, item: Item) -> None:
        directory = self._directories.pop()
        if directory.is_new:
            await self._window.send(_attributes(b"", directory.node, item), directory.path)

    async def add(self, name: bytes, item: Item) -> bytes:
        parent, content, send = self._directories[-1], item.content, self._window.send
        path = posixpath.join(parent.path, name)
        overwrites = not parent.is_new and await self._make_way(name, path, S_ISREG(item.mode))
        if not S_ISREG(item.mode):
            assert isinstance(content, bytes)
            await send(fs.Create(name, parent.node, item.mode, None, content, item.device), path)
            await send(_attributes(name, parent.node, item), path)
            return path
        mode = S_IMODE(item.mode)
        replace = fs.Replace(name, parent.node, b"", mode, item.atime_ns, item.mtime_ns)
        if isinstance(content, bytes):
            await send(replace._replace(data=content), path, len(content))
        else:
            await write_file(self._link, replace._replace(path=path, at=None), content)
        if overwrites and overwrites.mode != item.mode:
            await send(fs.Setattr(name, parent.node, mode=mode), path)
        return path

    async def link(self, name: bytes, item: Item, first: bytes) -> None:
        parent = self._directories[-1]
        path = posixpath.join(parent.path, name)
        if not parent.is_new:
            await lookup(self._link, first, follow=False)  # Or the old file would go for nothing.
            await self._make_way(name, path, False)
        await self._window.send(fs.Link(first, None, name, parent.node), path)

    async def _existing(self, name: bytes) -> fs.Stat | None:
        """Only the name that the user gave is followed, if it is a symbolic link."""
        parent = self._directories[-1]
        return await find_stat(self._link, name, parent.node, follow=parent.node is None)

    async def _make_way(self, name: bytes, path: bytes, regular: bool) -> fs.Stat | None:
        """Remove what has this name, unless it is a file to overwrite. That one is returned."""
        parent = self._directories[-1]
        try:
            stat = await self._existing(name)
            if stat is None or (regular and S_ISREG(stat.mode)):
                return stat
            await self._link.send(fs.Unlink(name, parent.node))
        except OSError as error:
            raise renamed(error, path) from None
        return None


def _attributes(name: bytes, at: fs.At, item: Item) -> fs.Setattr:
    mode = None if S_ISLNK(item.mode) else S_IMODE(item.mode)
    return fs.Setattr(name, at, False, mode, atime_ns=item.atime_ns, mtime_ns=item.mtime_ns)
