"""A connection on a plain socket. It does nothing between calls, and has no thread of its own."""

import contextlib
import errno
import select
import socket
import time
from collections import deque
from collections.abc import Awaitable, Generator, Iterator
from concurrent.futures import Future
from typing import Any, TypeVar

from client.connection import HELLO_TIMEOUT_S, SERVER, no_answer, short_path, unreachable
from protocol import fs, locks
from protocol.calls import Calls
from protocol.link import UNIX_BUFFER_BYTES
from protocol.quotas import GetQuota, ListQuotas
from protocol.schema import Request

_RECEIVE_BYTES = 256 << 10
_CHANGE_NOTHING = {
    fs.Hello, fs.Login, fs.Logout, fs.Whoami, fs.Chdir, fs.Getcwd, fs.Lookup, fs.List, fs.Readlink,
    fs.Pin, fs.Stage, fs.Close, fs.Read, fs.Extents, fs.Getxattr, fs.Listxattr, fs.Statfs, fs.Stats,
    GetQuota, ListQuotas, locks.Lock, locks.FindLock, locks.CancelLock,
}  # fmt: skip
_MAKE_DURABLE = {fs.Sync, fs.DropCaches, fs.Format}

T = TypeVar("T")


def run_blocking(work: Awaitable[T]) -> T:
    """Run a coroutine that awaits only a blocking link, and so never has to pause."""
    try:
        next(work.__await__())
    except StopIteration as end:
        result: T = end.value
        return result
    raise RuntimeError("a blocking call waited for an event loop")


def _starts_from_the_working_directory(request: Request) -> bool:
    return isinstance(request, fs.Getcwd) or any(
        getattr(request, at, None) is None and not getattr(request, path, b"/").startswith(b"/")
        for path, at in (("path", "at"), ("new_path", "new_at"))
    )


class BlockingReply(Future[Any]):
    def __init__(self, link: "BlockingLink", request: Request) -> None:
        super().__init__()
        self._link = link
        self._kind = type(request)
        only_opens = isinstance(request, fs.Open) and request.flags < fs.OpenFlag.CREATE
        self._changes = not (only_opens or self._kind in _CHANGE_NOTHING)

    def set_result(self, result: Any) -> None:
        if self._changes:
            self._link.unsynced = self._kind not in _MAKE_DURABLE
        super().set_result(result)

    def __await__(self) -> Generator[None, None, Any]:
        self._link.wait_for(self)
        return self.result()
        yield  # Never reached. It makes this a generator, as `await` requires.


class BlockingLink:
    """One thread uses it at a time. When it ends, unanswered requests get a ConnectionError."""

    def __init__(self, path: str) -> None:
        """Connect, and say Hello."""
        self.unsynced = False
        """Whether a change has been answered that is not yet known to be durable."""
        self.has_directory = True
        """False if it stands in for a connection whose working directory it could not find."""
        self._calls = Calls(SERVER)
        self._outbox: deque[bytes | memoryview] = deque()
        self._socket = socket.socket(socket.AF_UNIX)
        try:
            self._connect(path)
            self.wait_for(hello := self.send(fs.HELLO), HELLO_TIMEOUT_S)
            if not hello.done():
                raise no_answer(path)
            hello.result()
        except BaseException:
            self.close()
            raise

    def send(self, request: Request) -> BlockingReply:
        """Returns once the request has left, without waiting for its answer."""
        if not self.has_directory and _starts_from_the_working_directory(request):
            raise OSError(errno.ENOENT, "the working directory has moved or gone; chdir to another")
        reply = BlockingReply(self, request)
        parts = self._calls.begin(request, reply)
        with self._whole_step():
            self._outbox += parts
            self._write()
        while self._outbox:
            self._transfer(None)
        return reply

    def wait_for(self, reply: BlockingReply, timeout_s: float | None = None) -> None:
        started = time.monotonic()
        while not reply.done() and (timeout_s is None or time.monotonic() < started + timeout_s):
            self._transfer(timeout_s)

    @property
    def has_ended(self) -> bool:
        return self._calls.failure is not None

    def is_alive(self) -> bool:
        """This notices a server that has gone since the last call."""
        while not self._calls.failure and self._transfer(0):
            pass
        return not self._calls.failure

    def interrupt(self) -> None:
        """Make a call that waits fail. Unlike the rest, any thread may call this at any time."""
        with contextlib.suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)

    def close(self, cause: str = f"the connection to {SERVER} is closed") -> None:
        """This closes only our own descriptor, so in a forked child it leaves the parent's be."""
        self._outbox.clear()
        self._calls.fail(cause)
        self._socket.close()

    def _connect(self, path: str) -> None:
        self._socket.settimeout(HELLO_TIMEOUT_S)
        try:
            self._socket.connect(short_path(path))
        except OSError as error:
            # Callers must not take a missing socket for a missing file.
            raise ConnectionRefusedError(
                errno.ECONNREFUSED, unreachable(path, error).strerror
            ) from None
        self._socket.setblocking(False)
        with contextlib.suppress(OSError):
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, UNIX_BUFFER_BYTES)

    def _transfer(self, timeout_s: float | None) -> bool:
        """Wait until bytes can move, and move some. False if none could.

        It reads while it writes, since a server whose replies are not read stops reading too.
        """
        watched = select.poll()
        watched.register(self._socket, select.POLLIN | (select.POLLOUT if self._outbox else 0))
        if not watched.poll(None if timeout_s is None else 1000 * timeout_s):
            return False
        with self._whole_step():
            self._read()
            self._write()
        return True

    def _read(self) -> None:
        try:
            data = self._socket.recv(_RECEIVE_BYTES)
        except BlockingIOError:
            return
        except ConnectionError:
            data = b""
        self._calls.receive(data)
        if self._calls.failure or not data:
            self.close(f"lost the connection to {SERVER}")

    def _write(self) -> None:
        outbox = self._outbox
        try:
            while outbox:
                sent = self._socket.send(outbox[0])
                if sent < len(outbox[0]):
                    outbox[0] = memoryview(outbox[0])[sent:]
                    return
                outbox.popleft()
        except BlockingIOError:
            pass
        except ConnectionError:
            outbox.clear()  # The next read finds the server's last word, and then the end.

    @contextlib.contextmanager
    def _whole_step(self) -> Iterator[None]:
        """Ctrl-C here could lose part of a frame, and the next reply would be misread."""
        try:
            yield
        except BaseException:
            self.close(f"the connection to {SERVER} was interrupted")
            raise
