"""The requests about locks. They touch no block, so none needs a transaction."""

import asyncio
import errno
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from fsserver.operations import access
from fsserver.service.locktable import COURTESY_S, Lock, LockTable, Waiter
from fsserver.service.peer import Peer
from fsserver.service.state import Service
from protocol import locks
from protocol.schema import Request

CLOSING_S = 0.05
"""The kernel tells a mount of a file's last close only after `close` has returned. So for this long
after any close, a lock of that file is waited for, even by a request that would not wait."""


class Deferred:
    """Stands for an answer that comes whenever it comes, and holds up nothing meanwhile."""

    def __init__(self) -> None:
        self.on_end: Callable[[OSError | None], None]
        """Whoever receives the Deferred sets this."""


def lock(service: Service, peer: Peer, request: locks.Lock) -> Deferred | None:
    table, wanted = service.locks, _to_lock(peer, request, request.pid)
    if request.closing:
        peer.closing_until_s[request.handle] = time.monotonic() + CLOSING_S
    if request.handle not in peer.on_close:
        peer.on_close[request.handle] = partial(_close, table, wanted.file[0], peer, request.handle)
    table.check_room(wanted)
    if request.kind == locks.UNLOCKED:
        table.set(wanted)
        return None
    if request.flock and table.in_the_way(wanted):  # As on Linux: the old lock goes first.
        table.set(replace(wanted, kind=locks.UNLOCKED))
    blockers = table.in_the_way(wanted)
    if request.ticket is None and blockers:
        if (patience_s := min(map(_closing_for_s, blockers))) <= 0:
            raise _taken()
        return _wait_briefly(table, wanted, patience_s)
    if request.ticket is not None and (
        blockers or table.must_queue(wanted, table.waiting.get(wanted.file, []))
    ):
        return _wait_in_turn(table, peer, wanted, request.ticket)
    table.set(wanted)
    return None


def find_lock(
    service: Service, peer: Peer, request: locks.FindLock
) -> tuple[int, int, int, int] | None:
    blockers = service.locks.in_the_way(_to_lock(peer, request, 0))
    if not blockers:
        return None
    found = min(blockers, key=lambda blocker: blocker.first)
    return found.kind, found.first, found.last, found.pid if found.owner[0] is peer else 0


def cancel_lock(service: Service, peer: Peer, request: locks.CancelLock) -> None:
    access.require_login(peer)
    if waiter := peer.lock_waiters.get(request.ticket):
        service.locks.stop_waiting(waiter, OSError(errno.EINTR, "the wait was interrupted"))


def _to_lock(peer: Peer, request: locks.Lock | locks.FindLock, pid: int) -> Lock:
    access.require_login(peer)
    handle = peer.handle(request.handle)
    needed = access.READ | access.WRITE
    if isinstance(request, locks.Lock) and not request.flock and request.kind != locks.UNLOCKED:
        needed = access.WRITE if request.kind == locks.EXCLUSIVE else access.READ
    if not handle.access & needed:
        purpose = "writing" if needed == access.WRITE else "reading"
        raise OSError(errno.EBADF, f"the file is not open for {purpose}")
    if request.first > request.last:
        raise OSError(errno.EINVAL, "the range ends before it begins")
    file, owner = (handle.inode, request.flock), (peer, request.owner)
    return Lock(file, owner, request.kind, request.first, request.last, request.handle, pid)


def _wait_in_turn(table: LockTable, peer: Peer, wanted: Lock, ticket: int) -> Deferred:
    if ticket in peer.lock_waiters:
        raise OSError(errno.EINVAL, "another request is waiting with that ticket")
    if not wanted.file[1] and table.would_deadlock(wanted):
        raise OSError(errno.EDEADLK, "the lock's holder is waiting for one of yours")

    def end(error: OSError | None) -> None:
        timer.cancel()
        del peer.lock_waiters[ticket]
        deferred.on_end(error)

    def end_courtesy() -> None:
        waiter.is_courteous = False
        if not table.in_the_way(wanted):  # To wake looks at every waiter.
            table.wake(wanted.file)

    deferred, waiter = Deferred(), Waiter(wanted, end)
    table.wait(waiter)
    peer.lock_waiters[ticket] = waiter
    timer = asyncio.get_running_loop().call_later(COURTESY_S, end_courtesy)
    return deferred


def _wait_briefly(table: LockTable, wanted: Lock, seconds: float) -> Deferred:
    deferred = Deferred()
    waiter = Waiter(wanted, lambda error: deferred.on_end(error), is_courteous=False)
    table.wait(waiter)
    asyncio.get_running_loop().call_later(seconds, table.stop_waiting, waiter, _taken())
    return deferred


def _closing_for_s(held: Lock) -> float:
    holder = held.owner[0]
    assert isinstance(holder, Peer)
    return holder.closing_until_s.get(held.handle, 0.0) - time.monotonic()


def _close(table: LockTable, inode: int, peer: Peer, handle: int) -> None:
    peer.closing_until_s.pop(handle, None)
    table.close(inode, peer, handle)


def _taken() -> OSError:
    return OSError(errno.EAGAIN, "somebody else holds a lock there")


IMMEDIATE: dict[type[Request], Callable[[Service, Peer, Any], Any]] = {
    locks.Lock: lock,
    locks.FindLock: find_lock,
    locks.CancelLock: cancel_lock,
}
