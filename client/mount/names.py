"""Making, removing and moving names.

The kernel looks a new name up just before it makes it, and that lookup has checked the path to the
directory. A name that exists may come from the kernel's cache, so its path is checked here.
"""

import errno
import os
import stat
from typing import Final

from client.mount import kernel
from client.mount.files import Files, access_for
from client.mount.inodes import NEVER, Inode
from client.mount.kernel import Call
from client.mount.paths import Paths
from client.mount.remote import Remote, stamped, with_links
from client.mount.shown import Shown
from client.mount.spares import Spares
from client.streams import to_stat
from protocol import fs, holes, mounts
from protocol.schema import Request

_NEW: Final = int(fs.OpenFlag.CREATE | fs.OpenFlag.EXCLUSIVE)
_NO_REPLACE: Final = 1
_EXCHANGE: Final = 2
_WHITEOUT: Final = 4
_WRITE_AND_ENTER: Final = 0o300
_FEW_LINKS: Final = 1 << 16
_BLOCK_BYTES: Final = 4096


class Names:
    def __init__(
        self,
        remote: Remote,
        paths: Paths,
        shown: Shown,
        files: Files,
        spares: Spares,
        for_others: bool,
    ) -> None:
        self._remote, self._inodes, self._paths, self._shown = remote, remote.inodes, paths, shown
        self._files, self._spares, self._for_others = files, spares, for_others

    async def create(self, call: Call, directory: Inode) -> bytes:
        flags, mode, owner = call.fields[0], call.fields[1] & 0o7777, self._owner(call)
        self._check_looked_up(call.pid, directory)
        if self._may_create_behind(directory, call.name, mode, owner):
            pool = self._spares.pool(directory, owner)
            if not pool.files and pool.coming is not None:
                await pool.coming
            if self._may_create_behind(directory, call.name, mode, owner):
                spare = self._spares.take(directory, owner)
                if spare is not None:
                    return await self._name_spare(call, directory, spare[0], spare[1])
        # Always exclusive: the kernel has not judged the caller's right to a file that exists.
        request = fs.Open(call.name, directory.node, access_for(flags) | _NEW, mode, owner)
        since = self._inodes.since
        self._remote.delegation.handles -= 1
        try:
            opened = await self._remote.change(request, [directory], refresh=1)
        except FileExistsError:
            if flags & os.O_EXCL:
                raise
            self._paths.expect_retry(call.pid, directory)
            raise OSError(errno.ESTALE, "another client has just made it; look again") from None
        inode = self._enter_new(directory, call.name, to_stat(opened[1]), since)
        return self._shown.entry(inode, inode.stat) + self._files.adopt(inode, opened[0], flags)

    async def tmpfile(self, call: Call, directory: Inode) -> bytes:
        await self._check(call.pid, directory)
        flags, mode, since = call.fields[0], call.fields[1] & 0o7777, self._inodes.since
        request = holes.OpenUnnamed(b"", directory.node, access_for(flags), mode, self._owner(call))
        self._remote.delegation.handles -= 1
        opened = await self._remote.change(request, [])
        inode = self._enter_new(None, b"", to_stat(opened[1]), since)
        # The kernel takes one link away itself, and is told the truth at the next stat.
        entry = self._shown.entry(inode, inode.stat._replace(links=1), 0)
        return entry + self._files.adopt(inode, opened[0], flags)

    async def mknod(self, call: Call, directory: Inode) -> bytes:
        return await self._make(call, directory, call.fields[0], b"", call.fields[1])

    async def mkdir(self, call: Call, directory: Inode) -> bytes:
        return await self._make(call, directory, stat.S_IFDIR | call.fields[0], b"", 0)

    async def symlink(self, call: Call, directory: Inode) -> bytes:
        return await self._make(call, directory, stat.S_IFLNK | 0o777, call.second_name, 0)

    async def readlink(self, call: Call, inode: Inode) -> bytes:
        """The kernel asks each time that it follows the link, so this is a step of a path."""
        reply = self._remote.ask(fs.Readlink(b"", inode.node), inode)
        await self._paths.check(call.pid, inode)
        target: bytes = await reply
        return target

    async def link(self, call: Call, directory: Inode) -> bytes:
        inode = await self._remote.get(call.fields[0])
        self._paths.refuse_if_moved(call.pid, directory, call.name)
        await self._paths.check(call.pid, inode, call.name)
        self._paths.end(call.pid)
        remote, request = self._remote, fs.Link(b"", inode.node, call.name, directory.node)
        is_known = remote.may(inode, 0) and 0 < inode.stat.links < _FEW_LINKS and not inode.is_rough
        if not (is_known and self._may_add_behind(directory, call.name, inode.stat.uid)):
            found = to_stat(await remote.change(request, [directory, inode], refresh=2))
            self._inodes.place_anew(directory, call.name, inode)
            return self._shown.entry(inode, found)
        now_ns = remote.now_ns()
        sent = remote.send_behind(request, now_ns, inode, directory)
        _count_entries(directory, 1, now_ns)
        found = inode.stat = with_links(stamped(inode.stat, now_ns), inode.stat.links + 1)
        self._inodes.place_anew(directory, call.name, inode)
        if sent is not None:
            await remote.confirm(sent)
        return self._shown.entry(inode, found)

    async def unlink(self, call: Call, directory: Inode) -> bytes:
        remote, name = self._remote, call.name
        inode = directory.children.get(name)
        if inode is None or not self._may_unlink_behind(directory, name, inode):
            inode = await self._existing(call.pid, directory, name)
        self._paths.end(call.pid)
        request = fs.Unlink(name, directory.node)
        if inode is None or not self._may_unlink_behind(directory, name, inode):
            await remote.change(request, [directory, inode] if inode else [directory], refresh=1)
            self._removed(directory, name, inode)
            return b""
        now_ns = remote.now_ns()
        sent = remote.send_behind(request, now_ns, inode, directory)
        _count_entries(directory, -1, now_ns)
        inode.stat = stamped(inode.stat, now_ns)
        self._removed(directory, name, inode)
        if sent is not None:
            await remote.confirm(sent)
        return b""

    async def rmdir(self, call: Call, directory: Inode) -> bytes:
        inode = await self._existing(call.pid, directory, call.name)
        if inode is not None:
            self._spares.close(inode)
        request = fs.Rmdir(call.name, directory.node)
        await self._remote.change(request, [directory, inode] if inode else [directory], refresh=1)
        self._removed(directory, call.name, inode)
        return b""

    async def rename(self, call: Call, old: Inode) -> bytes:
        flags = call.fields[1] if call.opcode == kernel.RENAME2 else 0
        if flags & ~(_NO_REPLACE | _EXCHANGE | _WHITEOUT):
            raise OSError(errno.EINVAL, "no such way to rename")
        new, inodes = await self._remote.get(call.fields[0]), self._inodes
        name, new_name, exchange = call.name, call.second_name, flags == _EXCHANGE
        self._paths.refuse_if_moved(call.pid, new)
        moved = await self._existing(call.pid, old, name)
        other = new.children.get(new_name)
        if other is not None and other.in_snapshot:  # To the server, /.snapshots is a free name.
            raise OSError(errno.EROFS, "a snapshot is read-only")
        fields = name, old.node, new_name, new.node, not flags & _NO_REPLACE
        request: Request = fs.Rename(*fields, exchange)
        if flags & _WHITEOUT:
            request = mounts.RenameWhiteout(*fields, self._owner(call))
        parents = [old] if new is old else [old, new]
        changed = parents + [inode for inode in (moved, other) if inode is not None]
        await self._remote.change(request, changed, refresh=len(parents))
        if flags & _WHITEOUT:
            old.listed_at = NEVER
        if moved is None or moved is other:
            inodes.doubt_everything()
            return b""
        inodes.displace(old, name)
        if other is None:
            inodes.place_anew(new, new_name, moved)
            return b""
        if exchange:
            inodes.displace(new, new_name)
            inodes.place(old, name, other, other.path_at)
        else:
            self._removed(new, new_name, other)
        inodes.place(new, new_name, moved, moved.path_at)
        return b""

    def _may_add_behind(self, directory: Inode, name: bytes, owner: int) -> bool:
        remote = self._remote
        return (
            remote.may(directory, _WRITE_AND_ENTER)
            and directory.stat.links > 0
            and name not in directory.children
            and directory.free_name == name
            and remote.is_true(directory.free_name_at)
            and remote.delegation.has_room(owner, 0)
        )

    def _may_create_behind(self, directory: Inode, name: bytes, mode: int, owner: fs.Owner) -> bool:
        return (
            not (directory.stat.mode | mode) & stat.S_ISGID
            and self._remote.delegation.handles > mounts.MAX_SPARES
            and self._may_add_behind(directory, name, owner[0] if owner else self._remote.uid)
        )

    async def _name_spare(self, call: Call, directory: Inode, handle: int, spare: fs.Stat) -> bytes:
        remote, flags, mode = self._remote, call.fields[0], call.fields[1] & 0o7777
        now_ns = remote.now_ns()
        inode = self._inodes.find(spare)
        request = mounts.NameSpare(call.name, directory.node, handle, mode)
        sent = remote.send_behind(request, now_ns, inode, directory)
        _count_entries(directory, 1, now_ns)
        made = fs.Stat(
            spare.inode, spare.generation, stat.S_IFREG | mode, 1, spare.uid, spare.gid, 0, 0, 0,
            now_ns, now_ns, now_ns, now_ns, spare.node,
        )  # fmt: skip
        self._enter_new(directory, call.name, made, self._inodes.since)
        if sent is not None:
            try:
                await remote.confirm(sent)
            except OSError as error:
                if error.errno not in (errno.EBADF, errno.EEXIST):
                    raise
                raise OSError(errno.ESTALE, "the delegation ran out meanwhile; try again") from None
        return self._shown.entry(inode, made) + self._files.adopt(inode, handle, flags)

    def _may_unlink_behind(self, directory: Inode, name: bytes, inode: Inode) -> bool:
        remote = self._remote
        return (
            remote.may(directory, _WRITE_AND_ENTER)
            and inode.was_last_seen_at(directory, name)
            and remote.is_true(min(inode.path_at, inode.stat_at))
            and remote.delegation.has_room(remote.uid, 0)
        )

    async def _make(
        self, call: Call, directory: Inode, mode: int, target: bytes, device: int
    ) -> bytes:
        self._check_looked_up(call.pid, directory)
        since = self._inodes.since
        request = fs.Create(call.name, directory.node, mode, self._owner(call), target, device)
        found = to_stat(await self._remote.change(request, [directory], refresh=1))
        inode = self._enter_new(directory, call.name, found, since)
        if inode.kind == stat.S_IFDIR and not found.mode & stat.S_ISGID:
            self._spares.prepare(inode, request.owner)
        return self._shown.entry(inode, found)

    def _enter_new(self, directory: Inode | None, name: bytes, made: fs.Stat, since: int) -> Inode:
        """A file that has just been made. `since` is as it was when that was asked for."""
        inodes = self._inodes
        inode = inodes.find(made)
        if directory is not None:
            inodes.place_anew(directory, name, inode)
        inodes.note_change(inode)
        known_at = inodes.clock if since == inodes.since else NEVER
        inode.stat, inode.listed_to = made, None
        inode.stat_at = inode.listed_at = inode.pages_at = inode.plain_at = known_at
        inode.path_at = min(inode.path_at, known_at)
        self._remote.changed_at = inodes.clock
        return inode

    def _check_looked_up(self, pid: int, directory: Inode) -> None:
        self._paths.refuse_if_moved(pid, directory)
        self._paths.end(pid)

    async def _check(self, pid: int, inode: Inode) -> None:
        """For a directory, or for a file whose name the call gives."""
        await self._paths.check_last_seen(pid, inode)
        self._paths.end(pid)

    async def _existing(self, pid: int, directory: Inode, name: bytes) -> Inode | None:
        """The file that has this name, once the path to it has been checked."""
        inode = directory.children.get(name)
        if inode is not None and not inode.was_last_seen_at(directory, name):
            self._inodes.place(directory, name, inode, NEVER)  # It was last seen by another name.
        if inode is not None and inode.login != self._inodes.login:
            await self._remote.find_again(inode)
        await self._check(pid, inode or directory)
        return inode

    def _removed(self, directory: Inode, name: bytes, inode: Inode | None) -> None:
        self._inodes.displace(directory, name)
        if inode is None:
            self._inodes.doubt_everything()
        else:
            links = 0 if inode.kind == stat.S_IFDIR else max(inode.stat.links - 1, 0)
            inode.stat = with_links(inode.stat, links)

    def _owner(self, call: Call) -> fs.Owner:
        if self._for_others:
            return self._shown.swap_uid(call.uid), self._shown.swap_gid(call.gid)
        return None


def _count_entries(directory: Inode, change: int, now_ns: int) -> None:
    """What the server will do to a directory that gains or loses a file."""
    size = directory.stat.size + change
    directory.stat = stamped(directory.stat, now_ns, size, _BLOCK_BYTES if size else 0)
