"""The two server processes of an embedded stack.

They run in sessions of their own, beyond the terminal's Ctrl-C, so that they are stopped in order:
the file-system server first, while it still has a disk to write to.
"""

import ctypes
import errno
import os
import select
import signal
import socket
import subprocess
import sys
from typing import IO

from client.embedded.claim import Claim
from client.embedded.lease import stack_environment

_PR_SET_PDEATHSIG = 1
_REASON_BYTES = 2000


class ServerProcess:
    """A server that has printed its `ready` line. Its standard error is ours."""

    def __init__(
        self, role: str, command: list[str], claim: Claim, give_up_on: list[socket.socket]
    ) -> None:
        """`command` starts with a module. Input on any of `give_up_on` abandons a slow start."""
        self.role = role
        self._log = os.path.join(claim.folder, "log")
        self._log_start = os.path.getsize(self._log) if os.path.exists(self._log) else None
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", *command],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            pass_fds=[] if claim.lock is None else [claim.lock],
            env=stack_environment(),
            start_new_session=True,
            preexec_fn=_die_with_parent,
        )
        assert self._process.stdout is not None
        self.output: IO[bytes] = self._process.stdout
        """Ends when the process does."""
        watched = [self.output.fileno()] + [source.fileno() for source in give_up_on]
        if watched[0] not in select.select(watched, [], [])[0]:
            self.stop(signal.SIGKILL)
            raise OSError(errno.EINTR, f"stopped before the {role} was ready")
        ready = os.fsdecode(self.output.readline())
        if not ready.startswith("ready "):
            self._process.wait()
            raise self.failure("did not start")
        self.address = ready.split()[1]

    def is_running(self) -> bool:
        return self._process.poll() is None

    def stop(self, how: signal.Signals = signal.SIGTERM) -> bool:
        """Returns whether it stopped cleanly."""
        self._process.send_signal(how)
        self._process.wait()
        self.output.close()
        return self._process.returncode == 0

    def failure(self, what: str) -> OSError:
        """With the last line that it logged, unless the log is already before the user's eyes."""
        reason = f"exit status {self._process.returncode}"
        if self._log_start is not None:
            with open(self._log, "rb") as log:
                log.seek(max(self._log_start, os.path.getsize(self._log) - _REASON_BYTES))
                lines = log.read().decode(errors="replace").strip().splitlines()
            reason = lines[-1] if lines else reason
        return OSError(errno.EIO, f"the {self.role} {what}: {reason}")


def _die_with_parent() -> None:
    """If the keeper is killed, no server may stay behind holding the image.

    SIGKILL, since the two would go in no order. Every confirmed change is on the disk already.
    """
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
