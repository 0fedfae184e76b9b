"""The three ways in which a handler turns to the server: to ask, to change, and to send behind.

Requests on the connection overlap, so one that waits for the disk holds up no other. Only those
that were sent behind keep their order, and a request about their files waits for them.
"""

import contextlib
import errno
import logging
import time
from collections import deque
from collections.abc import Awaitable, Callable
from typing import Any, Final

from client.mount.delegation import Delegation
from client.mount.inodes import NEVER, Inode, Inodes, as_stat, stale
from client.mount.link import Link, not_connected
from client.mount.loop import Loop, Reply
from client.mount.shown import CACHE_S
from client.streams import to_stat
from protocol import fs, mounts
from protocol.errors import error_message
from protocol.mounts import CHANGE_BYTES
from protocol.schema import Request

_MAX_BEHIND_BYTES: Final = 4 << 20
"""With more than this unanswered, a caller waits. So a recall has little to wait for."""
_LINKS: Final[int] = fs.Stat._fields.index("links")
_SIZE: Final[int] = fs.Stat._fields.index("size")
_USED: Final[int] = fs.Stat._fields.index("used_bytes")
_MTIME: Final[int] = fs.Stat._fields.index("mtime_ns")
_CTIME: Final[int] = fs.Stat._fields.index("ctime_ns")

log = logging.getLogger(__name__)


class Behind:
    """A request that was sent behind, and has not been answered yet."""

    def __init__(self, request_id: int, size_bytes: int, inode: Inode, other: Inode | None) -> None:
        self.request_id, self.size_bytes = request_id, size_bytes
        self.inode, self.other = inode, other
        self.reply: Reply | None = None
        """Set while its caller is still there to be told of a failure."""


class Remote:
    def __init__(self, loop: Loop, link: Link, inodes: Inodes, uid: int) -> None:
        self.loop, self.link, self.inodes, self.uid = loop, link, inodes, uid
        self.delegation = Delegation(loop, link, inodes, uid)
        self.answered_behind = 0
        """The id of the last request that was sent behind and has been answered."""
        self.changed_at = self.synced_at = 0
        self.has_lost_changes = False
        self.close_spares: Callable[[], Awaitable[bool]] | None = None
        self._behind: deque[Behind] = deque()
        self._behind_bytes = 0
        self._last_ns = 0
        link.on_answer = self._on_answer

    # What is known without asking

    def is_true(self, stamp: int) -> bool:
        return stamp >= self.inodes.since and self.delegation.is_held

    def may(self, inode: Inode, bits: int) -> bool:
        """Whether the server is sure to allow what takes these of the owner's permission bits."""
        if not self.is_true(inode.stat_at):
            return False
        known = inode.stat
        return self.uid == fs.SUPERUSER or (known.uid == self.uid and known.mode & bits == bits)

    # Asking

    def ask(self, request: Request, inode: Inode) -> Reply:
        """A request that depends on no file but this one."""
        is_settled = inode.last_behind <= self.answered_behind
        return self.link.call(request, mounts.OVERTAKE if is_settled else None)

    async def fetch(self, inode: Inode) -> fs.Stat:
        asked_at = self.inodes.clock
        found = to_stat(await self.ask(fs.Lookup(b"", inode.node), inode))
        self.inodes.learn(inode, found, asked_at)
        return found

    async def get(self, node_id: int) -> Inode:
        inode = self.inodes.get(node_id)
        if inode.login != self.inodes.login:
            await self.find_again(inode)
        return inode

    async def find_again(self, inode: Inode) -> None:
        """Get a node for an inode whose own ended with an earlier login."""
        inodes = self.inodes
        login, (path, top) = inodes.login, inode.path()
        if top is not inodes.root or (inode.login == NEVER and inode is not top):
            raise stale()
        try:
            found = to_stat(await self.link.call(fs.Lookup(b"/" + path, None, False)))
        except (FileNotFoundError, NotADirectoryError):
            raise stale() from None
        if inode is not top and (inode.login == NEVER or not inode.is_same_file(found)):
            raise stale()
        inode.node, inode.login = found.node, login

    # Changing

    async def change(
        self,
        request: Request,
        changed: list[Inode],
        size_bytes: int = 0,
        refresh: int = 0,
        source: Inode | None = None,
    ) -> Any:
        """Wait for a change to these files, which takes up to `size_bytes` and may read `source`.

        The kernel will want the attributes of the first `refresh` of them, so those come along.
        """
        try:
            return await self._change(request, changed, size_bytes, refresh, source)
        except OSError as error:
            is_full = error.errno in (errno.ENOSPC, errno.EDQUOT)
            if not (is_full and self.close_spares is not None and await self.close_spares()):
                raise
        return await self._change(request, changed, size_bytes, refresh, source)

    async def _change(
        self,
        request: Request,
        changed: list[Inode],
        size_bytes: int,
        refresh: int,
        source: Inode | None,
    ) -> Any:
        inodes, delegation = self.inodes, self.delegation
        size_bytes += CHANGE_BYTES
        # It may pass what was sent behind only if it cannot take the room that was promised.
        overtakes = size_bytes <= delegation.room_bytes or not self._behind
        for inode in changed if source is None else [source, *changed]:
            overtakes = overtakes and inode.last_behind <= self.answered_behind
        order = mounts.OVERTAKE if overtakes else None
        asked_s, asked_at = self.loop.now_s, self._doubt(changed)
        delegation.room_bytes -= size_bytes
        delegation.running_bytes += size_bytes
        reply = self.link.call(request, order)
        afterwards = [(i, self.link.call(fs.Lookup(b"", i.node), order)) for i in changed[:refresh]]
        try:
            result = await reply
        finally:
            delegation.running_bytes -= size_bytes
            # An answer that is here already has passed the change, which waited for the disk.
            afterwards = [(i, r) for i, r in afterwards if i.changed_at <= asked_at and not r.done]
            is_same_term = asked_at >= inodes.since
            done_at = self._doubt(changed)
        login = inodes.login
        for inode, attributes in afterwards:
            with contextlib.suppress(OSError):
                if inodes.learn(inode, to_stat(await attributes), done_at):
                    inode.fetched_until_s = asked_s + CACHE_S
                    inode.stat_at = inode.stat_at if is_same_term else NEVER
        if login != inodes.login:  # A handle in the result may be another file's by now.
            raise stale() if self.link.is_open else not_connected()
        return result

    def now_ns(self) -> int:
        """The time for a change that is sent behind. The server stamps the files with it too."""
        self._last_ns = max(time.time_ns(), self._last_ns + 1)
        return self._last_ns

    def send_behind(
        self, request: Request, now_ns: int, inode: Inode, other: Inode | None, size_bytes: int = 0
    ) -> Behind | None:
        """Send a change that is sure to succeed. Its caller then notes what it will do.

        Returns None if the kernel may be answered at once, or else something to `confirm`.
        """
        link, delegation = self.link, self.delegation
        sent = Behind(link.send(request, now_ns), size_bytes, inode, other)
        self._behind.append(sent)
        self._behind_bytes += size_bytes
        delegation.room_bytes -= size_bytes + CHANGE_BYTES
        inode.last_behind = sent.request_id
        if not isinstance(request, mounts.Reopen):
            self.inodes.note_change(inode)
            if other is not None:
                other.last_behind = sent.request_id
                self.inodes.note_change(other)
            self.changed_at = self.inodes.clock
        if self._is_safe():
            return None
        sent.reply = Reply()
        return sent

    async def confirm(self, sent: Behind) -> None:
        """Wait until the request is safely in the socket, or else for the server's answer."""
        reply = sent.reply
        assert reply is not None
        if self.link.outbox:
            await self.link.emptied()
        if reply.done or not self._is_safe():
            self.link.waiting[-sent.request_id] = reply  # So the link knows that we are waiting.
            try:
                await reply
            finally:
                self.link.waiting.pop(-sent.request_id, None)
        sent.reply = None

    def close(self, handle: int, can_wait: bool = False) -> None:
        """One that can wait goes with the next request, which at the latest ends the delegation."""
        self.link.send(fs.Close(handle), None, can_wait and self.delegation.is_held)

    async def sync(self) -> None:
        changed_at = self.changed_at
        await self.link.call(fs.Sync())
        self.synced_at = max(self.synced_at, changed_at)

    @property
    def is_idle(self) -> bool:
        return not self._behind and not self.link.waiting

    def note_loss(self, inode: Inode, error: int) -> None:
        """A change that its caller was told had succeeded. The next fsync or close reports it."""
        inode.failures, inode.failure = inode.failures + 1, error
        self.has_lost_changes = True

    def end_login(self) -> None:
        """Every node and handle has ended, and the delegation."""
        self.inodes.login += 1
        self.inodes.doubt_everything()
        self.delegation.lose()

    def abandon_behind(self) -> None:
        """The connection has ended, so these will never be answered."""
        behind, self._behind, self._behind_bytes = self._behind, deque(), 0
        self.answered_behind = self.link.last_id
        for sent in behind:
            if sent.reply is not None:
                sent.reply.settle(None, OSError(errno.ENOTCONN, "the server is gone"))

    def _is_safe(self) -> bool:
        """The clock is read after sending. If the lease holds now, the server cannot have let
        anybody else in yet, and it empties the socket before it does."""
        return (
            not self.link.outbox
            and len(self._behind) <= mounts.MAX_BEHIND
            and self._behind_bytes <= _MAX_BEHIND_BYTES
            and time.monotonic() < self.delegation.until_s
        )

    def _doubt(self, changed: list[Inode]) -> int:
        self.inodes.clock += 1
        for inode in changed:
            self.inodes.note_change(inode)
            inode.stat_at = NEVER
        self.changed_at = self.inodes.clock
        return self.changed_at

    def _on_answer(self, request_id: int, error: OSError | None) -> None:
        if not self._behind or self._behind[0].request_id != request_id:
            return
        sent = self._behind.popleft()
        self._behind_bytes -= sent.size_bytes
        self.answered_behind = request_id
        if error is not None:
            self.inodes.doubt_everything()
            self.delegation.give_back()
        if sent.reply is not None:
            self.loop.stay_awake()
            sent.reply.settle(None, error)
        elif error is not None:
            log.error("a change failed after it had been answered: %s", error_message(error))
            for inode in (sent.inode, sent.other):
                if inode is not None:
                    self.note_loss(inode, error.errno or errno.EIO)


def stamped(known: fs.Stat, now_ns: int, size: int | None = None, used_bytes: int = 0) -> fs.Stat:
    """The attributes after a change at this time. With `size`, it is a change to the contents."""
    fields: list[Any] = list(known)
    fields[_CTIME] = max(now_ns, known.ctime_ns + 1)
    if size is not None:
        fields[_SIZE], fields[_USED], fields[_MTIME] = size, used_bytes, now_ns
    return as_stat(fields)


def with_links(known: fs.Stat, links: int) -> fs.Stat:
    fields: list[Any] = list(known)
    fields[_LINKS] = links
    return as_stat(fields)
