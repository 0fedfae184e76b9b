"""The calling end of a connection to the disk server: TLS, the hello, the challenge and pings.

A link that `connect` returns has shown the secret, and the server has shown it too.
"""

import asyncio
import errno
import hmac
import os
import ssl

from protocol import disk
from protocol.errors import ProtocolError
from protocol.framing import Part
from protocol.link import Link
from protocol.liveness import Watchdog, keep_alive
from protocol.security import CHALLENGE_BYTES, proof
from protocol.units import Geometry, format_address

SILENCE_S = 10.0


class DiskLink(Link):
    """While an answer is owed it pings, so that a long seek or flush is not taken for a hang."""

    geometry: Geometry

    def __init__(self, peer: str, silence_s: float) -> None:
        super().__init__(peer)
        self._silence_s = silence_s

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        self._watchdog = Watchdog(
            self._silence_s,
            owed=lambda: self._calls.waiting,
            prod=lambda: self.send(disk.Ping()).add_done_callback(asyncio.Future.exception),
            give_up=lambda: self._fail(f"{self._peer} was silent for {self._silence_s:g} s"),
        )
        keep_alive(transport)
        self._transport.write(disk.PREAMBLE)

    def connection_lost(self, exc: Exception | None) -> None:
        self._watchdog.stop()
        super().connection_lost(exc)

    def data_received(self, data: Part) -> None:
        self._watchdog.quiet_ticks = 0
        super().data_received(data)


async def connect(
    host: str,
    port: int,
    *,
    secret: bytes | None = None,
    tls: ssl.SSLContext | None = None,
    silence_s: float = SILENCE_S,
) -> DiskLink:
    """A ConnectionError may pass with time. A PermissionError (secret, certificate) will not."""
    peer = f"the disk server at {format_address(host, port)}"
    loop = asyncio.get_running_loop()
    try:
        async with asyncio.timeout(silence_s):
            _, link = await loop.create_connection(
                lambda: DiskLink(peer, silence_s), host, port, ssl=tls
            )
    except ssl.SSLCertVerificationError as error:
        raise OSError(errno.EACCES, f"{peer} is not trusted: {error.verify_message}") from None
    except (OSError, UnicodeError) as error:
        raise unreachable(peer, error, tls=bool(tls)) from None
    try:
        await _log_in(link, peer, secret, bool(tls))
        link.geometry = Geometry(*await link.send(disk.GetGeometry()))
    except BaseException:
        link.close()
        raise
    return link


def unreachable(peer: str, error: Exception, *, tls: bool = False) -> OSError:
    """Whatever stopped a connection from opening, as a ConnectionError that names the peer."""
    if tls and isinstance(error, ssl.SSLError | ConnectionResetError):
        cause = "the TLS handshake failed; was it started with --tls-cert?"
    elif isinstance(error, TimeoutError):
        cause = "it does not answer"
    else:
        cause = getattr(error, "strerror", None) or str(error)
    return OSError(errno.ECONNREFUSED, f"cannot reach {peer}: {cause}")


async def _log_in(link: DiskLink, peer: str, secret: bytes | None, tls: bool) -> None:
    try:
        hello = await link.send(disk.Hello())
    except ConnectionError as error:
        if tls or not str(error.strerror).startswith("lost"):
            raise
        raise OSError(error.errno, f"{error.strerror}; if it uses TLS, give --tls-ca") from None
    if not isinstance(hello, dict) or "challenge" not in hello:
        raise ProtocolError(f"{peer} is some other kind of server")
    theirs = hello["challenge"]
    if secret is None:
        if theirs is not None:
            raise OSError(errno.EACCES, f"{peer} has a secret: give --secret-file")
        return
    if not isinstance(theirs, bytes):
        raise OSError(errno.EACCES, f"{peer} has no secret, so it cannot prove that it is yours")
    ours = os.urandom(CHALLENGE_BYTES)
    answer = await link.send(disk.Prove(proof(secret, "client", theirs, ours), ours))
    expected = proof(secret, "server", theirs, ours)
    if not (isinstance(answer, bytes) and hmac.compare_digest(answer, expected)):
        raise OSError(errno.EACCES, f"{peer} does not know the secret")
