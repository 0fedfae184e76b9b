"""A file that is open for reading. All its bytes come from one version, or a read fails."""

import contextlib
import errno
import stat
from collections.abc import Generator
from typing import Any

from fsspec.spec import AbstractBufferedFile  # type: ignore[import-untyped]

from client import streams
from client.api import encode
from client.blocking.client import Handle, iterate
from client.blocking.link import BlockingLink
from client.blocking.session import Session
from client.blocking.turns import when_idle
from client.fsspec.searching import describe
from protocol import fs

Version = tuple[int, int, int, int]


class _Source:
    """The pin. It stands apart so that the file's cache does not refer back to the file, which can
    then be closed the moment that it is dropped."""

    def __init__(self, session: Session, path: str, expected: Version | None) -> None:
        self._session, self._path = session, encode(path)
        self._pin(expected)

    @property
    def version(self) -> Version:
        return self.stat.inode, self.stat.generation, self.stat.mtime_ns, self.stat.size

    def read(self, start: int, end: int) -> bytes:
        if self._link.has_ended:
            self._pin(self.version)
        link, number = self._link, self.handle._number
        with streams.naming(self._path):
            size = max(int(end) - int(start), 0)
            return self._session.run_on_same_link(
                lambda: streams.read(link, b"", number, int(start), size)
            )

    def pieces(self) -> Generator[streams.Piece, None, None]:
        assert self.handle._number is not None
        pin = streams.Pinned(self.handle._number, self.stat)
        with streams.naming(self._path):
            yield from iterate(self._session, streams.read_pieces(self._link, pin))

    def _pin(self, expected: Version | None) -> None:
        """After a fork or a lost connection, the file is opened again by its name."""

        async def pin(link: BlockingLink) -> tuple[BlockingLink, Handle, fs.Stat]:
            number, fields, *_ = await streams.acquire(link, fs.Pin(self._path))
            return link, Handle(self._session, link, number), streams.to_stat(fields)

        link, handle, known = self._session.run(pin)
        with contextlib.ExitStack() as on_failure, streams.naming(self._path):
            on_failure.enter_context(handle)
            if stat.S_ISDIR(known.mode):
                raise OSError(errno.EISDIR, "is a directory")
            if expected not in (None, (known.inode, known.generation, known.mtime_ns, known.size)):
                raise OSError(errno.EBUSY, "the file has changed since it was first opened")
            on_failure.pop_all()
        self._link, self.handle, self.stat = link, handle, known


class Reader(AbstractBufferedFile):  # type: ignore[misc]
    def __init__(
        self, system: Any, path: str, _version: Version | None = None, **options: Any
    ) -> None:
        self._source = source = _Source(system._session, path, _version)
        self._fetch_range = self.read_range = source.read
        self.pieces = source.pieces
        super().__init__(system, path, "rb", **{**options, "size": source.stat.size})
        self.details = describe(path, source.stat)

    def close(self) -> None:
        if not self.closed:
            super().close()
            when_idle(self._source.handle._close_quietly)

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy that goes on from the middle must meet the same version."""
        reopen, (*arguments, options) = super().__reduce__()
        version = self._source.version if self.loc else None
        return reopen, (*arguments, {**options, "_version": version})
