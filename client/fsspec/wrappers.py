"""Text and compression around a file. Each keeps bytes back until it is closed."""

import contextlib
import gc
import io
import tarfile
import warnings
import weakref
import zipfile
from collections.abc import Iterator, Sequence
from typing import Any

from fsspec.compression import compr  # type: ignore[import-untyped]
from fsspec.core import get_compression  # type: ignore[import-untyped]

from client.blocking.turns import when_idle
from protocol.errors import error_message

_WAYS_DOWN = ("_file", "buffer", "raw", "fileobj", "_fp", "fp")
"""Where our wrappers, and those of the standard library, keep the file beneath them."""


class _Text(io.TextIOWrapper):
    """When the standard one is collected, it says nothing of a failure to close."""

    path: str | None = None

    def __del__(self) -> None:
        if (path := self.path) and self.buffer is not None:  # It may have been detached.
            when_idle(lambda: close_or_warn(self, path))


class _Compressed(io.BufferedIOBase):
    """fsspec's compressors leave the file beneath them open, and so would never store it."""

    def __init__(self, compressor: Any, file: Any) -> None:
        self._compressor, self._file = compressor, file
        self._is_closed = False

    @property
    def closed(self) -> bool:
        return self._is_closed

    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        written: int = self._compressor.write(data)
        return written

    def tell(self) -> int:
        position: int = self._compressor.tell()
        return position

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        position: int = self._compressor.seek(offset, whence)
        return position

    def flush(self) -> None:
        self._compressor.flush()

    def close(self) -> None:
        was_closed, self._is_closed = self._is_closed, True
        if was_closed or self._file.closed:
            return
        try:
            self._compressor.close()
        except BaseException:
            self._file.discard()
            raise
        self._file.close()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._compressor, name)

    def __del__(self) -> None:
        when_idle(lambda: close_or_warn(self, self._file.path))


def wrap(file: Any, compression: str | None, text_options: dict[str, Any] | None) -> Any:
    """What the caller writes to. If that cannot be made, the file is left as it was."""
    outer = file
    try:
        if name := get_compression(file.path, compression):
            compressor = compr[name](file, mode=file.mode[0])
            outer = _holding(_Compressed(compressor, file), compressor, file)
        if text_options is not None:
            outer = _holding(_Text(outer, **text_options), outer)
            outer.path = file.path
    except BaseException:
        file.discard()
        raise
    return outer


def _holding(outer: object, *inner: object) -> Any:
    """The collector finalizes a dead cycle in any order. This keeps `inner` out of the cycle."""
    weakref.finalize(outer, len, inner).atexit = False
    return outer


def wrappers_around(files: Sequence[Any]) -> list[tuple[Any, Any]]:
    """Each wrapper with its file, in the order in which to close them: outermost first.

    A file does not know who wraps it, and the caller may have done so. So this searches the heap.
    """
    wanted = {id(file) for file in files if not file.closed}
    found = [
        (depth, stream, file)
        for stream in (gc.get_objects() if wanted else ())
        if issubclass(type(stream), (io.IOBase, zipfile.ZipFile, tarfile.TarFile))
        for depth, file in enumerate(_beneath(stream))
        if id(file) in wanted
    ]
    return [(stream, file) for _, stream, file in sorted(found, key=lambda one: -one[0])]


def _beneath(stream: object) -> Iterator[Any]:
    for name in _WAYS_DOWN:
        with contextlib.suppress(AttributeError, ValueError):  # It may be closed or half made.
            if isinstance(inner := getattr(stream, name), io.IOBase):
                yield inner
                yield from _beneath(inner)
                return


def close_or_warn(stream: Any, path: str) -> None:
    """For when nobody is there to catch an error."""
    try:
        stream.close()
    except ValueError as error:
        warn_of_loss(path, str(error))
    except OSError as error:
        warn_of_loss(path, error_message(error))


def warn_of_loss(path: str, cause: str) -> None:
    warnings.warn(f"{path} was left open, and not stored: {cause}", RuntimeWarning, stacklevel=1)
