"""`flock`, POSIX and open-file-description locks, which the server keeps.

The kernel names each lock's owner: a process for a POSIX lock, and an open file for the others.
`files` ends a process's locks at each close, and the server ends a file's when its handle closes.
"""

import errno
from functools import partial
from typing import Final

from client.mount import kernel
from client.mount.device import Device
from client.mount.files import Files
from client.mount.inodes import Inode
from client.mount.kernel import Call
from client.mount.remote import Remote
from protocol import locks

_IS_FLOCK: Final = 1


class Locking:
    def __init__(self, remote: Remote, files: Files, device: Device) -> None:
        self._remote, self._files, self._device = remote, files, device
        self.interrupted: dict[int, bool] = {}
        """Of each SETLKW that is under way, whether a signal has come. `dispatch` adds each."""

    async def getlk(self, call: Call, inode: Inode) -> bytes:
        number, owner, first, last, kind, _, _ = call.fields
        request = locks.FindLock(self._files.get(number).handle, _bits(owner), kind, first, last)
        found = await self._remote.link.call(request) if kind != locks.UNLOCKED else None
        if found is None:
            return kernel.LOCK_OUT.pack(0, 0, locks.UNLOCKED, 0)
        return kernel.LOCK_OUT.pack(found[1], found[2], found[0], found[3])

    async def setlk(self, call: Call, inode: Inode) -> bytes:
        number, owner, first, last, kind, pid, flags = call.fields
        file, is_flock = self._files.get(number), bool(flags & _IS_FLOCK)
        ticket = _bits(call.unique) if call.opcode == kernel.SETLKW else None
        request = locks.Lock(file.handle, _bits(owner), kind, first, last, is_flock, ticket, pid)
        if self.interrupted.get(call.unique):
            raise OSError(errno.EINTR, "the wait was interrupted")
        await self._remote.link.call(request)
        if kind != locks.UNLOCKED:
            file.has_locked = True
            if not is_flock:
                inode.lock_owners = (inode.lock_owners or set()) | {request.owner}
            await self._refresh(inode)
        return b""

    def interrupt(self, unique: int) -> None:
        """A signal has come for a caller. All other calls end soon enough by themselves."""
        if unique in self.interrupted:
            self.interrupted[unique] = True
            self._remote.link.send(locks.CancelLock(_bits(unique)))

    async def _refresh(self, inode: Inode) -> None:
        """Whoever takes a lock must see all that its last holder wrote."""
        remote = self._remote
        if remote.is_true(inode.pages_at):
            return
        asked_at = remote.inodes.clock
        try:
            ctime_ns = (await remote.fetch(inode)).ctime_ns
        except OSError as error:
            if error.errno != errno.EIO:
                raise
            ctime_ns = -1  # The lock is taken all the same. A read will meet the damage.
        if ctime_ns != inode.pages_ctime_ns:
            await remote.loop.in_thread(partial(self._device.forget_pages, inode.node_id))
        inode.pages_ctime_ns, inode.pages_at = ctime_ns, asked_at


def _bits(number: int) -> int:
    """The kernel's numbers have 64 bits, and the server's 63."""
    return number & locks.LAST_BYTE
