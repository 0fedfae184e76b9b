"""Puts a file or a tree back as a snapshot has it. What has not changed is left alone.

Each file comes back whole or not at all. As with `cp -r`, a failure does not stop the others.
"""

import contextlib
import errno
import os
from collections.abc import AsyncGenerator
from stat import S_IFDIR, S_IFMT, S_IMODE, S_IRWXU, S_ISLNK, S_ISREG

from client import streams
from client.failures import Failures
from client.snapshots.compare import attributes_of, has_same_contents, is_unchanged
from client.snapshots.places import Pair, children, is_directory, pair_in, trace
from client.streams import to_stat
from protocol import fs
from protocol.calls import Sender
from protocol.errors import printable

_PRIVATE = 0o600
"""The mode of a file until it is whole."""

_Visit = tuple[Pair, Pair, AsyncGenerator[Pair | bytes, None]]
"""A directory's parent, the directory, and the entries that are still to be done."""


async def restore(link: Sender, snapshot: bytes, path: bytes) -> None:
    way = await trace(link, snapshot, path)
    if way[-1].then is None:
        cause = f"{printable(way[-1].path)}: it is not in the snapshot {printable(snapshot)}"
        raise OSError(errno.ENOENT, cause)
    for pair in way[:-1]:
        if pair.now and not is_directory(pair.now):
            raise OSError(errno.ENOTDIR, f"{printable(pair.path)}: it is no longer a directory")
    with Failures() as failures:
        await _Restorer(link, await link.send(fs.Whoami()), failures).run(way)


class _Restorer:
    def __init__(self, link: Sender, uid: int, failures: Failures) -> None:
        self._link, self._send, self._uid, self._failures = link, link.send, uid, failures
        self._restored: dict[int, fs.Stat] = {}
        """By their inodes in the snapshot, the files with several names that are back."""

    async def run(self, way: list[Pair]) -> None:
        """A directory that is missing on the way comes back too, but without its other entries."""
        pending: list[_Visit] = []
        parent = way[0]
        for pair in way[1:-1]:
            if pair.now is None:
                with streams.naming(pair.path):
                    pair = await self._make_directory(parent, pair)
                pending.append((parent, pair, _these([])))
            parent = pair
        pending.append((parent, parent._replace(path=b""), _these(way[-1:])))
        while pending:
            above, directory, rest = pending.pop()
            where = directory.path
            try:
                if (found := await anext(rest, None)) is None:
                    await self._leave(above, directory)
                    continue
                pending.append((above, directory, rest))
                if not isinstance(found, Pair):
                    found = await pair_in(self._link, directory, found)
                where = found.path
                if entered := await self._visit(directory, found):
                    pending.append((directory, entered, children(self._link, entered)))
            except OSError as error:
                self._failures.add(error, where)

    async def _visit(self, parent: Pair, pair: Pair) -> Pair | None:
        """Returns a directory whose entries are to be visited. `_leave` then finishes it."""
        if is_directory(pair.now):
            assert pair.now
            if pair.then and not is_directory(pair.then):
                await self._check_readable(pair.then)  # Before anything makes way for it.
            await self._open_up(pair.now)
            return pair
        if is_directory(pair.then):
            return await self._make_directory(parent, pair)
        if pair.then:
            await self._restore_file(parent, pair)
        elif pair.now:
            await self._send(fs.Unlink(pair.name, _node(parent)))
        return None

    async def _leave(self, parent: Pair, pair: Pair) -> None:
        if not pair.path:  # It only holds what was asked for.
            return
        assert pair.now
        if pair.then and is_directory(pair.then):
            await self._set_attributes(pair.then, pair.now)
            return
        await self._send(fs.Rmdir(pair.name, _node(parent)))
        if pair.then:
            await self._restore_file(parent, pair._replace(now=None))

    async def _make_directory(self, parent: Pair, pair: Pair) -> Pair:
        if pair.now:
            await self._send(fs.Unlink(pair.name, _node(parent)))
        request = fs.Create(pair.name, _node(parent), S_IFDIR | S_IRWXU, self._owner(pair))
        return pair._replace(now=to_stat(await self._send(request)))

    async def _restore_file(self, parent: Pair, pair: Pair) -> None:
        then, now = pair.then, pair.now
        assert then
        twin = self._restored.get(then.inode)
        if twin and now and twin.inode == now.inode:
            return
        if twin or not now or not await self._needs_nothing(pair):
            if now and not twin and pair.is_one_file and S_ISREG(now.mode):
                await self._rewrite(then, now)
            else:
                now = await self._make_anew(parent, pair, twin)
        if then.links > 1:
            self._restored[then.inode] = now

    async def _needs_nothing(self, pair: Pair) -> bool:
        with contextlib.suppress(PermissionError):  # Its mode may be what was lost.
            return await is_unchanged(self._link, pair)
        return False

    async def _rewrite(self, then: fs.Stat, now: fs.Stat) -> None:
        """In place, so that its other names and those who have it open see the old bytes too."""
        await self._check_readable(then)
        if self._owns(now):  # Nobody sees the old bytes who could not see them then.
            await self._set_owner(then, now)
            closed = S_IMODE(now.mode & then.mode) | _PRIVATE
            await self._send(fs.Setattr(b"", now.node, mode=closed))
        try:
            if not await has_same_contents(self._link, then, now):
                await self._copy(then, fs.Replace(b"", now.node, b""))
        except OSError:
            with contextlib.suppress(OSError):
                await self._send(fs.Setattr(b"", now.node, mode=S_IMODE(now.mode & then.mode)))
            raise
        await self._set_attributes(then, now)

    async def _make_anew(self, parent: Pair, pair: Pair, twin: fs.Stat | None) -> fs.Stat:
        """What has the name now keeps it until its replacement is whole."""
        then, at = pair.then, _node(parent)
        assert then
        name = b".restoring-" + os.urandom(6).hex().encode() if pair.now else pair.name
        if twin:
            await self._send(fs.Link(b"", twin.node, name, at))
        elif S_ISREG(then.mode):
            await self._copy(then, fs.WriteNew(name, at, b"", _PRIVATE))
        else:
            target = await self._send(fs.Readlink(b"", then.node)) if S_ISLNK(then.mode) else b""
            mode = S_IFMT(then.mode) | _PRIVATE
            await self._send(fs.Create(name, at, mode, None, target, then.device))
        try:
            made = to_stat(await self._send(fs.Lookup(name, at, False)))
            if not twin:
                await self._set_attributes(then, made)
            if pair.now:
                await self._send(fs.Rename(name, at, pair.name, at))
        except BaseException:
            streams.send_and_forget(self._link, fs.Unlink(name, at))
            raise
        return made

    async def _copy(self, then: fs.Stat, request: fs.Replace | fs.WriteNew) -> None:
        async with streams.pinned(self._link, fs.Pin(b"", then.node)) as pin:
            await streams.write_file(self._link, request, streams.read_pieces(self._link, pin))

    async def _set_attributes(self, then: fs.Stat, file: fs.Stat) -> None:
        """Those of a file that is not the caller's are left as they are."""
        now = to_stat(await self._send(fs.Lookup(b"", file.node)))
        if not self._owns(now):
            return
        if self._owns(then):
            wanted = await attributes_of(self._link, then)
            present = await attributes_of(self._link, now)
            for name in sorted(wanted.keys() | present.keys()):
                may_set = self._uid == fs.SUPERUSER or name.startswith(b"user.")
                if may_set and wanted.get(name) != present.get(name):
                    await self._send(fs.Setxattr(b"", now.node, name, wanted.get(name)))
        await self._set_owner(then, now)  # It clears setuid, so the mode comes after.
        if (now.mode, now.uid, now.gid, now.mtime_ns) != (
            then.mode, then.uid, then.gid, then.mtime_ns
        ):  # fmt: skip
            mode = None if S_ISLNK(then.mode) else S_IMODE(then.mode)
            request = fs.Setattr(b"", now.node, False, mode)
            await self._send(request._replace(atime_ns=then.atime_ns, mtime_ns=then.mtime_ns))

    async def _set_owner(self, then: fs.Stat, now: fs.Stat) -> None:
        if self._uid == fs.SUPERUSER and (then.uid, then.gid) != (now.uid, now.gid):
            await self._send(fs.Setattr(b"", now.node, False, uid=then.uid, gid=then.gid))

    async def _open_up(self, directory: fs.Stat) -> None:
        if directory.uid == self._uid != fs.SUPERUSER and ~directory.mode & S_IRWXU:
            mode = S_IMODE(directory.mode) | S_IRWXU
            await self._send(fs.Setattr(b"", directory.node, mode=mode))

    async def _check_readable(self, then: fs.Stat) -> None:
        if S_ISREG(then.mode):
            await self._send(fs.Read(b"", then.node, 0, 0))

    def _owns(self, file: fs.Stat) -> bool:
        return self._uid in (fs.SUPERUSER, file.uid)

    def _owner(self, pair: Pair) -> fs.Owner:
        return (pair.then.uid, pair.then.gid) if pair.then and self._uid == fs.SUPERUSER else None


def _node(directory: Pair) -> bytes:
    assert directory.now
    return directory.now.node


async def _these(pairs: list[Pair]) -> AsyncGenerator[Pair | bytes, None]:
    for pair in pairs:
        yield pair
