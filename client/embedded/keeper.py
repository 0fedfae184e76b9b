"""The keeper: it runs both servers, restarts one that dies, and stops them when they are unwanted.

The last lease is hung up on only after the servers have stopped and the claim is released.
"""

import contextlib
import json
import os
import selectors
import signal
import socket
import sys
import tempfile
from collections.abc import Callable

from client.embedded.claim import KEEPER_SOCKET, Claim
from client.embedded.options import StackSettings
from client.embedded.servers import ServerProcess
from protocol.errors import error_message
from protocol.image import open_image
from protocol.units import Geometry

MAX_RESTARTS = 10
_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


class Keeper:
    def __init__(self, claim: Claim, settings: StackSettings, socket_path: str | None) -> None:
        self._claim, self._settings = claim, settings
        self._socket = socket_path or os.path.join(claim.folder, "fs.sock")
        self._secret = os.path.join(claim.folder, "secret")
        self._disk: ServerProcess | None = None
        self._file_system: ServerProcess | None = None
        self._restarts = 0
        self._leases: set[socket.socket] = set()
        self._selector = selectors.DefaultSelector()

    def run(self, first_lease: socket.socket | None, on_ready: Callable[[str], None]) -> None:
        """Serve until a signal comes or, given a first lease, until the last one ends."""
        last_words: dict[str, object] = {}
        self._leases = {first_lease} if first_lease else set()
        try:
            with contextlib.ExitStack() as undo:
                undo.callback(self._claim.release)
                self._start(undo)
                on_ready(self._socket)
                self._serve(undo, stay=first_lease is None)
        except OSError as error:
            last_words = {"failure": error_message(error)}
            raise
        finally:
            for lease in self._leases:
                if last_words:
                    _tell(lease, last_words)
                lease.close()

    def _start(self, undo: contextlib.ExitStack) -> None:
        signals, wakeup = (undo.enter_context(end) for end in socket.socketpair())
        wakeup.setblocking(False)
        signal.set_wakeup_fd(wakeup.fileno())
        undo.callback(signal.set_wakeup_fd, -1)
        for number in _STOP_SIGNALS:
            signal.signal(number, lambda *_: None)
        self._selector.register(signals, selectors.EVENT_READ, "signal")
        self._give_up_on = [signals, *self._leases]
        self._image = self._settings.image or os.path.join(
            undo.enter_context(tempfile.TemporaryDirectory(prefix="platterfs-image-")), "disk.img"
        )
        with open_image(self._image, self._settings.geometry, create=True) as image:
            self._geometry = image.geometry
        undo.callback(self._stop_servers)
        self._start_disk(port="0")
        self._start_file_system()
        self._give_up_on = [signals]

    def _start_disk(self, port: str) -> None:
        delay = f"{self._settings.delay_us or 0:f}"
        arguments = [self._image, "--port", port, "--delay", delay, "--secret-file", self._secret]
        self._disk = self._spawn("disk server", ["diskserver", *arguments])

    def _start_file_system(self) -> None:
        assert self._disk is not None
        arguments = ["--disk", self._disk.address, "--socket", self._socket]
        arguments += ["--secret-file", self._secret]
        self._file_system = self._spawn("file-system server", ["fsserver", *arguments])

    def _spawn(self, role: str, command: list[str]) -> ServerProcess:
        server = ServerProcess(role, command, self._claim, self._give_up_on)
        self._selector.register(server.output, selectors.EVENT_READ, server)
        return server

    def _serve(self, undo: contextlib.ExitStack, *, stay: bool) -> None:
        listener = undo.enter_context(socket.socket(socket.AF_UNIX))
        listener.bind(os.path.join(self._claim.folder, KEEPER_SOCKET))
        listener.listen(socket.SOMAXCONN)
        self._selector.register(listener, selectors.EVENT_READ, "listener")
        for lease in self._leases:
            self._greet(lease)
        while True:
            for key, _ in self._selector.select():
                if key.data == "signal":
                    return
                if key.data == "listener":
                    lease = listener.accept()[0]
                    self._leases.add(lease)
                    self._greet(lease)
                elif isinstance(key.data, ServerProcess):
                    self._restart_if_ended(key.data)
                elif len(self._leases) == 1 and not stay:
                    return
                else:
                    self._selector.unregister(key.data)
                    self._leases.remove(key.data)
                    key.data.close()

    def _greet(self, lease: socket.socket) -> None:
        self._selector.register(lease, selectors.EVENT_READ, lease)
        delay_us = self._settings.delay_us or 0
        _tell(lease, {"socket": self._socket, "geometry": self._geometry, "delay_us": delay_us})

    def _restart_if_ended(self, server: ServerProcess) -> None:
        if os.read(server.output.fileno(), 4096):
            return
        self._selector.unregister(server.output)
        server.stop(signal.SIGKILL)
        self._restarts += 1
        if self._restarts > MAX_RESTARTS:
            raise server.failure("keeps ending")
        print(f"the {server.role} ended, and is being started again", file=sys.stderr, flush=True)
        if server is self._disk:
            self._start_disk(port=server.address.rpartition(":")[2])
        else:
            self._start_file_system()

    def _stop_servers(self) -> None:
        disk, file_system = self._disk, self._file_system
        failure = None
        if disk and file_system:
            # With no disk to write to, it would only wait for one.
            how = signal.SIGTERM if disk.is_running() else signal.SIGKILL
            if file_system.is_running() and not file_system.stop(how) and how == signal.SIGTERM:
                failure = file_system.failure("did not stop cleanly")
        if disk and disk.is_running() and not disk.stop():
            failure = failure or disk.failure("did not stop cleanly")
        if failure:
            raise failure


def _tell(lease: socket.socket, message: dict[str, object]) -> None:
    with contextlib.suppress(OSError):
        lease.sendall(json.dumps(message).encode() + b"\n")


def _keep_in_background(orders: str) -> None:
    if os.fork():
        os._exit(0)
    os.chdir("/")  # Or it would keep busy whatever mount its first client was started in.
    first_lease, claim, (image, geometry, delay_us) = json.loads(orders)
    settings = StackSettings(image, geometry and Geometry(*geometry), delay_us)
    keeper = Keeper(Claim(*claim), settings, None)
    try:
        keeper.run(socket.socket(fileno=first_lease), on_ready=lambda _: None)
    except OSError:
        sys.exit(1)  # Its clients have been told why.


if __name__ == "__main__":
    _keep_in_background(sys.argv[1])
