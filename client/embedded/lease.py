"""A client's hold on the embedded stack: join the one on its image, or start it.

The supervisor greets each lease with one line of JSON, and hangs up on one that it cannot serve. A
client that is hung up on has met a stack on its way out, and tries again.
"""

import contextlib
import errno
import json
import os
import socket
import sys
import time
from typing import Any, BinaryIO

from client.embedded.claim import (
    SECRET_FILE,
    SUPERVISOR_SOCKET,
    Claim,
    claimed_folder,
    last_line,
    try_claim,
)
from client.embedded.experiment import difference
from client.embedded.settings import StackSettings
from platterfs_shared import host
from protocol.units import Geometry

JOIN_TIMEOUT_S = 120
_RETRY_S = 0.02


class Lease:
    def __init__(self, connection: socket.socket, folder: str, greeting: dict[str, Any]) -> None:
        self._connection = connection
        self._folder = folder
        self.socket: str = greeting["socket"]
        self.disk_address: str | None = greeting.get("disk")
        """A stack that release 1.0.0 started does not tell."""
        self.secret_file = os.path.join(folder, SECRET_FILE)

    def wait_for_servers(self, settings: StackSettings) -> bool:
        """Wait while a server is being restarted. Returns False if the stack has ended."""
        # A newcomer is greeted only while both servers run, so a second lease is the test.
        if not host.wait_readable([self._connection.fileno()], 0) and (
            second := join(self._folder, settings)
        ):
            second.give_up()  # Or the supervisor could take it for the last, after we have left.
            return True
        return False

    def close(self) -> None:
        """Let go without waiting for the stack to stop."""
        self._connection.close()

    def give_up(self) -> None:
        """The supervisor hangs up at once if others remain, and otherwise once it has stopped."""
        with self._connection:
            with contextlib.suppress(OSError):
                self._connection.shutdown(socket.SHUT_WR)
            _receive(self._connection)


def take_lease(settings: StackSettings) -> Lease:
    deadline = time.monotonic() + JOIN_TIMEOUT_S
    while time.monotonic() < deadline:
        if settings.image and (folder := claimed_folder(settings.image)):
            lease = join(folder, settings)
            if lease is not None:
                return lease
        if claim := try_claim(settings.image):
            return _start(claim, settings)
        time.sleep(_RETRY_S)
    raise _stuck(settings)


def join(folder: str, settings: StackSettings) -> Lease | None:
    """A lease on the stack in this folder, or None if it is on its way out."""
    connection = socket.socket(socket.AF_UNIX)
    connection.settimeout(JOIN_TIMEOUT_S)
    try:
        connection.connect(os.path.join(folder, SUPERVISOR_SOCKET))
        greeting = _receive(connection)
    except (FileNotFoundError, ConnectionError, BlockingIOError):
        greeting = None
    except TimeoutError:
        raise _stuck(settings) from None
    if greeting is None:
        connection.close()
        return None
    connection.settimeout(None)
    lease = Lease(connection, folder, greeting)
    grown_from = [Geometry(*past) for past in greeting.get("grown_from", [])]
    geometry = None if settings.geometry in grown_from else settings.geometry
    for what, asked, running in (
        ("the geometry {}", geometry, Geometry(*greeting["geometry"])),
        ("a delay of {:g} us", settings.delay_us, greeting["delay_us"]),
    ):
        if asked is not None and asked != running:
            lease.give_up()
            cause = f"its running stack has {what.format(running)}, not {what.format(asked)}"
            raise OSError(errno.EINVAL, f"{cause}; leave that option out", settings.image)
    if differs := difference(settings.experiment, greeting.get("experiment", ())):
        lease.give_up()
        advice = "leave that option out to join it, or first close the programs that are using it"
        raise OSError(errno.EINVAL, f"{differs}; {advice}", settings.image)
    return lease


def _start(claim: Claim, settings: StackSettings) -> Lease:
    """The first lease exists before the supervisor does, so one with no lease may always stop."""
    try:
        # The log goes when the stack does, so it is held open, to be quoted after a failure.
        with open(claim.log, "a+b") as log:
            ours = _spawn_supervisor(claim, settings, log)
            greeting = _receive(ours)
            if greeting is None:
                reason = last_line(log) or "it was killed"
                raise OSError(errno.EIO, f"the embedded stack did not start: {reason}")
    except OSError:
        claim.remove()
        raise
    finally:
        if claim.lock is not None:
            os.close(claim.lock)
    return Lease(ours, claim.folder, greeting)


def _spawn_supervisor(claim: Claim, settings: StackSettings, log: BinaryIO) -> socket.socket:
    """Returns the first lease's connection."""
    import subprocess

    ours, theirs = socket.socketpair()
    orders = json.dumps([theirs.fileno(), claim, settings])
    with theirs:
        # The supervisor forks and its parent exits, so that it is nobody's child to wait for.
        subprocess.run(
            [sys.executable, "-P", "-m", "client.embedded.supervisor", orders],
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            pass_fds=[fd for fd in (theirs.fileno(), claim.lock) if fd is not None],
            env=stack_environment(),
            start_new_session=True,
        )
    return ours


def stack_environment() -> dict[str, str]:
    """No password, and no setting but those on the command line, reaches the servers."""
    return {
        name: value
        for name, value in os.environ.items()
        if not name.startswith("PLATTERFS_") or name in ("PLATTERFS_DEBUG", "PLATTERFS_POLL")
    }


def _receive(connection: socket.socket) -> dict[str, Any] | None:
    """The supervisor's next message, or None if it hangs up. A reported failure is raised."""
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
