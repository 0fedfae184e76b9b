"""Locks for the Python clients. A lock's owner is the handle that it is taken through."""

import asyncio
import errno
import itertools
import operator

from client.streams import send_and_forget
from protocol import locks
from protocol.calls import Reply, Sender

_tickets = itertools.count()


def lock_request(handle: int, kind: int, offset: int, size: int | None, flock: bool) -> locks.Lock:
    offset = operator.index(offset)
    if flock and (offset or size is not None):
        raise OSError(errno.EINVAL, "flock locks the whole file, so give no offset or size")
    if offset < 0 or (size is not None and size <= 0):
        raise OSError(errno.EINVAL, "a lock covers at least one byte, from an offset of 0 or more")
    last = locks.LAST_BYTE if size is None else offset + operator.index(size) - 1
    return locks.Lock(handle, handle, kind, offset, min(last, locks.LAST_BYTE), flock)


async def wait_for(link: Sender, request: locks.Lock) -> None:
    """If the caller is interrupted it leaves the queue, and gives up a lock that came too late."""

    def unlock_unwanted(reply: Reply) -> None:
        if reply.exception() is None:
            send_and_forget(link, request._replace(kind=locks.UNLOCKED))

    ticket = next(_tickets)
    reply = link.send(request._replace(ticket=ticket))
    try:
        await (asyncio.shield(reply) if asyncio.isfuture(reply) else reply)
    except BaseException:
        if not reply.done():
            send_and_forget(link, locks.CancelLock(ticket))
        reply.add_done_callback(unlock_unwanted)
        raise
