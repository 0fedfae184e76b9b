"""The kernel's requests, each turned into the server's. Every one gets a result or an errno.

The kernel judges local users by the modes, and the server judges the account that is logged in.
There is no flush handler, since no write is held back; the kernel then stops sending flushes.
"""

import contextlib
import errno
import functools
import itertools
import logging
import os
import stat
import time
from collections.abc import Callable, Coroutine, Sequence
from typing import Any, ParamSpec, TypeVar

import pyfuse3
from pyfuse3 import EntryAttributes, FileInfo, FUSEError, RequestContext

from client.mount.changes import apply_change
from client.mount.files import Files
from client.mount.inodes import CACHE_S, Inode, Inodes
from client.mount.listing import Listing
from client.mount.prefetch import Prefetcher
from client.streams import to_stat
from protocol import fs
from protocol.errors import error_message
from protocol.link import Link

_CAPABILITIES = b"security.capability"
_INODES_PER_BLOCK = 31

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

log = logging.getLogger(__name__)


def _handler(
    handle: Callable[_Arguments, Coroutine[Any, Any, _Result]],
) -> Callable[_Arguments, Coroutine[Any, Any, _Result]]:
    """pyfuse3 sends no reply for any exception but FUSEError."""

    @functools.wraps(handle)
    async def answer(*arguments: _Arguments.args, **named: _Arguments.kwargs) -> _Result:
        try:
            return await handle(*arguments, **named)
        except ConnectionError:
            raise FUSEError(errno.ENOTCONN) from None
        except OSError as error:
            if error.errno == errno.EIO:  # The caller learns only the number.
                log.error("%s: %s", handle.__name__, error_message(error))
            raise FUSEError(error.errno or errno.EIO) from None
        except Exception as error:
            debug = bool(os.environ.get("PLATTERFS_DEBUG"))
            log.error("internal error in %s: %r", handle.__name__, error, exc_info=debug)
            raise FUSEError(errno.EIO) from None

    return answer


class Operations(pyfuse3.Operations):
    supports_dot_lookup = False

    def __init__(self, link: Link, inodes: Inodes, *, for_others: bool) -> None:
        self._link, self._send, self._inodes = link, link.send, inodes
        self._prefetcher = Prefetcher(link)
        self._change = self._prefetcher.change
        self.files = Files(link, self._prefetcher)
        self._for_others = for_others
        self._listings: dict[int, Listing] = {}
        self._listing_numbers = itertools.count()

    # Attributes

    @_handler
    async def getattr(self, number: int, ctx: RequestContext) -> EntryAttributes:
        inode = self._inodes[number]
        try:
            known, cache_s = await self._prefetcher.getattr(inode)
        except OSError as error:
            if error.errno != errno.ESTALE:
                raise
            # A working directory or an open FIFO outlives its name with no handle on the server.
            return self._inodes.attributes(number, inode.stat._replace(links=0), 0)
        self._inodes.update(inode, known)
        return self._inodes.attributes(number, known, cache_s)

    @_handler
    async def setattr(
        self,
        number: int,
        wanted: EntryAttributes,
        fields: pyfuse3.SetattrFields,
        handle: int | None,
        ctx: RequestContext,
    ) -> EntryAttributes:
        inode = self._inodes[number]
        at = handle if fields.update_size and handle is not None else inode.stat.node
        known = await apply_change(self._prefetcher, self._inodes, at, wanted, fields, ctx.uid)
        self._inodes.update(inode, known)
        inode.least_size = known.size
        return self._inodes.attributes(number, known)

    @_handler
    async def getxattr(self, number: int, name: bytes, ctx: RequestContext) -> bytes:
        inode, now = self._inodes[number], time.monotonic()
        if name == _CAPABILITIES and now < inode.plain_until:  # Asked before every write.
            raise OSError(errno.ENODATA, "no such attribute")
        try:
            value: bytes = await self._send(fs.Getxattr(b"", inode.stat.node, name))
        except OSError as error:
            if name == _CAPABILITIES and error.errno == errno.ENODATA:
                inode.plain_until = now + CACHE_S
            raise
        return value

    @_handler
    async def listxattr(self, number: int, ctx: RequestContext) -> Sequence[bytes]:
        names: Sequence[bytes] = await self._send(fs.Listxattr(b"", self._node(number)))
        return names

    @_handler
    async def setxattr(self, number: int, name: bytes, value: bytes, ctx: RequestContext) -> None:
        await self._change(fs.Setxattr(b"", self._node(number), name, value))
        self._inodes[number].plain_until = 0

    @_handler
    async def removexattr(self, number: int, name: bytes, ctx: RequestContext) -> None:
        await self._change(fs.Setxattr(b"", self._node(number), name, None))

    # Names

    @_handler
    async def lookup(self, parent: int, name: bytes, ctx: RequestContext) -> EntryAttributes:
        directory, retries = self._inodes[parent], self.files.retries
        if afresh := ctx.pid in retries.reached:
            retries.hold(ctx.pid, directory, name)
        try:
            known, cache_s = await self._prefetcher.lookup(directory, name, afresh=afresh)
        except OSError as error:
            retries.end(ctx.pid)
            if error.errno == errno.ESTALE:  # After a format, a getattr finds the new root.
                pyfuse3.invalidate_inode(parent, attr_only=True)
            raise
        inode = self._inodes.enter(directory, name, known)
        if afresh:
            retries.reached[ctx.pid] = inode
        return self._inodes.attributes(inode.number, known, cache_s)

    async def forget(self, references: Sequence[tuple[int, int]]) -> None:
        self._inodes.forget(references)

    @_handler
    async def mknod(
        self, parent: int, name: bytes, mode: int, device: int, ctx: RequestContext
    ) -> EntryAttributes:
        return await self._make(parent, name, mode, ctx, device=device)

    @_handler
    async def mkdir(
        self, parent: int, name: bytes, mode: int, ctx: RequestContext
    ) -> EntryAttributes:
        return await self._make(parent, name, mode, ctx)

    @_handler
    async def symlink(
        self, parent: int, name: bytes, target: bytes, ctx: RequestContext
    ) -> EntryAttributes:
        return await self._make(parent, name, stat.S_IFLNK | 0o777, ctx, target=target)

    @_handler
    async def readlink(self, number: int, ctx: RequestContext) -> bytes:
        target: bytes = await self._send(fs.Readlink(b"", self._node(number)))
        return target

    @_handler
    async def link(
        self, number: int, parent: int, name: bytes, ctx: RequestContext
    ) -> EntryAttributes:
        directory = self._inodes[parent]
        request = fs.Link(b"", self._node(number), name, directory.stat.node)
        return self._entry(directory, name, await self._change(request, directory))

    @_handler
    async def unlink(self, parent: int, name: bytes, ctx: RequestContext) -> None:
        directory = self._inodes[parent]
        await self._change(fs.Unlink(name, directory.stat.node), directory)

    @_handler
    async def rmdir(self, parent: int, name: bytes, ctx: RequestContext) -> None:
        directory = self._inodes[parent]
        await self._change(fs.Rmdir(name, directory.stat.node), directory)

    @_handler
    async def rename(
        self,
        parent: int,
        name: bytes,
        new_parent: int,
        new_name: bytes,
        flags: int,
        ctx: RequestContext,
    ) -> None:
        if flags & ~(pyfuse3.RENAME_NOREPLACE | pyfuse3.RENAME_EXCHANGE):
            raise OSError(errno.EINVAL, "there are no whiteouts")
        old, new = self._inodes[parent], self._inodes[new_parent]
        replace, exchange = not flags & pyfuse3.RENAME_NOREPLACE, flags == pyfuse3.RENAME_EXCHANGE
        request = fs.Rename(name, old.stat.node, new_name, new.stat.node, replace, exchange)
        await self._change(request, new)
        for directory, taken in [(new, new_name), (old, name)][: 1 + exchange]:
            with contextlib.suppress(OSError):  # The next open would find out, at more cost.
                found = await self._send(fs.Lookup(taken, directory.stat.node, False))
                self._inodes.moved(directory, taken, to_stat(found))

    # Files

    @_handler
    async def create(
        self, parent: int, name: bytes, mode: int, flags: int, ctx: RequestContext
    ) -> tuple[FileInfo, EntryAttributes]:
        directory = self._inodes[parent]
        request = self.files.creation(directory, name, mode, flags, self._owner(ctx))
        try:
            handle, fields, *_ = await self._change(request, directory)
        except FileExistsError:
            if flags & os.O_EXCL:
                raise
            raise OSError(errno.ESTALE, "another client has just made it; look again") from None
        inode = self._inodes.enter(directory, name, to_stat(fields))
        inode.plain_until = time.monotonic() + CACHE_S
        opened = self.files.adopt(handle, inode, flags, keep_cache=False)
        return opened, self._inodes.attributes(inode.number, inode.stat)

    @_handler
    async def open(self, number: int, flags: int, ctx: RequestContext) -> FileInfo:
        return await self.files.open(self._inodes[number], flags, ctx)

    @_handler
    async def read(self, handle: int, offset: int, size: int) -> bytes:
        data: bytes = await self._send(fs.Read(b"", handle, offset, size))
        return data

    @_handler
    async def write(self, handle: int, offset: int, data: bytes) -> int:
        await self.files.write(handle, offset, data)
        return len(data)

    @_handler
    async def release(self, handle: int) -> None:
        self.files.release(handle)

    @_handler
    async def fsync(self, handle: int, data_only: bool) -> None:
        await self._send(fs.Sync())

    # Directories and the volume

    @_handler
    async def opendir(self, number: int, ctx: RequestContext) -> int:
        directory = self._inodes[number]
        await self.files.check_directory(directory, ctx.pid)
        handle = next(self._listing_numbers)
        self._listings[handle] = Listing(self._link, self._inodes, directory)
        return handle

    @_handler
    async def readdir(self, handle: int, offset: int, token: pyfuse3.ReaddirToken) -> None:
        await self._listings[handle].read(offset, token)

    @_handler
    async def releasedir(self, handle: int) -> None:
        del self._listings[handle]

    @_handler
    async def fsyncdir(self, handle: int, data_only: bool) -> None:
        await self._send(fs.Sync())

    @_handler
    async def statfs(self, ctx: RequestContext) -> pyfuse3.StatvfsData:
        usage = fs.Usage._make((await self._send(fs.Statfs()))[: len(fs.Usage._fields)])
        space = pyfuse3.StatvfsData()
        space.f_bsize = space.f_frsize = usage.block_bytes
        space.f_blocks, space.f_bfree = usage.total_blocks, usage.free_blocks
        space.f_bavail = usage.available_blocks
        # Inodes come on demand, so this is as many as the free space could hold.
        space.f_ffree = space.f_favail = usage.available_blocks * _INODES_PER_BLOCK
        space.f_files = usage.inodes + space.f_ffree
        space.f_namemax = fs.MAX_NAME_BYTES
        return space

    async def _make(
        self,
        parent: int,
        name: bytes,
        mode: int,
        ctx: RequestContext,
        target: bytes = b"",
        device: int = 0,
    ) -> EntryAttributes:
        directory = self._inodes[parent]
        request = fs.Create(name, directory.stat.node, mode, self._owner(ctx), target, device)
        return self._entry(directory, name, await self._change(request, directory))

    def _entry(self, directory: Inode, name: bytes, fields: tuple[Any, ...]) -> EntryAttributes:
        inode = self._inodes.enter(directory, name, to_stat(fields))
        return self._inodes.attributes(inode.number, inode.stat)

    def _node(self, number: int) -> bytes:
        return self._inodes[number].stat.node

    def _owner(self, ctx: RequestContext) -> fs.Owner:
        if self._for_others:
            return self._inodes.swap_uid(ctx.uid), self._inodes.swap_gid(ctx.gid)
        return None
