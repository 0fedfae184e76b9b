"""Open files: opening, closing and syncing. An open sees every change that was made before it.

A change that is lost after its caller was answered, to a failing disk or with the server, is
reported once on each descriptor of the file, by the next `fsync` or `close`.
"""

import contextlib
import errno
import os
import time
from typing import Final

from client.mount import kernel
from client.mount.device import Device
from client.mount.inodes import Inode
from client.mount.kernel import Call
from client.mount.loop import Reply
from client.mount.paths import Paths, judged
from client.mount.prefetch import Prefetcher
from client.mount.remote import Remote
from client.mount.shown import CACHE_S
from client.streams import to_stat
from protocol import fs, locks, mounts

SMALL_FILE_BYTES: Final = 64 << 10
"""A file up to this size is read in the same round trip as its open."""
READ: Final = 1
WRITE: Final = 2

_DIRECT_IO: Final = 1
_KEEP_CACHE: Final = 2


class OpenFile:
    def __init__(self, inode: Inode, handle: int, access: int, is_direct: bool) -> None:
        self.inode, self.handle, self.access = inode, handle, access
        self.login = inode.login
        """The login that `handle` belongs to."""
        self.is_direct = is_direct
        """Whether its reads and writes pass by the kernel's page cache."""
        self.may_have_capabilities = is_direct
        self.mode_until_s = time.monotonic() + CACHE_S
        """Of a direct one: when a write has to look again whether it changes a setuid program."""
        self.is_dropping_pages = False
        self.opener: int | None = None
        """The thread that opened it, until it is first used."""
        self.has_locked = False
        self.is_broken = False
        """Whether it lost writes or locks with the server. It then gives EIO until it is closed."""
        self.failures_seen = inode.failures_reported

    def note_use(self) -> None:
        """Any call on it shows that the kernel has finished opening it."""
        self.opener = None
        if self.is_dropping_pages:
            self.is_dropping_pages = False
            self.inode.dropping_opens -= 1


class Files:
    def __init__(self, remote: Remote, paths: Paths, device: Device) -> None:
        self.open_files: dict[int, OpenFile] = {}
        """By the kernel's handle."""
        self.prefetcher = Prefetcher(remote)
        self._remote, self._paths, self._device = remote, paths, device
        self._last_number = 0

    def get(self, number: int) -> OpenFile:
        """For a call that needs a working handle, which `dispatch` has seen to."""
        file = self.open_files[number]
        file.note_use()
        return file

    def may_be_opening(self, pid: int, inode: Inode) -> bool:
        newest_first = reversed(self.open_files.values())
        return any(file.inode is inode and file.opener == pid for file in newest_first)

    async def open_again(self, file: OpenFile) -> None:
        """Get a handle for a file whose own ended with an earlier login."""
        if file.is_broken:
            raise _broken()
        remote, inode = self._remote, file.inode
        if inode.login != remote.inodes.login:
            await remote.find_again(inode)
        login, handle = inode.login, (await remote.link.call(fs.Open(b"", inode.node, file.access)))
        if file.login == login:  # Another call has done it meanwhile.
            remote.link.send(fs.Close(handle[0]))
        else:
            file.handle, file.login = handle[0], login

    def adopt(self, inode: Inode, handle: int, flags: int, keep_cache: bool = False) -> bytes:
        """The kernel splits a cached write at page boundaries, which would tear an append. So a
        file that appends passes the cache by, and so does one that nobody could read it for."""
        access = access_for(flags)
        is_direct = bool(flags & os.O_APPEND) and access != READ
        if self._device.features & kernel.DIRECT_IO_ALLOW_MMAP:
            is_direct = is_direct or (access == WRITE and not inode.opens)
        else:
            is_direct = is_direct and access == WRITE
        self._last_number += 1
        self.open_files[self._last_number] = OpenFile(inode, handle, access, is_direct)
        inode.opens += 1
        how = (_DIRECT_IO if is_direct else 0) | (_KEEP_CACHE if keep_cache else 0)
        return kernel.OPEN_OUT.pack(self._last_number, how)

    async def open(self, call: Call, inode: Inode) -> bytes:
        remote, flags = self._remote, call.fields[0]
        access, asked_at, told = access_for(flags), remote.inodes.clock, inode.told
        self._paths.refuse_old_names(call.pid, inode)
        if self._may_open_behind(inode, access):
            self._last_number += 1
            handle, found = mounts.FIRST_OWN_HANDLE + self._last_number, inode.stat
            remote.delegation.handles -= 1
            reading = self.prefetcher.contents_of(inode) if access == READ else None
            request = mounts.Reopen(inode.node, access, handle)
            sent = remote.send_behind(request, remote.now_ns(), inode, None)
            reading = reading or self._read_ahead(inode, access)
            if sent is not None:
                await remote.confirm(sent)
        else:
            handle, found, reading = await self._ask_to_open(call.pid, inode, access)
        self._paths.end(call.pid)
        is_news = found.ctime_ns != told.ctime_ns
        contents = b""
        if reading is not None and is_news:  # The kernel is about to drop the pages that it has.
            inode.ahead, inode.ahead_at = reading, asked_at
        elif reading is not None:
            with contextlib.suppress(OSError):  # The kernel's own read will meet it again.
                contents = await reading or b""
        keep_cache = remote.is_true(inode.pages_at) or inode.pages_ctime_ns == found.ctime_ns
        keep_cache = keep_cache and not inode.dropping_opens
        inode.pages_ctime_ns, inode.pages_at = found.ctime_ns, asked_at
        if is_news and not keep_cache:
            self._device.forget_attributes(inode.node_id)
        if 0 < len(contents) == found.size and not inode.opens and inode.changed_at <= asked_at:
            self._device.store(inode.node_id, contents)
            keep_cache = True
        opened = self.adopt(inode, handle, flags, keep_cache)
        file = self.open_files[self._last_number]
        file.opener = call.pid
        if not keep_cache:
            file.is_dropping_pages = True
            inode.dropping_opens += 1
        return opened

    async def flush(self, call: Call, inode: Inode) -> bytes:
        """At each close. It ends the caller's locks on the file's bytes, as POSIX demands."""
        file, owner = self.open_files[call.fields[0]], call.fields[1] & locks.LAST_BYTE
        owners = inode.lock_owners
        if file.has_locked or (owners is not None and owner in owners):
            if owners is not None:
                owners.discard(owner)
            if file.login != self._remote.inodes.login and not file.is_broken:
                await self.open_again(file)
            if not file.is_broken:
                unlock = locks.Lock(file.handle, owner, locks.UNLOCKED, closing=file.has_locked)
                await self._remote.link.call(unlock)
        if file.access & WRITE:
            _report_failure(file)
        return b""

    async def fsync(self, call: Call, inode: Inode) -> bytes:
        await self._remote.sync()
        _report_failure(self.get(call.fields[0]))
        return b""

    async def release(self, call: Call, inode: Inode) -> bytes:
        file = self.open_files.pop(call.fields[0])
        file.note_use()
        inode.opens, inode.ahead = inode.opens - 1, None
        if file.login == self._remote.inodes.login:
            can_wait = not file.has_locked and inode.stat.links > 0
            self._remote.close(file.handle, can_wait)
        return b""

    def note_lost_server(self) -> None:
        for file in self.open_files.values():
            is_unsynced = file.inode.changed_at > self._remote.synced_at
            if file.has_locked or (is_unsynced and file.access & WRITE):
                file.is_broken = True

    def _may_open_behind(self, inode: Inode, access: int) -> bool:
        remote = self._remote
        return (
            remote.may(inode, (0o400 if access & READ else 0) | (0o200 if access & WRITE else 0))
            and self._paths.is_sure(inode)
            and judged(inode.stat) == judged(inode.told)
            and inode.stat.links > 0
            and remote.delegation.handles > 0
        )

    async def _ask_to_open(
        self, pid: int, inode: Inode, access: int
    ) -> tuple[int, fs.Stat, Reply | None]:
        """By the path at which the file was last seen, which checks that path too."""
        remote, allowed = self._remote, judged(inode.told)
        asked_at, (path, at) = remote.inodes.clock, self._paths.way_to(inode)
        remote.delegation.handles -= 1
        opening = remote.link.call(fs.Open(path, at, access))
        reading = self._read_ahead(inode, access)
        found = None
        with contextlib.suppress(OSError):
            opened = await opening
            found = to_stat(opened[1])
            if judged(found) != allowed or not self._paths.confirm(inode, found, asked_at):
                remote.close(opened[0])
                found = None
        if reading is not None and reading.done:  # It passed the open, and may be the older.
            reading = None
        if found is None:
            self._paths.refuse_once(pid, inode)
            opened = await remote.ask(fs.Open(b"", inode.node, access), inode)
            found, reading = to_stat(opened[1]), None
            remote.inodes.learn(inode, found, asked_at)
        return opened[0], found, reading

    def _read_ahead(self, inode: Inode, access: int) -> Reply | None:
        known = inode.stat
        is_small = access == READ and 0 < known.size <= SMALL_FILE_BYTES and not inode.opens
        if is_small and inode.pages_ctime_ns != known.ctime_ns:
            return self._remote.link.call(fs.Read(b"", inode.node, 0, SMALL_FILE_BYTES, True))
        return None


def access_for(flags: int) -> int:
    mode = flags & 3
    return READ if mode == os.O_RDONLY else WRITE if mode == os.O_WRONLY else READ | WRITE


def _broken() -> OSError:
    return OSError(errno.EIO, "an open file lost its unsynced writes or its locks with the server")


def _report_failure(file: OpenFile) -> None:
    inode = file.inode
    if file.is_broken:
        inode.failures_reported = inode.failures
        raise _broken()
    if file.failures_seen < inode.failures:
        file.failures_seen = inode.failures_reported = inode.failures
        raise OSError(inode.failure, "an earlier change to the file was lost")
