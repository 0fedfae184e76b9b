"""The mount's login: making it, watching the server, and making it again after a loss.

No call waits long for a server that is gone. The mount stays in place meanwhile, since programs
would otherwise write on into the directory beneath it.
"""

import contextlib
import getpass
import logging
import os
from collections.abc import Callable

from client.api import encode
from client.connection import HELLO_TIMEOUT_S, no_answer
from client.mount.link import Link, not_connected
from client.mount.loop import Loop, Reply, start
from platterfs_shared import host
from protocol import fs, mounts

PASSWORD_VARIABLE = "PLATTERFS_PASSWORD"
SILENCE_S = 15.0
PATIENCE_S = 2.0
"""How long calls wait for one attempt to connect again."""

_STANDARD_INPUT = 0
_TICKS = 10

log = logging.getLogger(__name__)


class Account:
    def __init__(self, loop: Loop, reach: Callable[[], str], uid: int) -> None:
        """`reach` gives the server's socket, and may block while it starts one."""
        self.uid = uid
        self.link = Link(loop)
        self.is_logged_in = False
        self._loop, self._reach = loop, reach
        self._password: bytes | None = None
        self._pulse = Link(loop)
        self._attempt: Reply | None = None

    async def log_in(self) -> None:
        """For the first time, when a password can still be asked for."""
        socket = self._reach()
        try:
            await self._connect(socket)
        except OSError as error:
            if error.errno != host.ENOKEY:
                raise
            self._password = encode(_ask_for_password(self.uid))
            await self._connect(socket)
        start(self._watch())

    async def log_in_again(self) -> None:
        """Callers share one attempt. If that drags on they fail, and it goes on without them."""
        attempt = self._attempt
        if attempt is None:
            attempt = self._attempt = self._loop.after(PATIENCE_S)
            start(self._try_again(attempt))
        await attempt
        if not self.is_logged_in:
            raise not_connected()

    def close(self) -> None:
        self._pulse.close()
        self.link.close()

    async def _try_again(self, attempt: Reply) -> None:
        with contextlib.suppress(OSError):
            await self._connect(await self._loop.in_thread(self._reach))
            log.warning("the file-system server is back")
        self._attempt = None
        attempt.settle()

    async def _connect(self, socket: str) -> None:
        try:
            self.close()
            for link in (self.link, self._pulse):
                link.connect(socket)
                if not await self._loop.after(HELLO_TIMEOUT_S, link.call(fs.Hello())):
                    raise no_answer(socket)
            await self.link.call(fs.Login(self.uid, self._password))
            await self.link.call(mounts.Mount())
        except OSError:
            self.close()
            raise
        self.is_logged_in = True

    async def _watch(self) -> None:
        """Hang up on a server that owes an answer and has fallen silent.

        A request may rightly wait a long time for the disk. So the server's pulse is taken on a
        second connection, with a request that needs no disk. Ticks are counted and not the clock,
        so a pause of this process never blames the server.
        """
        link, pulse, quiet_ticks = self.link, self._pulse, 0
        while True:
            await self._loop.after(SILENCE_S / _TICKS)
            quiet_ticks = quiet_ticks + 1 if link.waiting and not (link.heard or pulse.heard) else 0
            link.heard = pulse.heard = False
            if quiet_ticks == 1:
                pulse.send(fs.Whoami())
            elif quiet_ticks >= _TICKS:
                log.error("the file-system server has not answered for %g seconds", SILENCE_S)
                self.close()


def _ask_for_password(uid: int) -> str:
    if password := os.environ.get(PASSWORD_VARIABLE):
        return password
    if os.isatty(_STANDARD_INPUT):
        with contextlib.suppress(EOFError):
            return getpass.getpass()
    advice = f"mount from a terminal, or put it in ${PASSWORD_VARIABLE}"
    raise OSError(host.ENOKEY, f"user {uid} has a password: {advice}")
