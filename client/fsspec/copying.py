"""Copying one file: within the volume, out of it and into it.

The copy is one version of its source, keeps its holes, and appears whole or not at all.
"""

import os
import stat
from collections.abc import Iterator
from contextlib import closing
from functools import partial
from typing import Any

from fsspec.implementations.local import LocalFileSystem  # type: ignore[import-untyped]

from client import hostfiles
from client.fsspec import searching
from client.streams import CHUNK_BYTES, Piece, size_of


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
    return "xb" if mode == "create" else "wb"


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
        with hostfiles.replacing(path, 0o666, follow=True) as file:
            for piece in pieces:
                with hostfiles.on_host(os.fsdecode(path)):
                    hostfiles.write_piece(file, piece)
                callback.relative_update(size_of(piece))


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
