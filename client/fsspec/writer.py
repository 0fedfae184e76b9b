"""A file that is open for writing. `wb` and `xb` store all of it at `close`, and `ab` as it goes.

After one write has failed nothing more is stored, so a file never has a gap.
"""

import atexit
import contextlib
import errno
import functools
import io
import os
import sys
import threading
import weakref
from collections.abc import Awaitable, Callable, Iterator
from typing import Any

from fsspec.spec import AbstractBufferedFile  # type: ignore[import-untyped]

from client import api, streams
from client.blocking.client import Client, Handle
from client.blocking.turns import collecting_in_a_call, when_idle
from client.fsspec.wrappers import close_or_warn, warn_of_loss, wrappers_around
from protocol.errors import error_message
from protocol.framing import MAX_DATA_BYTES
from protocol.fs import OpenFlag, Stat

_writers: "weakref.WeakValueDictionary[int, Writer]" = weakref.WeakValueDictionary()
_unfinished: dict[int, tuple[Handle, io.BytesIO]] = {}
"""The handle and buffer of each writer that is not yet stored or discarded. They are held here, or
the collector could close them before the writer that it collects with them."""


class Writer(AbstractBufferedFile):  # type: ignore[misc]
    buffer: io.BytesIO
    __hash__ = object.__hash__

    def __init__(self, system: Any, path: str, mode: str, **options: Any) -> None:
        if mode == "ab" and not options.get("autocommit", True):
            raise ValueError("an append cannot be part of a transaction")
        self._client: Client = system._client
        self._pid, self._thread = os.getpid(), threading.get_ident()
        self._committed_by: dict[None, str] = {}
        """Whether a transaction or `close` commits it. Two threads may race to say, and the first
        to `setdefault` wins."""
        self._failure: OSError | None = None
        self._sent_bytes = 0
        self._whole: bytes | None = None
        """All the contents, if they are few enough to go with the commit."""
        self._placeholder: Stat | None = None
        """The empty file with which `xb` has taken the name."""
        super().__init__(system, path, mode, **options)
        try:
            self._acquire()
        except BaseException:
            self.closed = True
            self._remove_placeholder()
            raise
        _writers[id(self)], _unfinished[id(self)] = self, (self._handle, self.buffer)
        _also_at_the_end_of_a_worker(self._pid)

    @property
    def is_ours(self) -> bool:
        """In a forked child it is the parent's, to finish or to discard."""
        return self._pid == os.getpid()

    @property
    def is_this_threads(self) -> bool:
        return self.is_ours and self._thread == threading.get_ident()

    def leave_transaction(self) -> bool:
        """Let `close` commit it. Returns False if it has been closed already."""
        self.autocommit = self._committed_by.setdefault(None, "close") == "close"
        return bool(self.autocommit)

    def _acquire(self) -> None:
        if self.mode == "ab":
            self._handle = self._client.open(self.path, OpenFlag.WRITE | OpenFlag.CREATE)
            self.loc = self._client.stat(self._handle).size
            return
        if self.mode == "xb":
            self._placeholder = self._client.create(self.path)
        self._handle = self._client.stage(self.path)

    def write(self, data: Any) -> int:
        if not self.is_ours:
            raise OSError(errno.EBADF, "it was opened before fork, and is the parent's", self.path)
        if self._failure and not self.closed:
            raise self._refusal(self._failure)
        if self.mode == "ab" and self.buffer.tell() + memoryview(data).nbytes > MAX_DATA_BYTES:
            self.flush()  # One request is one whole append, whoever else appends.
        written: int = super().write(data)
        return written

    def write_piece(self, piece: streams.Piece) -> None:
        if isinstance(piece, bytes):
            self.write(piece)
            return
        self._upload_chunk()
        self.loc += piece.size
        self._send(lambda client: self._add_to_staged(piece))

    def flush(self, force: bool = False) -> None:
        if collecting_in_a_call() or not self.is_ours:  # `close` comes next, and sees to it.
            return
        self._client._session.refuse_reentry()
        super().flush(force)
        if self.mode == "ab":  # Others can see an append at once.
            self._upload_chunk()

    def _upload_chunk(self, final: bool = False) -> bool:
        """Returns False, which tells fsspec to keep the same buffer."""
        data = self.buffer.getvalue()
        self.buffer.truncate(self.buffer.seek(0))
        at_once = final and self.autocommit and self.mode != "ab" and not self._sent_bytes
        if at_once and len(data) <= MAX_DATA_BYTES:
            self._whole = data
        elif data and self.mode == "ab":
            self._send(lambda client: client.append(self._handle, data))
        elif data:
            self._send(lambda client: self._add_to_staged(data))
        return False

    async def _add_to_staged(self, piece: streams.Piece) -> None:
        assert self._handle._number is not None
        with streams.Writer(self._handle._link, self._handle._number, self._sent_bytes) as writer:
            await writer.write(piece)
            self._sent_bytes = await writer.finish()

    def _send(self, work: Callable[[api.Client], Awaitable[object]], name: bool = True) -> None:
        """On the connection that has the handle, so that a lost server is a ConnectionError."""
        if self._failure:
            raise self._refusal(self._failure)
        self._failure = OSError(errno.EINTR, "it was interrupted")
        try:
            with streams.naming(api.encode(self.path) if name else b""):
                self._client._session.run_on_same_link(lambda: work(api.Client(self._handle._link)))
        except OSError as error:
            self._failure = OSError(error.errno, error_message(error))
            raise
        self._failure = None

    def _refusal(self, failure: OSError) -> OSError:
        fate = "takes no more" if self.mode == "ab" else "was left as it was"
        return OSError(failure.errno, f"{failure.strerror}, so the file {fate}")

    def close(self) -> None:
        if self.closed:
            return
        if not self.is_ours:
            self.discard()
        elif collecting_in_a_call():
            when_idle(lambda: close_or_warn(self, self.path))
        else:
            self._client._session.refuse_reentry()
            self.upload()
            if self.autocommit or self._committed_by.setdefault(None, "transaction") == "close":
                self.commit()

    def upload(self) -> None:
        """Send all that is left, and close. Only the commit remains."""
        with self._discarding_on_failure():
            super().close()
            if self._failure:
                raise self._refusal(self._failure)

    def commit(self) -> None:
        if id(self) not in _unfinished and not self._failure:
            return
        self.upload()
        with self._discarding_on_failure():
            if self._whole is not None:  # This needs no handle, so a new connection will do.
                self._client.write_file(self.path, self._whole)
            elif self.mode != "ab":
                self._send(lambda client: client.write_file(self.path, self._handle), name=False)
        self._placeholder = None
        self.discard()

    def discard(self) -> None:
        """Let go, and store nothing more."""
        self.closed, self._whole = True, None
        if _unfinished.pop(id(self), None) and self.is_ours:
            self._handle._close_quietly()
            self._remove_placeholder()

    @contextlib.contextmanager
    def _discarding_on_failure(self) -> Iterator[None]:
        try:
            yield
        except BaseException:
            self.discard()
            raise

    def _remove_placeholder(self) -> None:
        """Unless something else has the name by now."""
        if self._placeholder is None:
            return
        with contextlib.suppress(OSError):
            now = self._client.stat(self.path, follow=False)
            if now._replace(node=b"") == self._placeholder._replace(node=b""):
                self._client.unlink(self.path)

    def _finish_unattended(self) -> None:
        if id(self) not in _unfinished:
            return
        if self.is_ours and not self.autocommit:
            warn_of_loss(self.path, "it was never committed")
            self.discard()
        close_or_warn(self, self.path)

    def __del__(self) -> None:
        if id(self) in _unfinished:
            if sys.is_finalizing() and self.is_ours:
                warn_of_loss(self.path, "the program had ended")
            when_idle(self._finish_unattended)


@functools.cache
def _also_at_the_end_of_a_worker(_pid: int) -> None:
    """A process that multiprocessing has forked runs its own exit functions, and not atexit's."""
    if (util := sys.modules.get("multiprocessing.util")) and util.process.parent_process():
        util.Finalize(None, _store_files_left_open, exitpriority=0)


@atexit.register
def _store_files_left_open() -> None:
    """This runs before the blocking client's own exit function, which was registered earlier."""
    files = [file for key, file in _writers.items() if key in _unfinished and file.is_ours]
    for wrapper, file in wrappers_around(files):
        close_or_warn(wrapper, file.path)
    for file in files:
        file._finish_unattended()
