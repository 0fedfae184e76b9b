"""Opening, reading and writing. An open sees every change that any client made before it.

The kernel may have reached the file through names that it cached. So an open goes by the path at
which the file was last seen. If that now leads elsewhere, or the mode or owner has changed, the
answer is ESTALE, on which the kernel looks up every name afresh and tries once more.
"""

import contextlib
import os
import stat
from typing import NamedTuple

import pyfuse3

from client.mount.inodes import Inode
from client.mount.prefetch import Prefetcher
from client.mount.retries import Retries
from client.streams import send_and_forget, to_stat
from protocol import fs
from protocol.link import Link

SMALL_FILE_BYTES = 64 << 10
"""A file up to this size is read in the same round trip as its open."""

_READ, _WRITE = fs.OpenFlag.READ.value, fs.OpenFlag.WRITE.value
_NEW = (fs.OpenFlag.CREATE | fs.OpenFlag.EXCLUSIVE).value
_ACCESS = {os.O_RDONLY: _READ, os.O_WRONLY: _WRITE}


class _Open(NamedTuple):
    inode: Inode
    appends: bool


class Files:
    """The kernel's file handles are the server's."""

    def __init__(self, link: Link, prefetcher: Prefetcher) -> None:
        self._link, self._change = link, prefetcher.change
        self._open: dict[int, _Open] = {}
        self.retries = Retries(link)

    def open_inodes(self) -> set[int]:
        return {opened.inode.number for opened in self._open.values()}

    def creation(
        self, parent: Inode, name: bytes, mode: int, flags: int, owner: fs.Owner
    ) -> fs.Open:
        """Always exclusive: the kernel has not judged the caller's right to a file that exists."""
        return fs.Open(name, parent.stat.node, _access(flags) | _NEW, stat.S_IMODE(mode), owner)

    def adopt(self, handle: int, inode: Inode, flags: int, *, keep_cache: bool) -> pyfuse3.FileInfo:
        self._open[handle] = _Open(inode, bool(flags & os.O_APPEND))
        inode.opens += 1
        return pyfuse3.FileInfo(fh=handle, keep_cache=keep_cache)

    async def open(self, inode: Inode, flags: int, ctx: pyfuse3.RequestContext) -> pyfuse3.FileInfo:
        access, node, judged = _access(flags), inode.stat.node, _judged(inode.stat)
        opening = self._link.send(fs.Open(*inode.last_seen(), access))
        data = None
        if access == _READ and _worth_fetching(inode):
            with contextlib.suppress(OSError):  # The kernel's own read will meet it again.
                data = await self._link.send(fs.Read(b"", node, 0, SMALL_FILE_BYTES, True))
        try:
            handle, fields, *_ = await opening
        except OSError:
            handle = None
        if handle is None or _judged(to_stat(fields)) != judged:
            if handle is not None:
                send_and_forget(self._link, fs.Close(handle))
            self._outdated(inode, ctx.pid)
            data = None
            handle, fields, *_ = await self._link.send(fs.Open(b"", node, access))
        self.retries.end(ctx.pid)
        known = to_stat(fields)
        try:
            if flags & os.O_TRUNC:
                await self._empty(inode, known, ctx.uid)
                return self.adopt(handle, inode, flags, keep_cache=False)
            return self.adopt(handle, inode, flags, keep_cache=_revalidate(inode, known, data))
        except OSError:
            send_and_forget(self._link, fs.Close(handle))
            raise

    async def check_directory(self, inode: Inode, pid: int) -> None:
        """What an open does for a file. A listing needs no handle on the server."""
        if inode.parent:
            found, judged = None, _judged(inode.stat)
            with contextlib.suppress(OSError):
                found = _judged(to_stat(await self._link.send(fs.Lookup(*inode.last_seen()))))
            if found != judged:
                self._outdated(inode, pid)
        elif inode.number == pyfuse3.ROOT_INODE:
            inode.stat = to_stat(await self._link.send(inode.lookup()))
        self.retries.end(pid)

    async def write(self, handle: int, offset: int, data: bytes) -> None:
        inode, appends = self._open[handle]
        end = offset + len(data)
        # Only the server knows where the file ends. A write below the kernel's idea of the end is
        # no append: it comes from a mapping, or after fcntl has cleared the flag.
        appends = appends and offset >= inode.least_size
        size = await self._change(fs.Write(b"", handle, None if appends else offset, data))
        inode.least_size = max(inode.least_size, end)
        if appends and size != end:
            pyfuse3.invalidate_inode(inode.number, attr_only=True)

    def release(self, handle: int) -> None:
        self._open.pop(handle).inode.opens -= 1
        send_and_forget(self._link, fs.Close(handle))

    def _outdated(self, inode: Inode, pid: int) -> None:
        """Refuse once. A caller that comes back reached the file by no name that we know."""
        self.retries.refuse_once(pid, inode)
        if inode.parent:
            inode.parent.parent = None  # An ancestor may have moved, under a working directory.

    async def _empty(self, inode: Inode, known: fs.Stat, local_uid: int) -> None:
        # The kernel leaves this to us, and the server does not do it for the superuser.
        privileges = stat.S_ISUID | (stat.S_ISGID if known.mode & stat.S_IXGRP else 0)
        emptied = to_stat(await self._change(fs.Setattr(b"", known.node, size=0)))
        inode.least_size = 0
        if local_uid and emptied.mode & privileges:
            mode = stat.S_IMODE(emptied.mode) & ~privileges
            await self._change(fs.Setattr(b"", known.node, mode=mode))
        if known.mode & privileges:
            pyfuse3.invalidate_inode(inode.number, attr_only=True)


def _access(flags: int) -> int:
    return _ACCESS.get(flags & os.O_ACCMODE, _READ | _WRITE)


def _judged(known: fs.Stat) -> tuple[bytes, int, int, int]:
    """What the kernel went by when it allowed an open."""
    return known.node, known.mode, known.uid, known.gid


def _worth_fetching(inode: Inode) -> bool:
    known = inode.stat
    return 0 < known.size <= SMALL_FILE_BYTES and inode.cached != known.ctime_ns and not inode.opens


def _revalidate(inode: Inode, known: fs.Stat, data: bytes | None) -> bool:
    """Bring the kernel up to date with a file being opened. Returns whether its pages are good."""
    cached, inode.cached = inode.cached, known.ctime_ns
    if known != inode.stat:
        pyfuse3.invalidate_inode(inode.number, attr_only=True)
    elif data and len(data) == known.size and not inode.opens:
        # With no other open, no page is locked by a read that waits for this very thread.
        pyfuse3.notify_store(inode.number, 0, data)
        return True
    return cached == known.ctime_ns
