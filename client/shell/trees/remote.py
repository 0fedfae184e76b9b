"""The server's side of a copy, as its source and as its target."""

import asyncio
import contextlib
import errno
import posixpath
import time
from collections import deque
from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import aclosing
from stat import S_IFDIR, S_IMODE, S_ISDIR, S_ISLNK, S_ISREG
from typing import Any, NamedTuple

from client import streams
from client.failures import Failures, renamed
from client.shell.trees import copying
from client.shell.trees.copying import SMALL_FILE_BYTES, Chunks, Item
from client.shell.trees.walk import Visit, find_stat, identity, walk
from client.shell.trees.window import MAX_BYTES, MAX_REQUESTS, Window
from client.streams import Pieces, Pinned
from protocol import fs
from protocol.errors import printable
from protocol.link import Link


@contextlib.asynccontextmanager
async def pinned_file(
    link: Link, path: bytes, node: bytes | None = None, size: int | None = None
) -> AsyncIterator[Pinned]:
    """One version of a file, to read. Given its `node`, `path` only names it in an error."""
    try:
        async with streams.pinned(link, fs.Pin(b"" if node else path, node, size=size)) as pin:
            if S_ISDIR(pin.stat.mode):
                raise OSError(errno.EISDIR, "is a directory")
            yield pin
    except OSError as error:
        raise renamed(error, path) from None


async def read_file(
    link: Link, path: bytes, node: bytes | None = None, size: int | None = None
) -> Chunks:
    """The file's bytes, or the first `size` of them."""
    async with pinned_file(link, path, node, size) as pin:
        size = pin.stat.size if size is None else min(size, pin.stat.size)
        async with aclosing(streams.read_chunks(link, pin.handle, 0, size)) as chunks:
            async for chunk in chunks:
                yield chunk


async def read_with_holes(link: Link, path: bytes, node: bytes | None = None) -> Pieces:
    async with (
        pinned_file(link, path, node) as pin,
        aclosing(streams.read_pieces(link, pin)) as pieces,
    ):
        async for piece in pieces:
            yield piece


@contextlib.asynccontextmanager
async def renaming_to(link: Link, name: bytes, at: fs.At) -> AsyncIterator[bytes]:
    """A spare name to make something under, so that the old file stays until the new one exists."""
    spare = copying.spare_name(name)
    try:
        yield spare
        await link.send(fs.Rename(spare, at, name, at))
    except OSError as error:
        cause = (error.strerror or "").replace(printable(spare), printable(name))
        raise OSError(error.errno, cause, error.filename) from None
    finally:
        streams.send_and_forget(link, fs.Unlink(spare, at))


async def remote_items(
    link: Link,
    start: bytes,
    uid: int | None,
    failures: Failures,
    *,
    follow: bool,
    keep_owners: bool = False,
) -> AsyncGenerator[Item, None]:
    """Small files and links are asked for well ahead of their turn."""
    started_ns = time.time_ns()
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
                    content = b"" if visit.leaving else await _content(link, visit, reply)
                    yield item_of(visit, content, uid, keep_owners)
                    if visit.leaving and reply:
                        first_ns, now = visit.stat.ctime_ns, streams.to_stat(await reply)
                        copying.check_unchanged(visit.path, first_ns, now.ctime_ns, started_ns)
                except OSError as error:
                    failures.add(error, visit.path)
    finally:
        for _, reply, _ in ahead:
            if reply is not None and not reply.cancel():
                reply.exception()


def _ask_ahead(link: Link, visit: Visit) -> tuple[asyncio.Future[Any] | None, int]:
    stat = visit.stat
    if visit.leaving:
        return link.send(fs.Lookup(b"", stat.node)), 0
    if S_ISLNK(stat.mode):
        return link.send(fs.Readlink(b"", stat.node)), stat.size
    if S_ISREG(stat.mode) and stat.size <= SMALL_FILE_BYTES and not streams.is_sparse(stat):
        return link.send(fs.Read(b"", stat.node, 0, stat.size, whole=True)), stat.size
    return None, 0


async def _content(link: Link, visit: Visit, reply: asyncio.Future[Any] | None) -> bytes | Pieces:
    try:
        if reply is not None:
            content: bytes = await reply
            return content
    except OSError as error:
        if error.errno != errno.EFBIG:  # It has grown since it was listed.
            raise
    return read_with_holes(link, visit.path, visit.stat.node) if S_ISREG(visit.stat.mode) else b""


def item_of(visit: Visit, content: bytes | Pieces, uid: int | None, keep_owner: bool) -> Item:
    """Only the superuser can give a copy away."""
    stat = visit.stat
    owner = (stat.uid, stat.gid) if keep_owner and uid == fs.SUPERUSER else None
    return Item(
        visit.path,
        visit.name,
        copying.mode_to_keep(stat.mode, own=stat.uid == uid or owner is not None),
        stat.atime_ns,
        stat.mtime_ns,
        stat.device,
        stat.links,
        identity(stat),
        content,
        visit.leaving,
        owner,
    )


class _Directory(NamedTuple):
    path: bytes
    node: fs.At
    is_new: bool
    """A directory that was there before keeps its mode and times, and may hold names in the way."""


class RemoteTarget:
    """With `force`, a file that may not be written is replaced by a new one."""

    def __init__(self, link: Link, window: Window, *, force: bool = False) -> None:
        self._link, self._window, self._force = link, window, force
        self._directories = [_Directory(b"", None, False)]
        self._linkable: dict[bytes, tuple[bytes, fs.At]] = {}

    async def enter(self, name: bytes, item: Item) -> None:
        parent = self._directories[-1]
        path = posixpath.join(parent.path, name)
        try:
            stat = await self._existing(name)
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
        parent = self._directories[-1]
        path = posixpath.join(parent.path, name)
        try:
            old = await self._existing(name)
            if old is None:
                await self._make(name, item, path)
            elif not await self._overwrite(old, item):
                async with renaming_to(self._link, name, parent.node) as spare:
                    await self._make(spare, item, None)
        except OSError as error:
            raise renamed(error, path) from None
        if item.links > 1:
            self._linkable[path] = name, parent.node
        return path

    async def link(self, name: bytes, item: Item, first: bytes) -> None:
        parent = self._directories[-1]
        path, original = posixpath.join(parent.path, name), self._linkable[first]
        if parent.is_new:
            await self._window.send(fs.Link(*original, name, parent.node), path)
            return
        try:
            async with renaming_to(self._link, name, parent.node) as spare:
                await self._link.send(fs.Link(*original, spare, parent.node))
        except OSError as error:
            raise renamed(error, path) from None

    async def _existing(self, name: bytes) -> fs.Stat | None:
        """Only the name that the user gave is followed, if it is a symbolic link."""
        parent = self._directories[-1]
        if parent.is_new:
            return None
        return await find_stat(self._link, name, parent.node, follow=parent.node is None)

    async def _make(self, name: bytes, item: Item, path: bytes | None) -> None:
        """Given the `path` to blame, a small file is not waited for, unless more depends on it."""
        at, content = self._directories[-1].node, item.content
        if not S_ISREG(item.mode):
            assert isinstance(content, bytes)
            made = await self._link.send(fs.Create(name, at, item.mode, None, content, item.device))
            await self._link.send(_attributes(b"", streams.to_stat(made).node, item))
            return
        gives_away = item.owner not in (None, (fs.SUPERUSER, fs.SUPERUSER))
        mode = 0o600 if gives_away else S_IMODE(item.mode)
        request = fs.WriteNew(name, at, b"", mode, item.atime_ns, item.mtime_ns)
        if path and isinstance(content, bytes) and item.links == 1 and not gives_away:
            await self._window.send(request._replace(data=content), path, len(content))
            return
        await streams.write_file(self._link, request, content)
        if gives_away:
            await self._link.send(_attributes(name, at, item))

    async def _overwrite(self, old: fs.Stat, item: Item) -> bool:
        """Put the contents in the old file, and so keep its other names. False if that won't do."""
        if S_ISDIR(old.mode):
            raise OSError(errno.EISDIR, "is a directory")
        if not (S_ISREG(old.mode) and S_ISREG(item.mode)):
            return False
        if self._force and not await may_write(self._link, old):
            return False
        request = fs.Replace(b"", old.node, b"", None, item.atime_ns, item.mtime_ns)
        await streams.write_file(self._link, request, item.content)
        if old.mode != item.mode or item.owner not in (None, (old.uid, old.gid)):
            await self._link.send(_attributes(b"", old.node, item))
        return True


async def may_write(link: Link, file: fs.Stat) -> bool:
    try:
        await link.send(fs.Write(b"", file.node, None, b""))
    except PermissionError:
        return False
    return True


def _attributes(name: bytes, at: fs.At, item: Item) -> fs.Setattr:
    mode = None if S_ISLNK(item.mode) else S_IMODE(item.mode)
    uid, gid = item.owner or (None, None)
    return fs.Setattr(name, at, False, mode, uid, gid, None, item.atime_ns, item.mtime_ns)
