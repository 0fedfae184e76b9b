"""A socket in front of a file-system server, which makes trouble at a chosen request.

It passes on one request at a time, so what happens between two of them is exact. For example:

    with Interposer(served.socket) as proxy:
        for _ in proxy.at_every_request(Fail("ENOSPC")):
            ...  # Set the scene, run the command on proxy.socket, and judge what is left.
"""

import contextlib
import itertools
import shutil
import socket
import tempfile
import threading
from typing import NamedTuple

import msgpack

from protocol.framing import frame

_NEVER_COUNTED = ("hello", "whoami", "resume")


class Fail(NamedTuple):
    """The request does not run, and is answered with this errno."""

    error: str


class Cut(NamedTuple):
    """The connection ends, before the request runs or before it is answered."""

    runs: bool


FAULTS = [Fail("ENOSPC"), Fail("EIO"), Cut(runs=False), Cut(runs=True)]


class Interposer:
    """Trouble is a Fail, a Cut, or a function to call, on a thread, before the request runs."""

    def __init__(self, server):
        self._server, self._folder = server, tempfile.mkdtemp(prefix="pfs")
        self.socket = f"{self._folder}/proxy.sock"
        self._listener = socket.create_server(self.socket, family=socket.AF_UNIX)
        self._threads, self._clients, self._errors = [], [], []
        self._turn = threading.Lock()
        self.arm(0, None)
        self._spawn(self._accept)

    def arm(self, number, trouble):
        """Make trouble at that request from now, counting from 1, or at the first of that name."""
        with self._turn:
            self._number, self._trouble, self._is_armed = number, trouble, True
            self.seen, self.struck = [], None
            """The names of the requests since, and of the one that met the trouble."""

    def at_every_request(self, trouble):
        """Each round is armed one request later. The last is the one that met no trouble.

        A round that sets its scene through this socket should call `rearm` after that.
        """
        for number in itertools.count(1):
            self.arm(number, trouble)
            yield number
            assert not self._errors, self._errors
            if not self.struck:
                assert number > 1, "no request was made"
                self.arm(0, None)
                return

    def rearm(self):
        self.arm(self._number, self._trouble)

    def disarm(self):
        """Make no more trouble, and keep `struck`."""
        with self._turn:
            self._is_armed = False

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for end in (self._listener, *self._clients):
            with contextlib.suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)
        for thread in self._threads:
            thread.join()
        self._listener.close()
        shutil.rmtree(self._folder)
        assert not self._errors, self._errors

    def _spawn(self, work, *arguments):
        self._threads.append(threading.Thread(target=work, args=arguments, daemon=True))
        self._threads[-1].start()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                self._clients.append(self._listener.accept()[0])
                self._spawn(self._relay, self._clients[-1])

    def _relay(self, client):
        with client, socket.socket(socket.AF_UNIX) as server, contextlib.suppress(OSError):
            server.connect(self._server)
            with client.makefile("rb") as requests, server.makefile("rb") as replies:

                def ask(message):
                    server.sendall(frame(message))
                    return _receive(replies)

                while (request := _receive(requests)) and (reply := self._serve(request, ask)):
                    client.sendall(frame(reply))

    def _serve(self, request, ask):
        number, name, _fields, *halt_on = request
        with self._turn:
            if name in _NEVER_COUNTED:
                return ask(request)
            self.seen.append(name)
            trouble = self._trouble if self._is_armed else None
            if trouble is None or self.struck or self._number not in (len(self.seen), name):
                return ask(request)
            self.struck = name
            if isinstance(trouble, Cut):
                if trouble.runs:
                    ask(request)
                return None
            if isinstance(trouble, Fail):
                # An unknown request fails in its place, and halts the connection as it would.
                halts = bool(halt_on) and (halt_on[0] is True or trouble.error in halt_on[0])
                ask([number, "injected", [], halts])
                return [number, trouble.error, f"injected {trouble.error}"]
            try:
                trouble()
            except Exception as error:
                self._errors.append(error)
            return ask(request)


def _receive(stream):
    length = stream.read(4)
    body = stream.read(int.from_bytes(length))
    return msgpack.unpackb(body) if body and len(body) == int.from_bytes(length) else None
