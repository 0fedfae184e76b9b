"""One answer for work on many files, some of which may fail."""

import errno
from typing import Self

from protocol.errors import error_message, printable


class Failures:
    """As in Unix, a command goes on past a name that fails. Leaving `with` raises the first."""

    def __init__(self, ignored: tuple[int, ...] = ()) -> None:
        self._ignored = ignored
        self._first: OSError | None = None
        self.count = 0

    def add(self, error: OSError, path: bytes | None = None) -> None:
        """`path` is how the user knows the file, where the error has only its last name."""
        if error.errno == errno.ECONNRESET:
            raise error
        if error.errno in self._ignored:
            return
        self.count += 1
        if self._first is None:
            self._first = error if path is None else renamed(error, path)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, *_: object) -> None:
        if kind is None and self._first is not None:
            others = f" (and {self.count - 1} more failed)" if self.count > 1 else ""
            raise OSError(self._first.errno, error_message(self._first) + others)


def renamed(error: OSError, path: bytes) -> OSError:
    cause = error.strerror or error_message(error)
    if error.filename is not None:  # It has a name already, perhaps on the host.
        return error
    for known in (path, path.rpartition(b"/")[2], b"", b"."):
        cause = cause.removeprefix(f"{printable(known)}: ")
    return OSError(error.errno, f"{printable(path)}: {cause}")
