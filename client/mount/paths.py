"""Catching the kernel when it has followed a name that another client has changed.

The kernel caches names. So before a call acts on a file, we check that the path at which the file
was last seen still leads to it. If not, the answer is ESTALE, on which the kernel looks up every
name afresh and tries once more, and no further.

The second try must therefore not be refused. A caller that comes back to the same file reached it
by no name that we know, as through its working directory. And a file that its lookup finds is held
open on the server, so that it cannot vanish before the call arrives. We cannot always tell where a
second try ends, so the kernel may not cache the names that it looks up.

Most calls do not say by which name they came. So if a file has turned up under another name, the
first try of each is refused until the kernel has forgotten the old one.
"""

import errno
import stat
from typing import Final

from client.mount.inodes import NEVER, Inode
from client.mount.loop import Reply, start
from client.mount.remote import Remote
from client.streams import to_stat
from protocol import fs

_MAX_RETRY_S: Final = 5.0
"""The second try may end at any step, without a word to us."""


class Retry:
    def __init__(self, refused: Inode, link_name: bytes | None) -> None:
        self.link_name = link_name
        """If the call is a link, the name that it adds. That is looked up after the file."""
        self.free_name: bytes | None = None
        """If its last lookup found nothing, of which name."""
        self.reached: Inode | None = refused
        """The file that was refused, or has been looked up since."""
        self.way: list[Inode] = []
        """The refused file and the directories above it, and all that a link has looked up."""
        self.handle: int | None = None
        above: Inode | None = refused
        while above is not None and above not in self.way:
            self.way.append(above)
            above = above.parent

    def reach(self, inode: Inode) -> None:
        self.reached, self.free_name = inode, None
        if self.link_name is not None:
            self.way.append(inode)


class Paths:
    def __init__(self, remote: Remote) -> None:
        self._remote = remote
        self.retries: dict[int, Retry] = {}
        """By the id of the calling thread."""

    def is_sure(self, inode: Inode) -> bool:
        if inode.parent is None:
            inode.path_at = self._remote.inodes.clock
            return True
        return self._remote.is_true(inode.path_at)

    def begin_check(self, inode: Inode) -> Reply | None:
        """In two halves, so that another request can share the round trip."""
        if self.is_sure(inode):
            return None
        path, at = self.way_to(inode)
        return self._remote.link.call(fs.Lookup(path, at, False))

    def way_to(self, inode: Inode) -> tuple[bytes, bytes | None]:
        """The `path` and `at` by which it was last seen."""
        path, top = inode.path()
        return (b"/" + path, None) if top is self._remote.inodes.root else (path, top.node)

    async def end_check(self, inode: Inode, check: Reply, asked_at: int) -> bool:
        """Whether the path still leads to it."""
        found = None
        try:
            found = to_stat(await check)
        except OSError as error:
            if error.errno in (errno.ENOTCONN, errno.EIO):
                raise
        return self.confirm(inode, found, asked_at)

    def confirm(self, inode: Inode, found: fs.Stat | None, asked_at: int) -> bool:
        """Whether the path still leads to it, given what the server has found there."""
        inode.has_moved = found is None or found.node != inode.node
        if found is not None and not inode.has_moved:
            inode.path_at = NEVER if inode.in_snapshot else asked_at
            self._remote.inodes.learn(inode, found, asked_at)
        return not inode.has_moved

    async def check(self, pid: int, inode: Inode, link_name: bytes | None = None) -> None:
        """For a call that may have come by any name of the file."""
        self.refuse_old_names(pid, inode, link_name)
        await self.check_last_seen(pid, inode, link_name)

    def refuse_old_names(self, pid: int, inode: Inode, link_name: bytes | None = None) -> None:
        """We keep no path but the last, so only the delegation can vouch for the others."""
        if self._remote.loop.now_s >= inode.old_name_until_s:
            inode.old_name_until_s = 0.0
        elif not self._remote.is_true(inode.old_path_at):
            self.refuse_once(pid, inode, link_name)

    async def check_last_seen(self, pid: int, inode: Inode, link_name: bytes | None = None) -> None:
        asked_at = self._remote.inodes.clock
        check = self.begin_check(inode)
        if check is not None and not await self.end_check(inode, check, asked_at):
            self.refuse_if_moved(pid, inode, link_name)

    def refuse_if_moved(self, pid: int, inode: Inode, link_name: bytes | None = None) -> None:
        """By what the last check found."""
        if inode.has_moved:
            self.refuse_once(pid, inode, link_name)
            inode.has_moved = False
            if inode.kind != stat.S_IFREG:  # A file may only have been replaced a second time.
                inode.parent = None

    def refuse_revalidation(self, pid: int, directory: Inode, name: bytes) -> None:
        """For a first try's lookup in a moved directory. If the kernel has the name but it has
        expired, a refusal only makes it drop the name and ask again, which is no second try."""
        known, retry = directory.children.get(name), self.retries.get(pid)
        is_dropped = retry is not None and retry.free_name == name
        if pid and known is not None and known.lookups > 0 and not is_dropped:
            self.expect_retry(pid, directory)
            self.note_free(pid, name)
            raise OSError(errno.ESTALE, "the directory has moved")

    async def check_as_judged(self, pid: int, inode: Inode) -> None:
        """For an open, which the kernel has allowed by the mode and owner that it was last told."""
        told = inode.told
        if not self.is_sure(inode):
            await self.check(pid, inode)
        elif not self._remote.is_true(inode.stat_at):
            await self._remote.fetch(inode)
        if judged(inode.stat) != judged(told):
            self.refuse_once(pid, inode)
        self.end(pid)

    def refuse_once(self, pid: int, inode: Inode, link_name: bytes | None = None) -> None:
        """Returns if this is the second try. Callers in other pid namespaces cannot be told apart,
        and are never refused."""
        if pid and not self.is_second_try(pid, inode):
            self.expect_retry(pid, inode, link_name)
            raise OSError(errno.ESTALE, "the file has moved or changed hands")

    def is_second_try(self, pid: int, inode: Inode) -> bool:
        retry = self.retries.get(pid)
        return retry is not None and (inode is retry.reached or inode in retry.way)

    def expect_retry(self, pid: int, inode: Inode, link_name: bytes | None = None) -> None:
        """The caller is about to get ESTALE."""
        if pid:
            self.end(pid)
            retry = self.retries[pid] = Retry(inode, link_name)
            start(self._expire(pid, retry))

    async def hold(self, retry: Retry, node: bytes) -> bool:
        """Returns False if the file has gone already."""
        self._let_go(retry)
        try:
            retry.handle = (await self._remote.link.call(fs.Open(b"", node, 0)))[0]
        except OSError as error:
            return error.errno != errno.ESTALE
        if retry not in self.retries.values():
            self._let_go(retry)
        return True

    def note_free(self, pid: int, name: bytes) -> None:
        """A lookup has found nothing. Only a link goes on from there to a file that it has seen.
        But if the name was cached the kernel asks once more, and by then it may be taken."""
        retry = self.retries.get(pid)
        if retry is not None and name != retry.link_name:
            retry.free_name, retry.reached, retry.way = name, None, []
            self._let_go(retry)

    def note_lookup(self, pid: int, name: bytes) -> None:
        """After a free name, any other belongs to the next system call."""
        retry = self.retries.get(pid)
        if retry is not None and retry.free_name not in (None, name):
            self.end(pid)

    def end(self, pid: int) -> None:
        """The system call has got as far as it needs names for."""
        if self.retries:
            retry = self.retries.pop(pid, None)
            if retry is not None:
                self._let_go(retry)

    def forget_handles(self) -> None:
        for retry in self.retries.values():
            retry.handle = None

    async def _expire(self, pid: int, retry: Retry) -> None:
        await self._remote.loop.after(_MAX_RETRY_S)
        if self.retries.get(pid) is retry:
            self.end(pid)

    def _let_go(self, retry: Retry) -> None:
        if retry.handle is not None:
            self._remote.link.send(fs.Close(retry.handle))
            retry.handle = None


def judged(known: fs.Stat) -> tuple[int, int, int]:
    return known.mode, known.uid, known.gid
