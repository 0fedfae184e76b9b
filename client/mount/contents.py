"""The bytes of an open file: reading, writing, holes, and copying inside the server."""

import contextlib
import errno
import os
from typing import Final

from client.mount import kernel
from client.mount.attributes import Attributes
from client.mount.files import READ, Files
from client.mount.inodes import NEVER, Inode
from client.mount.kernel import Call
from client.mount.remote import Remote, stamped
from client.mount.shown import CACHE_S
from protocol import fs, holes, mounts

_DIRECT: Final[int] = getattr(os, "O_DIRECT", 0)
_FROM_MAPPING: Final = 1
_CALLER_IS_UNPRIVILEGED: Final = 4
_SET_IDS: Final = 0o6000
_KEEP_SIZE: Final = 1
_PUNCH_HOLE: Final = 2
_ZERO_RANGE: Final = 16
_MAX_COPY_BYTES: Final = 1 << 30
_MAX_STEP_BYTES: Final = 4 << 20


class Contents:
    def __init__(self, remote: Remote, files: Files, attributes: Attributes) -> None:
        self._remote, self._files, self._attributes = remote, files, attributes

    async def read(self, call: Call, inode: Inode) -> bytes:
        number, offset, size, _, _ = call.fields
        ahead, inode.ahead = inode.ahead, None
        if ahead is not None:
            with contextlib.suppress(OSError):
                contents: bytes | None = await ahead
                is_true = self._remote.is_true(inode.ahead_at)
                if contents is not None and is_true and inode.changed_at <= inode.ahead_at:
                    return contents[offset : offset + size]
        request = fs.Read(b"", self._files.get(number).handle, offset, size)
        data: bytes = await self._remote.ask(request, inode)
        return data

    async def write(self, call: Call, inode: Inode) -> bytes:
        remote, (number, offset, size, how, flags) = self._remote, call.fields
        file, is_by_call = self._files.get(number), not how & _FROM_MAPPING
        if file.is_direct and remote.loop.now_s >= file.mode_until_s:
            if not remote.is_true(inode.stat_at):
                await remote.fetch(inode)
            file.mode_until_s, file.may_have_capabilities = remote.loop.now_s + CACHE_S, True
        if how & _CALLER_IS_UNPRIVILEGED and inode.stat.mode & _SET_IDS:
            await self._attributes.drop_set_ids(call, inode)
        if file.may_have_capabilities:  # The kernel sees to this only for a cached write.
            await self._attributes.drop_capabilities(inode)
            file.may_have_capabilities = False
        appends = is_by_call and flags & os.O_APPEND != 0  # Only the server knows where it ends.
        request = fs.Write(b"", file.handle, None if appends else offset, call.data)
        known = inode.stat
        end = (known.size if appends else offset) + size
        has_room = remote.delegation.is_held and remote.delegation.has_room(known.uid, size)
        is_plain = not known.mode & _SET_IDS and end <= fs.MAX_FILE_BYTES
        if has_room and is_plain and remote.is_true(inode.stat_at):
            now_ns = remote.now_ns()
            sent = remote.send_behind(request, now_ns, inode, None, size)
            _note_write(inode, end - size, end, now_ns)
            if sent is not None:
                await remote.confirm(sent)
        else:
            await remote.change(request, [inode], size, refresh=int(has_room and is_plain))
        if file.is_direct or flags & _DIRECT:  # A reader may have filled pages in the meantime.
            inode.pages_at, inode.pages_ctime_ns = NEVER, 0
        if file.is_direct and is_by_call and flags & os.O_DSYNC:  # And to this.
            await self._files.fsync(call, inode)
        return kernel.SIZE_OUT.pack(size)

    async def lseek(self, call: Call, inode: Inode) -> bytes:
        """SEEK_DATA and SEEK_HOLE. The kernel does the other kinds itself."""
        file, offset, whence = self._files.get(call.fields[0]), call.fields[1], call.fields[2]
        at = file.handle if file.access & READ else inode.node
        position = offset
        while position >= 0:
            try:
                extents, end = (await self._remote.ask(fs.Extents(b"", at, position), inode))[:2]
            except PermissionError:  # One who may only write is shown no holes.
                end = (await self._remote.fetch(inode)).size
                extents = [(position, end)]
            if end <= position:
                break
            if whence == os.SEEK_DATA:
                if extents:
                    return kernel.OFFSET_OUT.pack(extents[0][0])
            elif not extents or extents[0][0] > position:
                return kernel.OFFSET_OUT.pack(position)
            elif extents[0][1] < end:
                return kernel.OFFSET_OUT.pack(extents[0][1])
            position = end
        if whence == os.SEEK_HOLE and position > offset:
            return kernel.OFFSET_OUT.pack(position)  # The end of the file counts as a hole.
        raise OSError(errno.ENXIO, "there is nothing of the kind from there on")

    async def fallocate(self, call: Call, inode: Inode) -> bytes:
        remote, (number, offset, size, mode) = self._remote, call.fields
        if mode & ~(_KEEP_SIZE | _PUNCH_HOLE | _ZERO_RANGE):
            raise OSError(errno.EOPNOTSUPP, "no such mode of fallocate")
        handle, keep_size = self._files.get(number).handle, bool(mode & _KEEP_SIZE)
        if mode & (_PUNCH_HOLE | _ZERO_RANGE):
            await remote.change(holes.Punch(b"", handle, offset, size), [inode])
        while size and not mode & _PUNCH_HOLE:
            request = holes.Allocate(b"", handle, offset, size, keep_size)
            done = await remote.change(request, [inode], _MAX_STEP_BYTES)
            offset, size = offset + done, size - done
        return b""

    async def copy_file_range(self, call: Call, inode: Inode) -> bytes:
        remote, (number, offset, _, new_number, new_offset, size) = self._remote, call.fields
        source, target = self._files.get(number), self._files.get(new_number)
        if target.login != remote.inodes.login:
            await self._files.open_again(target)
        size, copied = min(size, _MAX_COPY_BYTES), 0
        while copied < size:
            request = holes.CopyRange(
                b"", source.handle, offset + copied, b"", target.handle, new_offset + copied,
                size - copied,
            )  # fmt: skip
            try:
                step_bytes = min(size - copied, _MAX_STEP_BYTES)
                done = await remote.change(request, [target.inode], step_bytes, source=inode)
            except OSError:
                if not copied:
                    raise
                break  # The caller asks for the rest, and is told why then.
            if not done:
                break
            copied += done
        return kernel.SIZE_OUT.pack(copied)


def _note_write(inode: Inode, start: int, end: int, now_ns: int) -> None:
    """What the server will do to the attributes. The used space is plain only after an append."""
    known = inode.stat
    size = max(known.size, end)
    was_packed = known.size <= mounts.MAX_SLICED_BYTES or inode.packed_ctime_ns == known.ctime_ns
    if size <= mounts.MAX_SLICED_BYTES or (was_packed and start == known.size):
        inode.stat = stamped(known, now_ns, size, mounts.packed_bytes(size))
        inode.packed_ctime_ns = inode.stat.ctime_ns
    else:
        inode.stat = stamped(known, now_ns, size, known.used_bytes + size - known.size)
        inode.is_rough = True
