"""The mount's login, and the watch on its server. No request waits for a server that is gone."""

import asyncio
import contextlib
import getpass
import logging
import os
from collections.abc import AsyncIterator

from client.api import encode
from client.connection import dial
from platterfs_shared import host
from protocol import fs
from protocol.link import Link
from protocol.liveness import Watchdog

PASSWORD_VARIABLE = "PLATTERFS_PASSWORD"
SILENCE_S = 15.0

_STANDARD_INPUT = 0

log = logging.getLogger(__name__)


async def log_in(socket: str, uid: int) -> Link:
    link = await dial(socket)
    try:
        try:
            await link.send(fs.Login(uid))
        except OSError as error:
            if error.errno != host.ENOKEY:
                raise
            await link.send(fs.Login(uid, encode(_password(uid))))
    except BaseException:
        link.close()
        raise
    return link


def _password(uid: int) -> str:
    if password := os.environ.get(PASSWORD_VARIABLE):
        return password
    if os.isatty(_STANDARD_INPUT):
        with contextlib.suppress(EOFError):
            return getpass.getpass()
    advice = f"mount from a terminal, or put it in ${PASSWORD_VARIABLE}"
    raise OSError(host.ENOKEY, f"user {uid} has a password: {advice}")


@contextlib.asynccontextmanager
async def watching(socket: str, link: Link) -> AsyncIterator[None]:
    """Close `link`, which fails all its requests, if the server falls silent.

    A request may rightly wait a long time for the disk, and holds up those behind it. So the
    server's pulse is taken on a second connection, with a request that needs no disk.
    """
    pulse = await dial(socket)

    def take_pulse() -> None:
        pulse.send(fs.Whoami()).add_done_callback(note_answer)

    def note_answer(reply: asyncio.Future[object]) -> None:
        if reply.exception() is None:
            watchdog.quiet_ticks = 0

    def give_up() -> None:
        log.error("the file-system server has not answered for %g seconds", SILENCE_S)
        link.close()

    async def report_loss() -> None:
        await link.closed.wait()
        watchdog.stop()
        # Were the mount to vanish, programs would write on into the directory beneath it.
        log.error("lost the file-system server; calls fail until you unmount and mount again")

    watchdog = Watchdog(SILENCE_S, owed=lambda: True, give_up=give_up, prod=take_pulse)
    reporter = asyncio.create_task(report_loss())
    try:
        yield
    finally:
        reporter.cancel()
        watchdog.stop()
        pulse.close()
