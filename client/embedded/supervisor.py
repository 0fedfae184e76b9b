"""The supervisor runs both servers, restarts one that dies, and stops them when unwanted.

The last lease is hung up on only after the servers have stopped and the claim is released.
"""

import contextlib
import json
import os
import signal
import socket
import sys
import tempfile
from collections.abc import Callable

from client.embedded.claim import SUPERVISOR_SOCKET, Claim
from client.embedded.servers import Servers
from client.embedded.settings import StackSettings
from platterfs_shared import host
from platterfs_shared.experiments import geometry_to_open
from platterfs_shared.image import geometries_of, open_image
from protocol.errors import error_message
from protocol.units import Geometry

_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


class Supervisor:
    def __init__(self, claim: Claim, settings: StackSettings, socket_path: str | None) -> None:
        self._claim, self._settings = claim, settings
        self._socket = socket_path or os.path.join(claim.folder, "fs.sock")
        self._leases: set[socket.socket] = set()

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
        except Exception as error:
            last_words = {"failure": f"internal error in the embedded stack: {error!r}"}
            raise
        finally:
            for lease in self._leases:
                if last_words:
                    _tell(lease, last_words)
                lease.close()

    def _start(self, undo: contextlib.ExitStack) -> None:
        self._signals, wakeup = (undo.enter_context(end) for end in socket.socketpair())
        wakeup.setblocking(False)
        signal.set_wakeup_fd(wakeup.fileno())
        undo.callback(signal.set_wakeup_fd, -1)
        for number in _STOP_SIGNALS:
            signal.signal(number, lambda *_: None)
        path = self._settings.image or os.path.join(
            undo.enter_context(tempfile.TemporaryDirectory(prefix="platterfs-image-")), "disk.img"
        )
        experiment = self._settings.experiment
        geometry = geometry_to_open(path, self._settings.geometry, dict(experiment).get("--drive"))
        with open_image(path, geometry, create=True) as image:
            self._image, self._geometry = path, image.geometry
        delay_us = self._settings.delay_us or 0
        self._servers = Servers(
            self._claim, path, self._socket, delay_us=delay_us, experiment=experiment
        )
        undo.callback(self._servers.stop)
        self._servers.keep_running(give_up_on=[self._signals, *self._leases])

    def _serve(self, undo: contextlib.ExitStack, *, stay: bool) -> None:
        listener = undo.enter_context(socket.socket(socket.AF_UNIX))
        listener.bind(os.path.join(self._claim.folder, SUPERVISOR_SOCKET))
        listener.listen(socket.SOMAXCONN)
        for lease in self._leases:
            self._greet(lease)
        while True:
            sockets = [self._signals, listener, *self._leases]
            ready = host.wait_readable([s.fileno() for s in sockets] + self._servers.outputs())
            if self._signals.fileno() in ready:
                return
            self._servers.keep_running(give_up_on=[self._signals])
            if listener.fileno() in ready:
                lease = listener.accept()[0]
                self._leases.add(lease)
                self._greet(lease)
                continue
            for lease in [lease for lease in self._leases if lease.fileno() in ready]:
                if len(self._leases) == 1 and not stay:
                    return
                self._leases.remove(lease)
                lease.close()

    def _greet(self, lease: socket.socket) -> None:
        had = [self._geometry]
        with contextlib.suppress(OSError):  # The image may have grown since the start.
            had = geometries_of(self._image, self._geometry) or had
        greeting: dict[str, object] = {
            "socket": self._socket,
            "geometry": had[-1],
            "grown_from": had[:-1],
            "delay_us": self._settings.delay_us or 0,
            "experiment": self._settings.experiment,
            "disk": self._servers.disk_address,
        }
        _tell(lease, greeting)


def _tell(lease: socket.socket, message: dict[str, object]) -> None:
    with contextlib.suppress(OSError):
        lease.sendall(json.dumps(message).encode() + b"\n")


def _keep_in_background(orders: str) -> None:
    if os.fork():
        os._exit(0)
    os.chdir("/")  # Or it would keep busy whatever mount its first client was started in.
    first_lease, claim, (image, geometry, delay_us, experiment) = json.loads(orders)
    settings = StackSettings(
        image, geometry and Geometry(*geometry), delay_us, tuple(map(tuple, experiment))
    )
    supervisor = Supervisor(Claim(*claim), settings, None)
    try:
        supervisor.run(socket.socket(fileno=first_lease), on_ready=lambda _: None)
    except OSError:
        sys.exit(1)  # Its clients have been told why.


if __name__ == "__main__":
    _keep_in_background(sys.argv[1])
