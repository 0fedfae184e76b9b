"""The fsspec file system. It caches nothing, so it always shows what the server holds.

A name that exists is never taken for a pattern, and no walk follows a symbolic link.
"""

import contextlib
import datetime
import errno
import os
import posixpath
import stat
from collections.abc import Callable
from functools import partial
from glob import has_magic
from typing import Any, TypeVar

from fsspec import AbstractFileSystem  # type: ignore[import-untyped]
from fsspec.utils import other_paths  # type: ignore[import-untyped]

from client.api import Client, Entry
from client.connection import SOCKET_VARIABLE
from client.fsspec.bridge import Bridge
from client.fsspec.file import PlatterFile
from protocol.fs import Stat

_TYPES = {stat.S_IFREG: "file", stat.S_IFDIR: "directory", stat.S_IFLNK: "link"}
_NS_PER_S = 1e9

Info = dict[str, Any]
_Result = TypeVar("_Result")


class _DefaultSocket:
    """Part of the key of fsspec's cache of instances, which reads it from the class."""

    def __get__(self, instance: object, owner: type) -> str | None:
        return os.environ.get(SOCKET_VARIABLE)


class PlatterFileSystem(AbstractFileSystem):  # type: ignore[misc]
    """The server at `socket`, by default $PLATTERFS_SOCKET, or else the embedded stack."""

    protocol = "platterfs"
    root_marker = "/"
    _default_socket = _DefaultSocket()
    _extra_tokenize_attributes = ("_default_socket",)

    def __init__(
        self,
        socket: str | os.PathLike[str] | None = None,
        user: int | None = None,
        password: str | None = None,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        self._bridge = Bridge(os.fspath(socket) if socket else self._default_socket, user, password)
        self._call = self._bridge.call

    @classmethod
    def _strip_protocol(cls, path: Any) -> Any:
        if isinstance(path, list):
            return [cls._strip_protocol(each) for each in path]
        return "/" + super()._strip_protocol(path).lstrip("/")

    def sync(self) -> None:
        """Return once every earlier change is durable."""
        self._call(Client.sync)

    # Looking

    def info(self, path: str, **_: Any) -> Info:
        return _describe(self._strip_protocol(path), self._stat(path))

    def ls(self, path: str, detail: bool = True, **_: Any) -> list[Info] | list[str]:
        path = self._strip_protocol(path)

        async def entries(client: Client) -> list[Entry]:
            return [entry async for entry in client.scandir(path, stat=detail)]

        try:
            found = [_listed(path, entry) for entry in self._call(entries)]
        except NotADirectoryError:
            found = [self.info(path)]
        return found if detail else [info["name"] for info in found]

    def exists(self, path: str, **_: Any) -> bool:
        return bool(self._kind(path))

    def lexists(self, path: str, **_: Any) -> bool:
        return bool(self._kind(path, follow=False))

    def isdir(self, path: str) -> bool:
        return self._kind(path) == stat.S_IFDIR

    def isfile(self, path: str) -> bool:
        return self._kind(path) == stat.S_IFREG

    def created(self, path: str) -> datetime.datetime:
        return datetime.datetime.fromtimestamp(self.info(path)["created"], datetime.UTC)

    def modified(self, path: str) -> datetime.datetime:
        return datetime.datetime.fromtimestamp(self.info(path)["mtime"], datetime.UTC)

    def _stat(self, path: str, *, follow: bool = True) -> Stat:
        return self._call(lambda client: client.stat(self._strip_protocol(path), follow=follow))

    def _kind(self, path: str, *, follow: bool = True) -> int:
        """0 if nothing is there. A server that cannot be asked is an error, and not an absence."""
        self._bridge.client()
        try:
            return stat.S_IFMT(self._stat(path, follow=follow).mode)
        except OSError as error:
            if error.errno not in (errno.ENOENT, errno.ENOTDIR, errno.ELOOP, errno.ENAMETOOLONG):
                raise
        return 0

    # Contents

    def _open(self, path: str, mode: str = "rb", **options: Any) -> PlatterFile:
        opening = partial(PlatterFile, self, self._bridge.client(), path, mode, **options)
        return opening() if mode == "rb" else self._with_parents(path, opening)

    def cat_file(
        self, path: str, start: int | None = None, end: int | None = None, **_: Any
    ) -> bytes:
        path, offset = self._strip_protocol(path), start or 0
        if offset < 0 or (end or 0) < 0:
            offset, end, _step = slice(start, end).indices(self._stat(path).size)
        size = None if end is None else max(end - offset, 0)
        return self._call(lambda client: client.read(path, offset, size))

    def pipe_file(self, path: str, value: bytes, mode: str = "overwrite", **_: Any) -> None:
        if mode == "create" or self._intrans:
            with self.open(path, "xb" if mode == "create" else "wb") as file:
                file.write(value)
        else:
            path = self._strip_protocol(path)
            self._with_parents(path, lambda: self._call(lambda c: c.write_file(path, value)))

    def touch(self, path: str, truncate: bool = True, **_: Any) -> None:
        if truncate or not self.exists(path):
            self.pipe_file(path, b"")
        else:
            self._call(lambda client: client.utime(self._strip_protocol(path)))

    def cp_file(self, path1: str, path2: str, **_: Any) -> None:
        if self.isdir(path1):
            self.makedirs(path2, exist_ok=True)
            return
        with self.open(path1, cache_type="none") as source:
            target = self.open(path2, "wb")
            try:
                while data := source.read(self.blocksize):
                    target.write(data)
            except BaseException:
                target.discard()
                raise
            target.close()

    # Names

    def mkdir(self, path: str, create_parents: bool = True, **_: Any) -> None:
        path = self._strip_protocol(path)
        if create_parents and not self.exists(self._parent(path)):
            self.makedirs(self._parent(path), exist_ok=True)
        self._call(lambda client: client.mkdir(path))

    def makedirs(self, path: str, exist_ok: bool = False) -> None:
        try:
            self.mkdir(path)
        except FileExistsError:
            if not (exist_ok and self.isdir(path)):
                raise

    def rmdir(self, path: str) -> None:
        self._call(lambda client: client.rmdir(self._strip_protocol(path)))

    def rm_file(self, path: str) -> None:
        self._call(lambda client: client.unlink(self._strip_protocol(path)))

    def rm(
        self, path: str | list[str], recursive: bool = False, maxdepth: int | None = None
    ) -> None:
        doomed = set(self.expand_path(path))
        for top in list(doomed) if recursive else []:
            if self._kind(top, follow=False) == stat.S_IFDIR:
                doomed.update(self.find(top, maxdepth=maxdepth, withdirs=True))
        for name in sorted(doomed, reverse=True):
            try:
                self.rm_file(name)
            except IsADirectoryError:
                if not recursive:
                    raise
                if name != self.root_marker:
                    self.rmdir(name)

    def mv(self, path1: Any, path2: Any, *arguments: Any, **options: Any) -> None:
        """One file or tree moves by an atomic rename. A pattern or list is copied, then removed."""
        if not (isinstance(path1, str) and isinstance(path2, str) and self.lexists(path1)):
            super().mv(path1, path2, *arguments, **options)
            return
        source, target = self._strip_protocol(path1), self._strip_protocol(path2)
        if source != target and (path2.endswith("/") or self.isdir(target)):
            target = posixpath.join(target, posixpath.basename(source))
        self._with_parents(target, lambda: self._call(lambda c: c.rename(source, target)))

    def _with_parents(self, path: str, make: Callable[[], _Result]) -> _Result:
        """fsspec's callers expect a write to make its directories, as in an object store."""
        try:
            return make()
        except FileNotFoundError:
            self.makedirs(self._parent(path), exist_ok=True)
        return make()

    # Names that look like patterns

    def glob(self, path: str, maxdepth: int | None = None, **options: Any) -> Any:
        if not self._is_literal(path):
            return super().glob(path, maxdepth, **options)
        info = self.info(path)
        return {info["name"]: info} if options.get("detail") else [info["name"]]

    def expand_path(
        self, path: Any, recursive: bool = False, maxdepth: int | None = None, **options: Any
    ) -> list[str]:
        found: set[str] = set()
        for each in [path] if isinstance(path, str | os.PathLike) else path:
            if self._is_literal(each):
                found.add(self._strip_protocol(each))
                found.update(self.find(each, maxdepth, withdirs=True) if recursive else ())
            else:
                self._bridge.client()  # A missing socket is not a missing file.
                with contextlib.suppress(FileNotFoundError):
                    found.update(super().expand_path([each], recursive, maxdepth, **options))
        if not found and not options.get("assume_literal"):
            raise FileNotFoundError(errno.ENOENT, "no such file or directory", path)
        return sorted(found)

    def copy(
        self, path1: Any, path2: Any, recursive: bool = False, *rest: Any, **more: Any
    ) -> None:
        paths = self._pair(path1, path2, self.isdir, recursive, more.get("maxdepth"))
        super().copy(*paths, recursive, *rest, **more)

    def get(self, rpath: Any, lpath: Any, recursive: bool = False, *rest: Any, **more: Any) -> None:
        paths = self._pair(rpath, lpath, os.path.isdir, recursive, more.get("maxdepth"))
        super().get(*paths, recursive, *rest, **more)

    def _is_literal(self, path: object) -> bool:
        return isinstance(path, str) and has_magic(path) and self.lexists(path)

    def _pair(
        self,
        source: Any,
        target: Any,
        is_directory: Callable[[str], bool],
        recursive: bool,
        maxdepth: int | None,
    ) -> tuple[Any, Any]:
        """fsspec puts whatever looks like a pattern inside its target. Two lists go as they are."""
        if not self._is_literal(source) or not isinstance(target, str | os.PathLike):
            return source, target
        if not recursive and self.isdir(source):
            return [], []
        sources, target = self.expand_path(source, recursive, maxdepth), os.fspath(target)
        inside = (target.endswith("/") or is_directory(target)) and not source.endswith("/")
        return sources, other_paths(sources, target, exists=inside)


def _describe(path: str, known: Stat) -> Info:
    return {
        "name": path,
        "type": _TYPES.get(stat.S_IFMT(known.mode), "other"),
        "size": 0 if stat.S_ISDIR(known.mode) else known.size,
        "mode": known.mode,
        "uid": known.uid,
        "gid": known.gid,
        "nlink": known.links,
        "ino": known.inode,
        "mtime": known.mtime_ns / _NS_PER_S,
        "created": known.birthtime_ns / _NS_PER_S,
    }


def _listed(directory: str, entry: Entry) -> Info:
    path = posixpath.join(directory, entry.name)
    if entry.stat:
        return _describe(path, entry.stat)
    return {"name": path, "type": _TYPES.get(entry.kind, "other"), "size": None}
