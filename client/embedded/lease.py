"""A client's hold on the embedded stack: join the one on its image, or start it.

The keeper greets each lease with one line of JSON, and hangs up on one that it cannot serve. A
client that is hung up on has met a stack on its way out, and tries again.
"""

import contextlib
import errno
import json
import os
import select
import socket
import sys
import time
from typing import Any

from client.embedded.claim import KEEPER_SOCKET, Claim, claimed_folder, try_claim
from client.embedded.options import StackSettings
from protocol.units import Geometry

JOIN_TIMEOUT_S = 120
_RETRY_S = 0.02


class Lease:
    def __init__(self, connection: socket.socket, server_socket: str) -> None:
        self._connection = connection
        self.socket = server_socket

    def is_live(self) -> bool:
        return not select.select([self._connection], [], [], 0)[0]

    def give_up(self) -> None:
        """The keeper hangs up at once if others remain, and otherwise once it has stopped."""
        with self._connection:
            with contextlib.suppress(OSError):
                self._connection.shutdown(socket.SHUT_WR)
            _receive(self._connection)


def take_lease(settings: StackSettings) -> Lease:
    deadline = time.monotonic() + JOIN_TIMEOUT_S
    while time.monotonic() < deadline:
        if settings.image and (folder := claimed_folder(settings.image)):
            lease = _join(folder, settings)
            if lease is not None:
                return lease
        if claim := try_claim(settings.image):
            return _start(claim, settings)
        time.sleep(_RETRY_S)
    raise _stuck(settings)


def _join(folder: str, settings: StackSettings) -> Lease | None:
    connection = socket.socket(socket.AF_UNIX)
    connection.settimeout(JOIN_TIMEOUT_S)
    try:
        connection.connect(os.path.join(folder, KEEPER_SOCKET))
        greeting = _receive(connection)
    except (FileNotFoundError, ConnectionError, BlockingIOError):
        greeting = None
    except TimeoutError:
        raise _stuck(settings) from None
    if greeting is None:
        connection.close()
        return None
    connection.settimeout(None)
    lease = Lease(connection, greeting["socket"])
    for what, asked, running in (
        ("the geometry {}", settings.geometry, Geometry(*greeting["geometry"])),
        ("a delay of {:g} us", settings.delay_us, greeting["delay_us"]),
    ):
        if asked is not None and asked != running:
            lease.give_up()
            cause = f"its running stack has {what.format(running)}, not {what.format(asked)}"
            raise OSError(errno.EINVAL, f"{cause}; leave that option out", settings.image)
    return lease


def _start(claim: Claim, settings: StackSettings) -> Lease:
    """The first lease exists before the keeper does, so a keeper with none may always stop."""
    import subprocess

    ours, keepers = socket.socketpair()
    orders = json.dumps([keepers.fileno(), claim, settings])
    try:
        with keepers, open(os.path.join(claim.folder, "log"), "ab") as log:
            # The keeper forks and its parent exits, so that it is nobody's child to wait for.
            subprocess.run(
                [sys.executable, "-P", "-m", "client.embedded.keeper", orders],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                pass_fds=[fd for fd in (keepers.fileno(), claim.lock) if fd is not None],
                env=stack_environment(),
                start_new_session=True,
            )
    finally:
        if claim.lock is not None:
            os.close(claim.lock)
    greeting = _receive(ours)
    if greeting is None:
        cause = f"the embedded stack did not start; its log is in {claim.folder}"
        raise OSError(errno.EIO, cause)
    return Lease(ours, greeting["socket"])


def stack_environment() -> dict[str, str]:
    """No password, and no setting but those on the command line, reaches the servers."""
    return {
        name: value
        for name, value in os.environ.items()
        if not name.startswith("PLATTERFS_") or name == "PLATTERFS_DEBUG"
    }


def _receive(connection: socket.socket) -> dict[str, Any] | None:
    """The keeper's next message, or None if it hangs up. A failure that it reports is raised."""
    with connection.makefile("rb", buffering=0) as lines:
        try:
            line = lines.readline()
        except ConnectionError:
            return None
    message: dict[str, Any] | None = json.loads(line) if line else None
    if message and "failure" in message:
        raise OSError(errno.EIO, message["failure"])
    return message


def _stuck(settings: StackSettings) -> OSError:
    cause = f"a stack holds this image, but has not answered in {JOIN_TIMEOUT_S} seconds"
    return OSError(errno.ETIMEDOUT, cause, settings.image)
