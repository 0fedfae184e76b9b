"""Advisory locks. The server keeps them, so they hold among all its clients.

A lock belongs to an *owner*, a number that the client chooses. One owner's locks never conflict
with each other: a new one replaces whatever that owner held on the same bytes. The locks of `flock`
and those on ranges of bytes are two families that ignore each other, as on Linux.
"""

from typing import Annotated, NamedTuple

from protocol.fs import CATALOG
from protocol.schema import U32, U63

SHARED, EXCLUSIVE, UNLOCKED = 0, 1, 2
LAST_BYTE = (1 << 63) - 1


@CATALOG.request("lock")
class Lock(NamedTuple):
    """Lock bytes `first` to `last`: `kind` 0 is shared, 1 is exclusive, and 2 unlocks.

    A lock in the way gives EAGAIN. With a `ticket`, a number that the client chooses, the request
    waits for its turn instead, and those behind it run meanwhile. A lock ends when the handle that
    took it is closed. `closing` says that the handle may be about to close.
    """

    handle: U63
    owner: U63
    kind: Annotated[int, range(3)]
    first: U63 = 0
    last: U63 = LAST_BYTE
    flock: bool = False
    ticket: U63 | None = None
    pid: U32 = 0
    closing: bool = False


@CATALOG.request("find_lock")
class FindLock(NamedTuple):
    """Returns [kind, first, last, pid] of a lock that is in the way of this one, or nil.

    The pid is 0 if the lock is another connection's.
    """

    handle: U63
    owner: U63
    kind: Annotated[int, range(2)]
    first: U63 = 0
    last: U63 = LAST_BYTE
    flock: bool = False


@CATALOG.request("cancel_lock")
class CancelLock(NamedTuple):
    """If the Lock with this ticket is still waiting, it fails with EINTR."""

    ticket: U63
