"""Copies: within the volume, out of it and into it.

A file's copy is one version of its source, keeps its holes, and appears whole or not at all.
"""

import os
import stat
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import partial
from glob import has_magic
from typing import Any, BinaryIO

from fsspec import AbstractFileSystem  # type: ignore[import-untyped]
from fsspec.callbacks import DEFAULT_CALLBACK  # type: ignore[import-untyped]
from fsspec.implementations.local import LocalFileSystem, make_path_posix  # type: ignore[import-untyped]

from client import hostfiles
from client.fsspec import searching
from client.fsspec.pairs import pair_up, refuse_overwritten_sources
from client.fsspec.searching import as_list, as_text
from client.streams import CHUNK_BYTES, Piece, size_of

_OPEN_MODES = {"overwrite": "wb", "create": "xb"}


class Copies(AbstractFileSystem):  # type: ignore[misc]
    """These methods of the file system."""

    def cp_file(self, path1: str, path2: str, **_: Any) -> None:
        copy_file(self, path1, path2)

    def get_file(
        self,
        rpath: str,
        lpath: Any = None,
        callback: Any = DEFAULT_CALLBACK,
        outfile: Any = None,
        **options: Any,
    ) -> None:
        get_file(self, rpath, lpath if outfile is None else outfile, callback, options)

    def put_file(
        self,
        lpath: str,
        rpath: str,
        callback: Any = DEFAULT_CALLBACK,
        mode: str = "overwrite",
        **options: Any,
    ) -> None:
        put_file(self, lpath, rpath, callback, mode, options)

    def copy(
        self,
        path1: Any,
        path2: Any,
        recursive: bool = False,
        maxdepth: int | None = None,
        on_error: str | None = None,
        **options: Any,
    ) -> None:
        path1, path2 = as_text(path1), as_text(path2)
        if on_error not in (None, "raise") and isinstance(path2, str):
            present = [x for x in as_list(path1) if has_magic(x) or self.lexists(x)]
            if not present:
                return
            path1 = present if isinstance(path1, list) else path1
        pairs = self._pair_up(path1, path2, recursive, maxdepth)
        refuse_overwritten_sources(self, pairs)
        for source, target in pairs:
            try:
                self.cp_file(source, target, **options)
            except FileNotFoundError:
                dangles = (
                    recursive
                    and on_error is None
                    and self.lexists(source)
                    and not self.exists(source)
                )
                if not dangles and on_error in (None, "raise"):
                    raise

    def get(
        self,
        rpath: Any,
        lpath: Any,
        recursive: bool = False,
        callback: Any = DEFAULT_CALLBACK,
        maxdepth: int | None = None,
        **options: Any,
    ) -> None:
        if hasattr(lpath, "write"):
            self.get_file(rpath, lpath, callback, **options)
            return
        lpath = as_text(lpath)
        lpath = make_path_posix(lpath) if isinstance(lpath, str) else lpath
        pairs = pair_up(self, as_text(rpath), lpath, os.path.isdir, recursive, maxdepth)
        sources, targets = [source for source, _ in pairs], [target for _, target in pairs]
        super().get(sources, targets, callback=callback, **options)

    def put(
        self,
        lpath: Any,
        rpath: Any,
        recursive: bool = False,
        callback: Any = DEFAULT_CALLBACK,
        maxdepth: int | None = None,
        **options: Any,
    ) -> None:
        target = self._as_target(as_text(rpath))
        pairs = pair_up(Host(), as_text(lpath), target, self.isdir, recursive, maxdepth)
        sources, targets = [source for source, _ in pairs], [target for _, target in pairs]
        super().put(sources, targets, callback=callback, **options)

    def _pair_up(
        self, source: Any, target: Any, recursive: bool, maxdepth: int | None
    ) -> list[tuple[str, str]]:
        return pair_up(self, source, self._as_target(target), self.isdir, recursive, maxdepth)

    def _as_target(self, path: Any) -> Any:
        """A slash at the end says that it is a directory, so it stays."""
        stripped = self._strip_protocol(path)
        return stripped + "/" if isinstance(path, str) and path.endswith("/") else stripped


class Host(LocalFileSystem):  # type: ignore[misc]
    """The host as the source of a `put`. It reads names and patterns as the volume does."""

    def expand_path(
        self, path: Any, recursive: bool = False, maxdepth: int | None = None, **_: Any
    ) -> list[str]:
        paths = path if isinstance(path, list) else [path]
        if found := searching.expand(self, paths, recursive, maxdepth):
            return sorted(found)
        raise FileNotFoundError(path)

    def lexists(self, path: str, **_: Any) -> bool:
        return os.path.lexists(self._strip_protocol(path))

    def _find_info(self, path: str) -> searching.Info | None:
        info: searching.Info | None = self.info(path) if self.exists(path) else None
        return info


def open_mode(mode: str) -> str:
    if mode not in _OPEN_MODES:
        raise ValueError(f"the mode is {' or '.join(_OPEN_MODES)}, not {mode}")
    return _OPEN_MODES[mode]


def copy_file(system: Any, source: str, target: str) -> None:
    try:
        reader = system.open(source, cache_type="none")
    except IsADirectoryError:
        system.makedirs(target, exist_ok=True)
        return
    with reader, system._writing_whole(target, "wb") as file, closing(reader.pieces()) as pieces:
        for piece in pieces:
            file.write_piece(piece)


def get_file(system: Any, source: str, target: Any, callback: Any, options: dict[str, Any]) -> None:
    """`target` is a path on the host, or an open file."""
    is_path = isinstance(target, str | bytes | os.PathLike)
    try:
        reader = system.open(source, **options)
    except IsADirectoryError:
        if not is_path:
            raise
        os.makedirs(target, exist_ok=True)
        return
    callback.set_size(getattr(reader, "size", None))
    with reader, closing(_pieces_of(reader, options)) as pieces:
        if not is_path:
            for piece in pieces:
                for data in hostfiles.as_bytes(piece):
                    target.write(data)
                callback.relative_update(size_of(piece))
            return
        path = os.fsencode(target)
        os.makedirs(os.path.dirname(path) or b".", exist_ok=True)
        with _host_target(path) as file:
            for piece in pieces:
                with hostfiles.on_host(os.fsdecode(path)):
                    hostfiles.write_piece(file, piece)
                callback.relative_update(size_of(piece))


@contextmanager
def _host_target(path: bytes) -> Iterator[BinaryIO]:
    """An existing file is written in place, since a program may have it open, but only once all
    that it is to hold has arrived."""
    if not os.path.isfile(path):
        with hostfiles.replacing(path, 0o666, follow=True) as file:
            yield file
        return
    folder = os.path.dirname(os.path.realpath(path))
    with (
        open(os.open(path, os.O_WRONLY), "wb", buffering=0) as file,
        tempfile.TemporaryFile(
            buffering=0, dir=folder if os.access(folder, os.W_OK) else None
        ) as draft,
    ):
        yield draft
        file.truncate(0)
        for piece in hostfiles.read_pieces(draft.fileno()):
            hostfiles.write_piece(file, piece)


def put_file(
    system: Any, source: str, target: str, callback: Any, mode: str, options: dict[str, Any]
) -> None:
    if os.path.isdir(source):
        system.makedirs(target, exist_ok=True)
        return
    with open(source, "rb", buffering=0) as host:
        status = os.fstat(host.fileno())
        callback.set_size(status.st_size)
        regular = stat.S_ISREG(status.st_mode)
        pieces = hostfiles.read_pieces(host.fileno()) if regular else _chunks(host)
        with system._writing_whole(target, open_mode(mode), **options) as file:
            for piece in pieces:
                if options.get("compression"):
                    file.writelines(hostfiles.as_bytes(piece))
                else:
                    file.write_piece(piece)
                callback.relative_update(size_of(piece))


def _pieces_of(reader: Any, options: dict[str, Any]) -> Any:
    return _chunks(reader) if options.get("compression") else reader.pieces()


def _chunks(file: Any) -> Iterator[Piece]:
    yield from iter(partial(file.read, CHUNK_BYTES), b"")
