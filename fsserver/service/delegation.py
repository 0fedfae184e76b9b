"""Who holds the delegation, and getting it back. `protocol.mounts` says what it is for.

While a mount holds it, everybody else's requests wait at a gate. The first to arrive has the holder
recalled. If the holder has not given it back when its lease runs out, the server takes it: it first
runs all that lies in the holder's socket, since those calls have been answered already.
"""

import asyncio
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

from fsserver.service.peer import Peer
from protocol import mounts

QUIET_S = 0.05
"""Nobody gets the delegation until the others have made no request for this long."""
PENALTY_S = 5.0
"""Nor does a mount that made others wait out its lease, or wait LATE_S, for this long."""
LATE_S = 0.5

_UNGATED = frozenset({
    "hello", "resume", "whoami", "close", "activity", "watch", "watch_blocks", "lock", "find_lock",
    "cancel_lock", "mount", "delegate", "give_back", "reset_done", "peek_list", "peek_file",
})  # fmt: skip
"""The requests that neither see nor change anything that a holder counts on. A peek shows only
what has reached the server, since watching must not take the delegation away."""
_READING = frozenset({
    "stat", "list", "readlink", "read", "extents", "getxattr", "listxattr", "chdir", "getcwd",
    "read_files", "pin", "reopen", "sync", "statfs", "stats", "drop_caches", "list_snapshots",
    "inspect_file", "map", "get_quota", "list_quotas", "explain_begin", "explain_end",
})  # fmt: skip
"""After these, what the last holder knows is still true."""


class Delegation:
    def __init__(self, peers: set[Peer], on_end: Callable[[Peer], None]) -> None:
        self.mounts: set[Peer] = set()
        self.holder: Peer | None = None
        self.term = 0
        self.began_ns = 0
        self.recalls = self.revocations = 0
        self._peers, self._on_end = peers, on_end
        self._ends_s = self._recalled_s = 0.0
        self._changes = 0
        self._withheld = 0
        self._waiting: list[Callable[[], None]] = []
        self._timer: asyncio.TimerHandle | None = None

    def admits(self, peer: Peer, name: object) -> bool:
        """Whether a request may run now. If not, its caller has to `recall`."""
        if type(name) is not str or name in _UNGATED:
            return True
        peer.active_s = time.monotonic()
        if self.holder is not None and self.holder is not peer:
            return False
        if name not in _READING:
            self._changes += 1
            peer.changes += 1
        return True

    def is_held_by(self, peer: Peer) -> bool:
        return self.holder is peer and time.monotonic() < self._ends_s

    def may_have(self, peer: Peer) -> bool:
        if self._waiting or self._withheld:
            return False
        if self.holder is peer:
            return True
        now = time.monotonic()
        others = (other for other in self._peers if other is not peer)
        is_quiet = not any(other.running or now < other.active_s + QUIET_S for other in others)
        return self.holder is None and is_quiet and now >= peer.distrusted_until_s

    def grant(self, peer: Peer, room_bytes: int, handles: int) -> mounts.Grant:
        if self.holder is not peer:
            self.holder, self.term, self.began_ns = peer, self.term + 1, time.time_ns()
        self._ends_s = time.monotonic() + mounts.LEASE_S
        return mounts.Grant(self.term, self._changes - peer.changes, room_bytes, handles)

    def recall(self, then: Callable[[], None]) -> None:
        """Call `then` once nobody holds it, and the server has run all that was sent behind."""
        holder = self.holder
        assert holder is not None
        self._waiting.append(then)
        if len(self._waiting) > 1:
            return
        self.recalls, self._recalled_s = self.recalls + 1, time.monotonic()
        left_s = self._ends_s - time.monotonic()
        if holder.notify is not None:
            holder.notify(mounts.Recall())
        self._timer = asyncio.get_running_loop().call_later(
            max(left_s, 0), self._run_out, holder, self.term, left_s > QUIET_S
        )

    def give_back(self, peer: Peer) -> None:
        """A holder that answers a recall only just before its lease ends is like a silent one."""
        if self.holder is peer and self._waiting and time.monotonic() > self._recalled_s + LATE_S:
            peer.distrusted_until_s = time.monotonic() + PENALTY_S
        self.end(peer)

    def take_from(self, peer: Peer) -> None:
        """Without its consent."""
        term = self.term

        def end() -> None:
            if self.term == term:
                self.end(peer)

        if peer.finish_behind is None:
            end()
        else:
            peer.finish_behind(end)

    def end(self, peer: Peer) -> None:
        if self.holder is not peer:
            return
        self.holder = None
        if self._timer is not None:
            self._timer.cancel()
        self._on_end(peer)
        waiting, self._waiting = self._waiting, []
        for then in waiting:
            asyncio.get_running_loop().call_soon(then)

    @asynccontextmanager
    async def withheld(self) -> AsyncIterator[None]:
        """For the server's own work: the volume holds every finished call, and nobody holds it."""
        self._withheld += 1
        try:
            if self.holder is not None:
                returned = asyncio.Event()
                self.recall(returned.set)
                await returned.wait()
            yield
        finally:
            self._withheld -= 1

    def _run_out(self, holder: Peer, term: int, was_waited_for: bool) -> None:
        if self.holder is not holder or self.term != term:
            return
        if (left_s := self._ends_s - time.monotonic()) > 0:  # Timers round to milliseconds.
            loop = asyncio.get_running_loop()
            self._timer = loop.call_later(left_s + 0.001, self._run_out, holder, term, True)
            return
        if was_waited_for:
            self.revocations += 1
            holder.distrusted_until_s = time.monotonic() + PENALTY_S
        self.take_from(holder)
