"""A file's attributes, extended ones too, and the volume's."""

import contextlib
import errno
import stat
from typing import Any, Final

from client.mount import kernel
from client.mount.device import Device
from client.mount.files import WRITE, Files
from client.mount.inodes import NEVER, Inode
from client.mount.kernel import Call
from client.mount.paths import Paths
from client.mount.remote import Remote, stamped
from client.mount.shown import CACHE_NS, Shown
from client.mount.spares import Spares
from client.streams import to_stat
from protocol import fs
from protocol.quotas import LimitedUsage

# Which attributes SETATTR changes.
_MODE: Final = 1 << 0
_UID: Final = 1 << 1
_GID: Final = 1 << 2
_SIZE: Final = 1 << 3
_ATIME: Final = 1 << 4
_MTIME: Final = 1 << 5
_HANDLE: Final = 1 << 6
_ATIME_NOW: Final = 1 << 7
_MTIME_NOW: Final = 1 << 8
_DROP_SET_IDS: Final = 1 << 11

_MUST_BE_NEW: Final = 1
_MUST_EXIST: Final = 2
_SET_IDS: Final = 0o6000
_CHECKED_KINDS: Final = (stat.S_IFREG, stat.S_IFDIR, stat.S_IFLNK)
"""The kernel opens the other kinds without telling us."""
_CAPABILITIES: Final = b"security.capability"
_INODES_PER_BLOCK: Final = 31
_BLOCKS_PER_MAP_NODE: Final = 900
"""A file as large as `df` promises has to fit together with its map."""
_MAX_TIME_NS: Final = (1 << 63) - 1


class Attributes:
    def __init__(
        self,
        remote: Remote,
        paths: Paths,
        shown: Shown,
        files: Files,
        spares: Spares,
        device: Device,
    ) -> None:
        self._remote, self._paths, self._shown = remote, paths, shown
        self._files, self._spares, self._device = files, spares, device

    async def getattr(self, call: Call, inode: Inode) -> bytes:
        remote, known, valid_ns = self._remote, inode.stat, CACHE_NS
        if inode.is_rough or not remote.is_true(inode.stat_at):
            valid_ns = int((inode.fetched_until_s - remote.loop.now_s) * 1e9)
            if valid_ns < CACHE_NS // 2:
                try:
                    known, valid_ns = await remote.fetch(inode), CACHE_NS
                except OSError as error:
                    if error.errno != errno.ESTALE or inode.in_snapshot or inode.login == NEVER:
                        raise
                    # A working directory or an open FIFO outlives its name with no handle.
                    known, valid_ns = inode.stat._replace(links=0), 0
        inode.fetched_until_s = 0.0
        if call.opcode == kernel.STATX:
            return self._shown.with_birth_time(inode, known, valid_ns)
        return self._shown.attributes(inode, known, valid_ns)

    async def setattr(self, call: Call, inode: Inode) -> bytes:
        remote, which = self._remote, call.fields[0]
        # `ftruncate` gives a handle. O_TRUNC does not, but its open has just checked the path.
        has_no_handle = which & (_SIZE | _HANDLE) == _SIZE
        is_by_name = has_no_handle and not self._files.may_be_opening(call.pid, inode)
        await self._check_path(call.pid, inode, is_by_name)
        if not which & (_MODE | _UID | _GID | _SIZE | _ATIME | _MTIME):
            return await self._set_nothing(call, inode)
        if which & _DROP_SET_IDS and inode.stat.mode & _SET_IDS and not which & (_UID | _GID):
            await self.drop_set_ids(call, inode)
        request = await self._to_request(call, inode)
        if self._may_set_behind(inode, request):
            now_ns = remote.now_ns()
            charged = inode.stat.used_bytes if request.uid not in (None, inode.stat.uid) else 0
            sent = remote.send_behind(request, now_ns, inode, None)
            remote.delegation.room_bytes -= charged
            known = inode.stat = _after(stamped(inode.stat, now_ns), request, now_ns)
            if sent is not None:
                await remote.confirm(sent)
            return self._shown.attributes(inode, known, 0 if inode.is_rough else CACHE_NS)
        if inode.kind == stat.S_IFDIR and which & _MODE and remote.uid != fs.SUPERUSER:
            remote.inodes.doubt_everything()  # What lies below may be closed to the account now.
        moved_bytes = inode.stat.used_bytes if which & _UID else 0
        if which & _UID and (inode.is_rough or not remote.is_true(inode.stat_at)):
            moved_bytes = max(remote.delegation.room_bytes, 0)  # It may take all of the quota.
        refresh = int(remote.delegation.is_held)
        try:
            found = await remote.change(request, [inode], moved_bytes, refresh)
        except PermissionError:
            # Before Linux 5.11 the kernel drops setuid by a chmod in the writer's name.
            if self._device.features & kernel.HANDLE_KILLPRIV_V2 or not (
                which & _MODE and call.uid
            ):
                raise
            found = await remote.change(request._replace(mode=None), [inode])
        known = to_stat(found)
        if inode.stat.ctime_ns < known.ctime_ns:
            inode.stat = known
        return self._shown.attributes(inode, known)

    async def drop_set_ids(self, call: Call, inode: Inode) -> None:
        """An unprivileged caller changes a program. The server knows only the mount's account."""
        known = await self._remote.fetch(inode)
        mode = stat.S_IMODE(known.mode) & ~self._set_ids_lost(call, known)
        if mode != stat.S_IMODE(known.mode):
            with contextlib.suppress(PermissionError):  # The server drops them with the write.
                await self._remote.change(
                    fs.Setattr(b"", inode.node, mode=mode), [inode], refresh=1
                )
            self._device.forget_attributes(inode.node_id)

    async def drop_capabilities(self, inode: Inode) -> None:
        if self._remote.is_true(inode.plain_at):
            return
        try:
            await self._get(inode, _CAPABILITIES)
        except OSError as error:
            if error.errno != errno.ENODATA:
                raise
        else:
            await self._remote.change(fs.Setxattr(b"", inode.node, _CAPABILITIES, None), [inode])

    async def getxattr(self, call: Call, inode: Inode) -> bytes:
        return _within(await self._get(inode, call.name), call.fields[0])

    async def listxattr(self, call: Call, inode: Inode) -> bytes:
        names = await self._remote.ask(fs.Listxattr(b"", inode.node), inode)
        shown = [name for name in names if not call.uid or not name.startswith(b"trusted.")]
        return _within(b"".join(name + b"\0" for name in shown), call.fields[0])

    async def setxattr(self, call: Call, inode: Inode) -> bytes:
        await self._check_path(call.pid, inode)
        flags = call.fields[1]
        if flags == _MUST_BE_NEW | _MUST_EXIST:
            raise OSError(errno.EINVAL, "an attribute cannot both exist and not exist")
        exists = flags == _MUST_EXIST if flags else None
        request = fs.Setxattr(b"", inode.node, call.name, call.data, exists)
        try:
            await self._remote.change(request, [inode], fs.MAX_XATTR_BYTES)
        finally:
            inode.plain_at = NEVER
        return b""

    async def removexattr(self, call: Call, inode: Inode) -> bytes:
        await self._check_path(call.pid, inode)
        request = fs.Setxattr(b"", inode.node, call.name, None)
        await self._remote.change(request, [inode], fs.MAX_XATTR_BYTES)
        return b""

    async def statfs(self, call: Call, inode: Inode) -> bytes:
        await self._spares.close_all()
        fields = await self._remote.link.call(fs.Statfs())
        usage = fs.Usage(*fields[: len(fs.Usage._fields)])
        # Inodes come on demand, so this is as many as the free space could hold.
        free_inodes = usage.available_blocks * _INODES_PER_BLOCK
        if len(fields) >= len(LimitedUsage._fields):
            free_inodes = LimitedUsage(*fields[: len(LimitedUsage._fields)]).available_inodes
        for_data = usage.available_blocks - usage.available_blocks // _BLOCKS_PER_MAP_NODE
        return kernel.STATFS_OUT.pack(
            usage.total_blocks, usage.free_blocks, for_data,
            usage.inodes + free_inodes, free_inodes,
            usage.block_bytes, fs.MAX_NAME_BYTES, usage.block_bytes,
        )  # fmt: skip

    async def _get(self, inode: Inode, name: bytes) -> bytes:
        remote = self._remote
        if name == _CAPABILITIES and remote.is_true(inode.plain_at):  # Asked before a write.
            raise OSError(errno.ENODATA, "no such attribute")
        asked_at = remote.inodes.clock
        try:
            value: bytes = await remote.ask(fs.Getxattr(b"", inode.node, name), inode)
        except OSError as error:
            if name == _CAPABILITIES and error.errno == errno.ENODATA:
                inode.plain_at = asked_at if inode.changed_at <= asked_at else NEVER
            raise
        return value

    async def _check_path(self, pid: int, inode: Inode, is_by_name: bool = False) -> None:
        """The kernel does not try again for a call on a descriptor, so that must not be refused."""
        if is_by_name or (not inode.opens and inode.kind in _CHECKED_KINDS):
            await self._paths.check(pid, inode)
        self._paths.end(pid)

    async def _set_nothing(self, call: Call, inode: Inode) -> bytes:
        """The kernel sends this for `chown(-1, -1)`, and before it changes a setuid program."""
        known = await self._remote.fetch(inode)
        files = self._files.open_files.values()
        is_written = any(file.inode is inode and file.access & WRITE for file in files)
        if inode.kind != stat.S_IFDIR and self._set_ids_lost(call, known):
            if not is_written and call.uid not in (0, self._shown.swap_uid(known.uid)):
                raise OSError(errno.EPERM, "only its owner may change its mode")
            await self.drop_set_ids(call, inode)
        else:
            with contextlib.suppress(PermissionError):
                await self._remote.change(fs.Setattr(b"", inode.node, gid=known.gid), [inode])
        return self._shown.attributes(inode, await self._remote.fetch(inode))

    async def _to_request(self, call: Call, inode: Inode) -> fs.Setattr:
        which, number, size, atime_s, mtime_s, atime_ns, mtime_ns, mode, uid, gid = call.fields
        at: fs.At = inode.node
        if which & _SIZE:
            which &= ~(_ATIME | _MTIME)  # The server stamps a truncation itself.
            if which & _HANDLE and (file := self._files.get(number)).access & WRITE:
                if file.login != inode.login:
                    await self._files.open_again(file)
                at = file.handle
        new_mode = mode & 0o7777 if which & _MODE else None
        known = inode.stat
        is_given_away = which & (_UID | _GID) and inode.kind != stat.S_IFDIR
        if is_given_away and new_mode is None and self._set_ids_lost(call, known) & stat.S_ISGID:
            new_mode = stat.S_IMODE(known.mode) & ~_SET_IDS
        return fs.Setattr(
            b"",
            at,
            True,
            new_mode,
            self._shown.swap_uid(uid) if which & _UID else None,
            self._shown.swap_gid(gid) if which & _GID else None,
            size if which & _SIZE else None,
            _time(which & _ATIME, which & _ATIME_NOW, atime_s, atime_ns),
            _time(which & _MTIME, which & _MTIME_NOW, mtime_s, mtime_ns),
        )

    def _may_set_behind(self, inode: Inode, request: fs.Setattr) -> bool:
        remote, known = self._remote, inode.stat
        if not remote.may(inode, 0) or request.size is not None or not known.links:
            return False
        if (known.mode | (request.mode or 0)) & _SET_IDS or inode.kind == stat.S_IFLNK:
            return False
        if remote.uid != fs.SUPERUSER:
            keeps_owner = request.uid in (None, known.uid) and request.gid in (None, known.gid)
            if not keeps_owner or (inode.kind == stat.S_IFDIR and request.mode is not None):
                return False
        if request.uid is None or request.uid == known.uid:
            return remote.delegation.has_room(known.uid, 0)
        moved_bytes = known.used_bytes + fs.MAX_XATTR_BYTES
        return not inode.is_rough and remote.delegation.has_room(request.uid, moved_bytes)

    def _set_ids_lost(self, call: Call, known: fs.Stat) -> int:
        """Without the group's right to run it, setgid stays if the caller is in that group."""
        lost = known.mode & _SET_IDS
        may_stay = lost & stat.S_ISGID and not known.mode & stat.S_IXGRP
        if may_stay and (not call.uid or _is_in_group(call, self._shown.swap_gid(known.gid))):
            lost &= ~stat.S_ISGID
        return lost


def _is_in_group(call: Call, gid: int) -> bool:
    """The kernel tells only the caller's first group."""
    with contextlib.suppress(OSError), open(f"/proc/{call.pid}/status", "rb") as status:
        for line in status:
            if line.startswith(b"Groups:") and b"%d" % gid in line.split():
                return True
    return call.gid == gid


def _time(is_set: int, is_now: int, seconds: int, nanoseconds: int) -> Any:
    if not is_set:
        return None
    if is_now:  # The kernel's own clock is coarse, and would be behind the server's.
        return True
    return max(-_MAX_TIME_NS, min(seconds * 1_000_000_000 + nanoseconds, _MAX_TIME_NS))


def _after(known: fs.Stat, request: fs.Setattr, now_ns: int) -> fs.Stat:
    """What the server will make of the request."""
    atime: Any = request.atime_ns
    mtime: Any = request.mtime_ns
    return known._replace(
        mode=known.mode if request.mode is None else stat.S_IFMT(known.mode) | request.mode,
        uid=known.uid if request.uid is None else request.uid,
        gid=known.gid if request.gid is None else request.gid,
        atime_ns=known.atime_ns if atime is None else now_ns if atime is True else atime,
        mtime_ns=known.mtime_ns if mtime is None else now_ns if mtime is True else mtime,
    )


def _within(value: bytes, room: int) -> bytes:
    """With no room, the caller asks for the size."""
    if not room:
        return kernel.SIZE_OUT.pack(len(value))
    if len(value) > room:
        raise OSError(errno.ERANGE, "the buffer is too small")
    return value
