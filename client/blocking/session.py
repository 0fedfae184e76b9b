"""A blocking client's connection, made again whenever it is lost or belongs to another process."""

import atexit
import contextlib
import errno
import os
import weakref
from collections.abc import Awaitable, Callable
from typing import TypeVar

from client import api
from client.blocking.link import BlockingLink, run_blocking
from client.blocking.turns import Turns, when_idle
from client.connection import SERVER
from client.embedded.options import Server
from client.embedded.settings import StackSettings
from client.origin import Origin

T = TypeVar("T")

_sessions: "weakref.WeakSet[Session]" = weakref.WeakSet()
_in_use: set[BlockingLink | Server] = set()
"""Held here, or the collector could close their sockets before their session has used them.

A forked child's copies of its parent's leases stay for good: to give one up would end it for both.
"""


class Session:
    def __init__(self, origin: Origin) -> None:
        """It connects at its first call."""
        self.origin = origin
        self._server: Server | None = None
        self._link: BlockingLink | None = None
        self._turns = Turns()
        self._closed = False
        self._changes_in_doubt = False
        _sessions.add(self)

    def run(self, work: Callable[[BlockingLink], Awaitable[T]]) -> T:
        """A call that loses the server fails, and is never repeated. The next connects again."""
        return self._turns.take(lambda: run_blocking(work(self._connected())))

    def run_on_same_link(self, work: Callable[[], Awaitable[T]]) -> T:
        """Go on with work that has its link already. If that link has ended, the work fails."""
        return self._turns.take(lambda: run_blocking(work()))

    def refuse_reentry(self) -> None:
        self._turns.refuse_reentry()

    def link(self) -> BlockingLink:
        return self._turns.take(self._connected)

    def move_to(self, origin: Origin) -> None:
        """Change the login. This works even if the old one can no longer be repeated."""

        def move() -> None:
            if self._link and self._link.is_alive():
                self._link.has_directory = run_blocking(origin.enter(api.Client(self._link)))
                self.origin = origin
            else:
                self._connect(origin)

        self._turns.take(move)

    def sync(self) -> None:
        self.run(lambda link: api.Client(link).sync())
        if self._changes_in_doubt:
            self._changes_in_doubt = False
            cause = f"the connection to {SERVER} broke since the last sync"
            raise OSError(errno.ECONNRESET, f"{cause}, so changes from before may be lost")

    def close(self) -> None:
        self._closed = True
        if link := self._link:
            link.interrupt()
        self._turns.take(self._disconnect)

    def __del__(self) -> None:
        when_idle(self._close_quietly)

    def _close_quietly(self) -> None:
        with contextlib.suppress(OSError):
            self.close()

    def _disconnect(self) -> None:
        """For the embedded stack's last client, this returns once the image is closed."""
        self._drop_link(f"the connection to {SERVER} is closed")
        self._leave_stack()

    def _drop_link(self, cause: str) -> None:
        link, self._link = self._link, None
        if link:
            link.close(cause)
            _in_use.discard(link)

    def _leave_stack(self) -> None:
        server, self._server = self._server, None
        if server:
            _in_use.discard(server)
            server.__exit__()

    def _reach(self, where: str | StackSettings) -> str:
        if isinstance(where, str):
            return where
        self._server = self._server or Server(where)
        _in_use.add(self._server)
        return self._server.reach()

    def _connected(self) -> BlockingLink:
        return self._link if self._link and self._link.is_alive() else self._connect(self.origin)

    def _connect(self, origin: Origin) -> BlockingLink:
        if self._closed:
            raise OSError(errno.ECONNRESET, f"the connection to {SERVER} is closed")
        self._changes_in_doubt |= bool(self._link and self._link.unsynced)
        self._drop_link(f"lost the connection to {SERVER}")
        socket = self._reach(origin.where)
        link = BlockingLink(socket)
        try:
            link.has_directory = run_blocking(origin.enter(api.Client(link)))
        except BaseException:
            link.close()
            raise
        # From now on a throwaway image goes by its socket: a second stack would be another volume.
        self.origin = origin._replace(where=socket) if origin.is_temporary else origin
        self._link = link
        _in_use.add(link)
        return link

    def _start_afresh_in_child(self) -> None:
        self._drop_link("it was opened by the parent process, and cannot be used after fork")
        self._server, self._turns, self._changes_in_doubt = None, Turns(), False

    def _end_with_the_program(self) -> None:
        """A daemon thread that is in the middle of a call is not waited for."""
        if self._turns.is_taken:
            self._leave_stack()
        else:
            self._turns.take(self._disconnect)


def _after_fork() -> None:
    for session in list(_sessions):
        session._start_afresh_in_child()


@atexit.register
def _leave_stacks() -> None:
    """So that the image is closed when the program ends. A later call would join it again."""
    for session in list(_sessions):
        with contextlib.suppress(OSError):
            session._end_with_the_program()


os.register_at_fork(after_in_child=_after_fork)
