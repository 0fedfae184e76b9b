"""Pins let a client find out that a file changed between two of its requests.

A pin holds nobody up and keeps no old bytes. Whoever changes the bytes that it covers breaks it,
and `paths.require_access` then refuses its handle.
"""

import errno
from typing import Final

from fsserver.format.inode import Inode
from fsserver.operations.session import Pin, Session
from fsserver.storage.transaction import Transaction
from protocol.fs import At

NO_END: Final = 1 << 64


def pin_of(session: Session, path: bytes, at: At) -> Pin | None:
    """The pin that a request goes through, if it names its file by one."""
    return session.handle(at).pin if not path and isinstance(at, int) else None


def note_change(
    txn: Transaction, session: Session, inode: Inode, start: int = 0, end: int = NO_END
) -> None:
    if inode.number in session.open_files.pins:
        txn.on_success.append(lambda: session.open_files.break_pins(inode.number, start, end))


def advance(txn: Transaction, pin: Pin, start: int, end: int) -> None:
    """Let go of the bytes that the pin's own handle writes, so that the write does not break it.

    Call this before `note_change`.
    """
    if start != pin.start:
        raise OSError(errno.ECANCELED, "not written, because an earlier write failed")

    def move_on() -> None:
        pin.start = end

    txn.on_success.append(move_on)
