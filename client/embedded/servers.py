"""The two server processes of an embedded stack, and the rules for starting them again.

They run in sessions of their own, beyond the terminal's Ctrl-C, so that they are stopped in order:
the file-system server first, while it still has a disk to write to. If the supervisor is killed,
they are killed with it, so that neither stays behind holding the image.
"""

import errno
import os
import signal
import socket
import subprocess
import sys
import time
from collections import deque

from client.embedded.claim import SECRET_FILE, Claim, last_line
from client.embedded.experiment import arguments
from client.embedded.lease import stack_environment
from client.embedded.settings import Experiment
from platterfs_shared import host
from platterfs_shared.experiments import DISK_OPTIONS, FILE_SYSTEM_OPTIONS
from platterfs_shared.process.program import PARENT_VARIABLE

MAX_FAILED_STARTS = 5
"""In a row, each ended by the server itself."""
MAX_KILLED_STARTS = 30
MAX_RESTARTS_A_MINUTE = 30


class ServerProcess:
    """One server. Its standard error is ours."""

    def __init__(self, role: str, command: list[str], claim: Claim) -> None:
        """`command` starts with a module."""
        self.role = role
        self.address: str | None = None
        """From its `ready` line, once it has printed that."""
        self._log = claim.log
        self._log_start = os.path.getsize(self._log) if os.path.exists(self._log) else None
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", *command],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            pass_fds=[] if claim.lock is None else [claim.lock],
            env=stack_environment() | {PARENT_VARIABLE: str(os.getpid())},
            start_new_session=True,
        )
        assert self._process.stdout is not None
        self.output = self._process.stdout
        """Ends when the process does."""

    def read_ready_line(self) -> None:
        line = os.fsdecode(self.output.readline())
        if line.startswith("ready "):
            self.address = line.split()[1]
        else:
            self._process.wait()
            self.output.close()

    def is_running(self) -> bool:
        while not self.output.closed and host.wait_readable([self.output.fileno()], 0):
            if not os.read(self.output.fileno(), 4096):
                self._process.wait()
                self.output.close()
        return not self.output.closed

    def was_killed(self) -> bool:
        return self._process.returncode < 0

    def stop(self, how: signal.Signals = signal.SIGTERM) -> bool:
        """Returns whether it stopped cleanly."""
        self._process.send_signal(how)
        self._process.wait()
        self.output.close()
        return self._process.returncode == 0

    def failure(self, what: str) -> OSError:
        """With the last line that it logged, unless the log is already before the user's eyes."""
        reason = f"exit status {self._process.returncode}"
        if self.was_killed():
            reason = f"it was killed by signal {-self._process.returncode}"
        elif self._log_start is not None:
            with open(self._log, "rb") as log:
                reason = last_line(log, self._log_start) or reason
        return OSError(errno.EIO, f"the {self.role} {what}: {reason}")


class Servers:
    """The disk server and the file-system server. Each is None while it does not run."""

    def __init__(
        self,
        claim: Claim,
        image: str,
        socket_path: str,
        *,
        delay_us: float,
        experiment: Experiment = (),
    ) -> None:
        self._claim = claim
        secret = ["--secret-file", os.path.join(claim.folder, SECRET_FILE)]
        self._disk_command = ["diskserver", image, "--delay", f"{delay_us:f}", *secret]
        self._disk_command += arguments(experiment, DISK_OPTIONS)
        self._file_system_command = ["fsserver", "--socket", socket_path, *secret]
        self._file_system_command += arguments(experiment, FILE_SYSTEM_OPTIONS)
        self._disk: ServerProcess | None = None
        self._file_system: ServerProcess | None = None
        self._disk_address = ""
        self._has_served = False
        self._restart_times: deque[float] = deque(maxlen=MAX_RESTARTS_A_MINUTE)

    @property
    def disk_address(self) -> str:
        return self._disk_address

    def outputs(self) -> list[int]:
        """Descriptors that become readable when a server ends."""
        return [server.output.fileno() for server in (self._disk, self._file_system) if server]

    def keep_running(self, give_up_on: list[socket.socket]) -> None:
        """Start whichever is not running, the disk first, until both are. Either may die meanwhile.

        Input on any of `give_up_on` abandons a slow start.
        """
        failed = killed = 0
        while True:
            self._disk = self._unless_ended(self._disk)
            self._file_system = self._unless_ended(self._file_system)
            if self._disk is None:
                server = self._start_disk(give_up_on)
            elif self._file_system is None:
                server = self._start_file_system(give_up_on)
            else:
                self._has_served = True
                return
            if server.address is None:
                killed += server.was_killed()
                failed += not server.was_killed()
                # What refuses the very first start, such as a damaged image, would do so again.
                if failed >= (MAX_FAILED_STARTS if self._has_served else 1):
                    raise server.failure("did not start")
                if killed >= MAX_KILLED_STARTS:
                    raise server.failure("keeps ending")

    def stop(self) -> None:
        disk, file_system = (
            server if server and server.is_running() else None
            for server in (self._disk, self._file_system)
        )
        failure = None
        if file_system and not disk:
            file_system.stop(signal.SIGKILL)  # With no disk to write to, it would wait for one.
        elif file_system and not file_system.stop():
            failure = file_system.failure("did not stop cleanly")
        if disk and not disk.stop():
            failure = failure or disk.failure("did not stop cleanly")
        if failure:
            raise failure

    def _unless_ended(self, server: ServerProcess | None) -> ServerProcess | None:
        if server is None or server.is_running():
            return server
        times, now = self._restart_times, time.monotonic()
        if len(times) == MAX_RESTARTS_A_MINUTE and now - times[0] < 60:
            raise server.failure("keeps ending")
        times.append(now)
        print(f"the {server.role} ended, and is being started again", file=sys.stderr, flush=True)
        return None

    def _start_disk(self, give_up_on: list[socket.socket]) -> ServerProcess:
        # A file-system server that is still running looks for its disk on the old port.
        port = self._disk_address.rpartition(":")[2] if self._file_system else "0"
        server = self._start("disk server", [*self._disk_command, "--port", port], give_up_on)
        if server.address is not None:
            self._disk, self._disk_address = server, server.address
        elif self._file_system and not server.was_killed():
            # Another program may have taken that port, so both start afresh on a new one.
            self._file_system.stop(signal.SIGKILL)
        return server

    def _start_file_system(self, give_up_on: list[socket.socket]) -> ServerProcess:
        command = [*self._file_system_command, "--disk", self._disk_address]
        server = self._start("file-system server", command, give_up_on, needs=self._disk)
        if server.address is not None:
            self._file_system = server
        return server

    def _start(
        self,
        role: str,
        command: list[str],
        give_up_on: list[socket.socket],
        needs: ServerProcess | None = None,
    ) -> ServerProcess:
        """The server has no address if it, or the one that it `needs`, ended first."""
        server = ServerProcess(role, command, self._claim)
        own, stops = server.output.fileno(), [source.fileno() for source in give_up_on]
        ready = host.wait_readable([own, *stops, *([needs.output.fileno()] if needs else [])])
        if own in ready and (needs is None or needs.is_running()):
            server.read_ready_line()
        else:
            server.stop(signal.SIGKILL)
            if set(ready) & set(stops):
                raise OSError(errno.EINTR, f"stopped before the {role} was ready")
        return server
