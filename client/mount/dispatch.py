"""From the kernel's calls to their handlers. Every call gets a result or an errno.

The kernel judges local users by the modes, and the server judges the account that is logged in.
"""

import errno
import logging
import os
import time
from collections.abc import Awaitable, Callable
from typing import Final

from client.mount import kernel
from client.mount.account import Account
from client.mount.attributes import Attributes
from client.mount.contents import Contents
from client.mount.device import Device
from client.mount.files import Files
from client.mount.following import SAFE_TO_FOLLOW, Follower
from client.mount.inodes import Inode
from client.mount.kernel import Call
from client.mount.listing import Listings
from client.mount.locking import Locking
from client.mount.lookups import Lookups
from client.mount.loop import Reply, start
from client.mount.names import Names
from client.mount.paths import Paths
from client.mount.remote import Remote
from client.mount.shown import Shown
from client.mount.spares import Spares
from protocol import fs, mounts
from protocol.errors import error_message

Handler = Callable[[Call, Inode], Awaitable[bytes]]

_CALLS_PER_TURN: Final = 16
_CLOSING: Final = frozenset((kernel.FLUSH, kernel.RELEASE, kernel.RELEASEDIR))
"""These have to work without a server."""
_ON_A_HANDLE: Final = frozenset(
    (kernel.READ, kernel.WRITE, kernel.FSYNC, kernel.LSEEK, kernel.FALLOCATE,
     kernel.COPY_FILE_RANGE, kernel.GETLK, kernel.SETLK, kernel.SETLKW)
)  # fmt: skip
_REVEALING: Final = frozenset((kernel.LOOKUP, kernel.OPEN, kernel.OPENDIR, kernel.GETXATTR))
"""The kernel keeps no name of a snapshot, so each step of a path there is a lookup."""

log = logging.getLogger(__name__)


class Dispatcher:
    def __init__(self, device: Device, account: Account, remote: Remote, for_others: bool) -> None:
        self.agreed = Reply()
        """Settled once the kernel has said INIT."""
        self.ended = Reply()
        self.calls_under_way = 0
        self._device, self._account, self._remote = device, account, remote
        shown, spares = Shown(account.uid), Spares(remote)
        self._shown, self._for_others = shown, for_others
        self._follower = Follower()
        self.paths = paths = Paths(remote)
        self.files = files = Files(remote, paths, device)
        self._locking = locking = Locking(remote, files, device)
        self._lookups = lookups = Lookups(remote, paths, shown)
        listings = Listings(remote, paths, shown, lookups)
        names = Names(remote, paths, shown, files, spares, for_others)
        attributes = Attributes(remote, paths, shown, files, spares, device)
        contents = Contents(remote, files, attributes)
        self._handlers: dict[int, Handler] = {
            kernel.LOOKUP: lookups.lookup,
            kernel.CREATE: names.create,
            kernel.TMPFILE: names.tmpfile,
            kernel.MKNOD: names.mknod,
            kernel.MKDIR: names.mkdir,
            kernel.SYMLINK: names.symlink,
            kernel.READLINK: names.readlink,
            kernel.LINK: names.link,
            kernel.UNLINK: names.unlink,
            kernel.RMDIR: names.rmdir,
            kernel.RENAME: names.rename,
            kernel.RENAME2: names.rename,
            kernel.GETATTR: attributes.getattr,
            kernel.STATX: attributes.getattr,
            kernel.SETATTR: attributes.setattr,
            kernel.GETXATTR: attributes.getxattr,
            kernel.LISTXATTR: attributes.listxattr,
            kernel.SETXATTR: attributes.setxattr,
            kernel.REMOVEXATTR: attributes.removexattr,
            kernel.STATFS: attributes.statfs,
            kernel.OPEN: files.open,
            kernel.FLUSH: files.flush,
            kernel.FSYNC: files.fsync,
            kernel.RELEASE: files.release,
            kernel.READ: contents.read,
            kernel.WRITE: contents.write,
            kernel.LSEEK: contents.lseek,
            kernel.FALLOCATE: contents.fallocate,
            kernel.COPY_FILE_RANGE: contents.copy_file_range,
            kernel.GETLK: locking.getlk,
            kernel.SETLK: locking.setlk,
            kernel.SETLKW: locking.setlk,
            kernel.OPENDIR: listings.opendir,
            kernel.READDIRPLUS: listings.readdir,
            kernel.FSYNCDIR: listings.fsyncdir,
            kernel.RELEASEDIR: listings.releasedir,
        }

    def take_calls(self) -> None:
        """While they come close behind each other, the next is likely there already."""
        loop = self._remote.loop
        for _ in range(_CALLS_PER_TURN):
            if not (self._take_call() and loop.is_awake):
                return

    def _take_call(self) -> bool:
        """Returns whether there was one."""
        device, remote = self._device, self._remote
        message = device.take()
        if message is None:
            if device.has_ended:
                remote.loop.unwatch(device.descriptor)
                self.ended.settle()
                self.agreed.settle()
            return False
        remote.loop.now_s = time.monotonic()  # Not before: the lease may end while we stall.
        remote.loop.stay_awake()
        call = Call(message)
        opcode, handler = call.opcode, self._handlers.get(call.opcode)
        is_due = remote.loop.now_s >= self._follower.due_s
        if is_due and remote.loop.is_awake and opcode in SAFE_TO_FOLLOW:
            self._follower.follow(call.pid, remote.loop.now_s)
        if opcode in (kernel.FORGET, kernel.BATCH_FORGET):  # These two get no reply.
            for node_id, count in call.forgotten() if call.is_whole else []:
                remote.inodes.forget(node_id, count)
        elif not call.is_whole:
            device.reply(call.unique, b"", errno.EINVAL)
        elif handler is not None:
            self._begin(call, handler)
        elif opcode == kernel.INTERRUPT:
            self._locking.interrupt(call.fields[0])
        elif opcode == kernel.INIT:
            device.features, reply = kernel.agree(call)
            device.reply(call.unique, reply)
            self.agreed.settle()
        else:
            device.reply(call.unique, b"", errno.ENOSYS)
        return True

    def _begin(self, call: Call, handler: Handler) -> None:
        remote = self._remote
        try:
            if remote.inodes.is_crowded and not self.calls_under_way and remote.is_idle:
                remote.inodes.sweep()
            known = self._recall(call)
        except Exception as error:
            self._device.reply(call.unique, b"", _errno_for(error, handler.__name__))
            return
        if known:
            self._device.reply(call.unique, known)
        else:
            start(self._answer(call, handler))

    def _recall(self, call: Call) -> bytes | None:
        """The two most common calls can often be answered from memory, with no coroutine."""
        remote, opcode = self._remote, call.opcode
        if opcode not in (kernel.GETATTR, kernel.LOOKUP) or not remote.delegation.is_held:
            return None
        inode = remote.inodes.by_id.get(call.node_id)
        if inode is None or inode.in_snapshot or inode.login != remote.inodes.login:
            return None
        remote.delegation.keep()
        if opcode == kernel.LOOKUP:
            return self._lookups.recall(call, inode)
        if inode.is_rough or not remote.is_true(inode.stat_at):
            return None
        inode.fetched_until_s = 0.0
        return self._shown.attributes(inode, inode.stat)

    async def _answer(self, call: Call, handler: Handler) -> None:
        remote, result, failure = self._remote, b"", 0
        self.calls_under_way += 1
        if call.opcode == kernel.SETLKW:
            self._locking.interrupted[call.unique] = False
        try:
            inode = remote.inodes.get(call.node_id)
            if call.opcode not in _CLOSING:
                if not self._account.is_logged_in:
                    await self._account.log_in_again()
                remote.delegation.keep()
                if call.opcode in _ON_A_HANDLE:
                    file = self.files.get(call.fields[0])
                    if file.login != remote.inodes.login:
                        await self.files.open_again(file)
                elif inode.login != remote.inodes.login:
                    await remote.find_again(inode)
            if inode.in_snapshot and self._for_others:
                await self._check_past(call, inode)
            result = await handler(call, inode)
        except Exception as error:
            failure = _errno_for(error, handler.__name__)
        self.calls_under_way -= 1
        if call.opcode == kernel.SETLKW:
            del self._locking.interrupted[call.unique]
        self._device.reply(call.unique, result, failure)

    async def _check_past(self, call: Call, inode: Inode) -> None:
        """Closing a file closes its past too. The kernel knows only the mode of that time, and the
        server only the mount's account, so the server is asked about the local user."""
        uid, is_entering = self._shown.swap_uid(call.uid), call.opcode == kernel.LOOKUP
        if call.opcode == kernel.GETXATTR and not call.name.startswith(b"user."):
            return
        if call.opcode in _REVEALING and call.uid and uid not in (fs.SUPERUSER, inode.stat.uid):
            await self._remote.ask(mounts.CheckPast(inode.node, uid, is_entering), inode)


def _errno_for(error: Exception, doing: str) -> int:
    if not isinstance(error, OSError):
        shown = error if os.environ.get("PLATTERFS_DEBUG") else None
        log.error("internal error in %s: %r", doing, error, exc_info=shown)
        return errno.EIO
    number = error.errno or errno.EIO
    if number == errno.EIO:  # The caller learns only the number.
        log.error("%s: %s", doing, error_message(error))
    if number == errno.EBADF:  # The kernel has checked the descriptor: it is the handle that ended.
        return errno.ESTALE
    return errno.EIO if number == errno.ENOSYS else number  # The kernel would never ask again.
