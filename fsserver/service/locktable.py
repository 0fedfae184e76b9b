"""Who holds which bytes of which file, and who waits for them. No I/O happens here.

Waiting is first come, first served: a request that would fit beside the locks that are held still
lets an earlier waiter go first, so a stream of readers cannot starve a writer. That courtesy ends
after `COURTESY_S`, because the earlier waiter may in turn be waiting for something that we hold.
"""

import errno
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace

from protocol.locks import EXCLUSIVE, UNLOCKED

MAX_LOCKS = 8192
"""Held or waited for, on one connection."""
MAX_SERVER_LOCKS = 65536
ASSURED_LOCKS = 64
"""A connection may have this many even then, so that others cannot shut it out."""
COURTESY_S = 5.0

File = tuple[int, bool]
"""An inode, and whether it is the family of `flock`."""
Owner = tuple[object, int]
"""A connection, and the number that it gave."""


@dataclass(frozen=True, slots=True)
class Lock:
    file: File
    owner: Owner
    kind: int
    first: int
    last: int
    handle: int = 0
    pid: int = 0

    def overlaps(self, other: "Lock") -> bool:
        return self.first <= other.last and other.first <= self.last

    def conflicts_with(self, other: "Lock") -> bool:
        is_exclusive = EXCLUSIVE in (self.kind, other.kind)
        return is_exclusive and self.owner != other.owner and self.overlaps(other)


@dataclass(eq=False, slots=True)
class Waiter:
    lock: Lock
    on_end: Callable[[OSError | None], None]
    is_courteous: bool = True
    blocker: Lock | None = None
    """A lock that was in its way. While that is held, there is no need to look at the others."""


class LockTable:
    def __init__(self) -> None:
        self.held: dict[File, list[Lock]] = {}
        self.waiting: dict[File, list[Waiter]] = {}
        self.counts: Counter[object] = Counter()
        """By connection."""
        self._total = 0

    def in_the_way(self, lock: Lock) -> list[Lock]:
        return [other for other in self.held.get(lock.file, ()) if lock.conflicts_with(other)]

    def must_queue(self, lock: Lock, ahead: list[Waiter]) -> bool:
        """Whether it would pass a waiter. An owner that holds part of the file already may."""
        if not any(lock.conflicts_with(waiter.lock) for waiter in ahead):
            return False
        return all(other.owner != lock.owner for other in self.held.get(lock.file, ()))

    def set(self, lock: Lock) -> None:
        """Lock or unlock. Nothing may be in the way."""
        self._replace(lock.file, self._with(lock))
        self.wake(lock.file)

    def check_room(self, lock: Lock) -> None:
        """Even unlocking can take room, when it cuts a lock in two."""
        mine = self.counts[lock.owner[0]]
        is_full = mine >= MAX_LOCKS or (self._total >= MAX_SERVER_LOCKS and mine >= ASSURED_LOCKS)
        if is_full and len(self._with(lock)) > len(self.held.get(lock.file, ())):
            limits = f"{MAX_LOCKS} on a connection, and {MAX_SERVER_LOCKS} in all"
            raise OSError(errno.ENOLCK, f"too many locks: the limits are {limits}")

    def wait(self, waiter: Waiter) -> None:
        if self.counts[waiter.lock.owner[0]] >= MAX_LOCKS:
            raise OSError(errno.ENOLCK, f"too many locks: a connection may have {MAX_LOCKS}")
        self.waiting.setdefault(waiter.lock.file, []).append(waiter)
        self._count(waiter.lock, 1)

    def stop_waiting(self, waiter: Waiter, error: OSError) -> None:
        if waiter in self.waiting.get(waiter.lock.file, ()):
            self._dequeue(waiter)
            waiter.on_end(error)
            self.wake(waiter.lock.file)

    def close(self, inode: int, connection: object, handle: int) -> None:
        """End all that was taken, or is awaited, through a handle."""

        def is_ending(lock: Lock) -> bool:
            return lock.owner[0] is connection and lock.handle == handle

        for file in ((inode, False), (inode, True)):
            for waiter in [w for w in self.waiting.get(file, ()) if is_ending(w.lock)]:
                self._dequeue(waiter)
                waiter.on_end(OSError(errno.EBADF, "the handle was closed"))
            self._replace(file, [lock for lock in self.held.get(file, ()) if not is_ending(lock)])
            self.wake(file)

    def would_deadlock(self, lock: Lock) -> bool:
        """Whether those in its way are waiting, directly or not, for its owner."""
        wanted: dict[Owner, list[Lock]] = {}
        for waiters in self.waiting.values():
            for waiter in waiters:
                wanted.setdefault(waiter.lock.owner, []).append(waiter.lock)
        pending = [lock]
        while pending:
            for blocker in self.in_the_way(pending.pop()):
                if blocker.owner == lock.owner:
                    return True
                pending += wanted.pop(blocker.owner, [])
        return False

    def wake(self, file: File) -> None:
        """Serve waiters until none can be. One that trades down may make room for an earlier."""
        while waiter := self._next_to_serve(file):
            self._dequeue(waiter)
            self._replace(file, self._with(waiter.lock))
            waiter.on_end(None)

    def _next_to_serve(self, file: File) -> Waiter | None:
        waiters, held = self.waiting.get(file, []), self.held.get(file, [])
        still_held = set(map(id, held)) if waiters else set()
        for index, waiter in enumerate(waiters):
            if id(waiter.blocker) in still_held:
                continue
            waiter.blocker = next(filter(waiter.lock.conflicts_with, reversed(held)), None)
            if not waiter.blocker and not (
                waiter.is_courteous and self.must_queue(waiter.lock, waiters[:index])
            ):
                return waiter
        return None

    def _with(self, new: Lock) -> list[Lock]:
        """The file's locks once this one is set. It joins its owner's neighbours of its kind."""
        locks = []
        first, last = new.first, new.last
        for old in self.held.get(new.file, ()):
            if old.owner != new.owner or old.last + 1 < new.first or new.last + 1 < old.first:
                locks.append(old)
            elif old.kind == new.kind:
                first, last = min(first, old.first), max(last, old.last)
            else:
                if old.first < new.first:
                    locks.append(replace(old, last=min(old.last, new.first - 1)))
                if old.last > new.last:
                    locks.append(replace(old, first=max(old.first, new.last + 1)))
        if new.kind != UNLOCKED:
            locks.append(replace(new, first=first, last=last))
        return locks

    def _replace(self, file: File, locks: list[Lock]) -> None:
        for lock in self.held.pop(file, ()):
            self._count(lock, -1)
        for lock in locks:
            self._count(lock, 1)
        if locks:
            self.held[file] = locks

    def _dequeue(self, waiter: Waiter) -> None:
        file = waiter.lock.file
        self.waiting[file].remove(waiter)
        if not self.waiting[file]:
            del self.waiting[file]
        self._count(waiter.lock, -1)

    def _count(self, lock: Lock, change: int) -> None:
        connection = lock.owner[0]
        self._total += change
        self.counts[connection] += change
        if not self.counts[connection]:
            del self.counts[connection]
