"""The fsspec file system. It caches nothing, so it always shows what the server holds."""

import contextlib
import datetime
import errno
import os
import posixpath
from collections.abc import Callable, Iterator
from glob import has_magic
from typing import Any, TypeVar

from client import listing, streams
from client.api import encode
from client.blocking.client import Client
from client.connection import SOCKET_VARIABLE
from client.fsspec import copying, removing, searching
from client.fsspec.copying import Copies
from client.fsspec.pairs import pair_matches
from client.fsspec.reader import Reader
from client.fsspec.searching import LEADS_NOWHERE, Info, Searches, as_list, as_text, checked_depth
from client.fsspec.transactions import StagedTransaction, Transactions
from client.fsspec.wrappers import wrap
from client.fsspec.writer import Writer
from client.origin import choose_origin
from protocol import fs

_WRITING_MODES = ("wb", "xb", "ab")
_TEXT_OPTIONS = ("encoding", "errors", "newline")

T = TypeVar("T")


class _Surroundings:
    """What chooses the volume when no option does. fsspec's cache of instances reads it."""

    def __get__(self, instance: object, owner: type) -> list[str | None]:
        return [os.environ.get(name) for name in (SOCKET_VARIABLE, "XDG_DATA_HOME", "HOME")]


class PlatterFileSystem(Searches, Copies):
    """The server at `socket`, by default $PLATTERFS_SOCKET, or else the embedded stack."""

    protocol = "platterfs"
    root_marker = "/"
    transaction_type = StagedTransaction
    _surroundings = _Surroundings()
    _extra_tokenize_attributes = ("_surroundings",)

    def __init__(
        self,
        socket: str | os.PathLike[str] | None = None,
        user: int | None = None,
        password: str | None = None,
        *,
        image: str | os.PathLike[str] | None = None,
        **options: Any,
    ) -> None:
        self._transactions = Transactions(self)
        super().__init__(**options)
        origin = choose_origin(socket, image, False, user, password)
        self._client = Client(origin)
        self._session = self._client._session
        self._given_args: tuple[Any, ...] = ()
        self._given_options: dict[str, Any] = {}

    # fsspec sets these two to what the caller gave, and pickles them. Ours add the volume by its
    # full path, so that a process with another environment or directory reaches the same one.

    @property
    def storage_args(self) -> tuple[Any, ...]:
        where, given = self._session.origin.where, self._given_args
        return (where, *given[1:]) if given and isinstance(where, str) else given

    @storage_args.setter
    def storage_args(self, given: tuple[Any, ...]) -> None:
        self._given_args = given

    @property
    def storage_options(self) -> dict[str, Any]:
        where, given = self._session.origin.where, self._given_options
        if not isinstance(where, str):
            return given | {"image": where.image}
        return given if self._given_args else given | {"socket": where}

    @storage_options.setter
    def storage_options(self, given: dict[str, Any]) -> None:
        self._given_options = given

    @property
    def transaction(self) -> StagedTransaction:
        """A `with` block whose files get their contents when it ends, or never if it raises."""
        return self._transactions.own()

    def start_transaction(self) -> StagedTransaction:
        return self.transaction.__enter__()

    def end_transaction(self) -> None:
        self.transaction.__exit__(None)

    @classmethod
    def _strip_protocol(cls, path: Any) -> Any:
        if isinstance(path, list):
            return [cls._strip_protocol(each) for each in path]
        return "/" + super()._strip_protocol(path).lstrip("/")

    def sync(self) -> None:
        """Return once every earlier change is durable."""
        self._client.sync()

    # Looking

    def info(self, path: str, **_: Any) -> Info:
        return searching.describe(self._strip_protocol(path), self._stat(path))

    def ls(self, path: str, detail: bool = True, **_: Any) -> list[Info] | list[str]:
        path = self._strip_protocol(path)
        try:
            entries = self._session.run(
                lambda link: listing.list_whole(link, encode(path), stat=detail)
            )
            found = [searching.describe_entry(path, entry) for entry in entries]
        except NotADirectoryError:
            found = [self.info(path)]
        return found if detail else [info["name"] for info in found]

    def exists(self, path: str, **_: Any) -> bool:
        return self._find_info(path) is not None

    def lexists(self, path: str, **_: Any) -> bool:
        return self._find_info(path, follow=False) is not None

    def isdir(self, path: str) -> bool:
        return (self._find_info(path) or {}).get("type") == "directory"

    def isfile(self, path: str) -> bool:
        return (self._find_info(path) or {}).get("type") == "file"

    def created(self, path: str) -> datetime.datetime:
        return datetime.datetime.fromtimestamp(self.info(path)["created"], datetime.UTC)

    def modified(self, path: str) -> datetime.datetime:
        return datetime.datetime.fromtimestamp(self.info(path)["mtime"], datetime.UTC)

    def _stat(self, path: str, *, follow: bool = True) -> fs.Stat:
        return self._client.stat(self._strip_protocol(path), follow=follow)

    def _find_info(self, path: str, *, follow: bool = True) -> Info | None:
        """None if nothing is there. A server that cannot be asked is an error, not an absence."""
        try:
            return searching.describe(self._strip_protocol(path), self._stat(path, follow=follow))
        except OSError as error:
            if error.errno not in LEADS_NOWHERE:
                raise
        return None

    # Contents

    def open(
        self,
        path: str,
        mode: str = "rb",
        block_size: int | None = None,
        cache_options: dict[str, Any] | None = None,
        compression: str | None = None,
        **options: Any,
    ) -> Any:
        options |= {"block_size": block_size, "cache_options": cache_options}
        if "r" in mode:
            return super().open(path, mode, compression=compression, **options)
        return self._open_wrapped(path, mode, compression, **options)[0]

    def _open_wrapped(
        self, path: str, mode: str, compression: str | None = None, **options: Any
    ) -> tuple[Any, Writer]:
        """What the caller writes to, and the file beneath it."""
        text = None
        if "b" not in mode:
            mode = mode.replace("t", "") + "b"
            text = {name: options.pop(name) for name in _TEXT_OPTIONS if name in options}
        transaction = self._transactions.current()
        autocommit = options.pop("autocommit", transaction is None)
        file = self._open(self._strip_protocol(path), mode, autocommit=autocommit, **options)
        assert isinstance(file, Writer)
        if not autocommit:
            if transaction:
                transaction.adopt(file)
            else:
                self.transaction.files.append(file)
        return wrap(file, compression, text), file

    @contextlib.contextmanager
    def _writing_whole(self, path: str, mode: str, **options: Any) -> Iterator[Any]:
        """Unlike `with open`, this stores nothing if the block raises."""
        outer, file = self._open_wrapped(path, mode, **options)
        try:
            yield outer
        except BaseException:
            file.discard()
            raise
        outer.close()

    def _open(self, path: str, mode: str = "rb", **options: Any) -> Reader | Writer:
        if mode == "rb":
            return Reader(self, path, **options)
        if mode not in _WRITING_MODES:
            raise ValueError(f"the mode is one of rb, {', '.join(_WRITING_MODES)}, not {mode}")
        return self._with_parents(path, lambda: Writer(self, path, mode, **options))

    def cat_file(
        self, path: str, start: int | None = None, end: int | None = None, **_: Any
    ) -> bytes:
        path, offset = self._strip_protocol(path), start or 0
        if offset < 0 or (end or 0) < 0:  # The size and the bytes must be of one version.
            with Reader(self, path, cache_type="none") as file:
                return bytes(file.read_range(*slice(start, end).indices(file.size)[:2]))
        return self._client.read(
            path, offset, None if end is None else max(int(end) - int(offset), 0)
        )

    def pipe(self, path: Any, value: bytes | None = None, **options: Any) -> None:
        super().pipe(path if isinstance(path, dict) else as_text(path), value, **options)

    def pipe_file(self, path: str, value: bytes, mode: str = "overwrite", **_: Any) -> None:
        path = self._strip_protocol(path)
        open_mode = copying.open_mode(mode)
        if self._transactions.current():
            with self._writing_whole(path, open_mode) as file:
                file.write(value)
            return
        kind = fs.WriteNew if mode == "create" else fs.Replace
        request = kind(encode(path), None, b"", 0o644)
        self._with_parents(
            path, lambda: self._session.run(lambda link: streams.write_file(link, request, value))
        )

    def write_text(
        self,
        path: str,
        value: str,
        encoding: str | None = None,
        errors: str | None = None,
        newline: str | None = None,
        **options: Any,
    ) -> int:
        options |= {"encoding": encoding, "errors": errors, "newline": newline}
        with self._writing_whole(path, "w", **options) as file:
            written: int = file.write(value)
        return written

    def touch(self, path: str, truncate: bool = True, **_: Any) -> None:
        if truncate:
            self.pipe_file(path, b"")
            return
        try:
            self._client.utime(self._strip_protocol(path))
        except FileNotFoundError:
            with contextlib.suppress(FileExistsError):  # Somebody has just made it.
                self.pipe_file(path, b"", mode="create")

    # Names

    def mkdir(self, path: str, create_parents: bool = True, **_: Any) -> None:
        path = self._strip_protocol(path)
        if create_parents and not self.exists(self._parent(path)):
            self.makedirs(self._parent(path), exist_ok=True)
        self._client.mkdir(path)

    def makedirs(self, path: str, exist_ok: bool = False) -> None:
        if exist_ok and self.isdir(path):  # To try would hide /.snapshots behind a real one.
            return
        try:
            self.mkdir(path)
        except FileExistsError:
            if not (exist_ok and self.isdir(path)):
                raise

    def rmdir(self, path: str) -> None:
        self._client.rmdir(self._strip_protocol(path))

    def rm_file(self, path: str) -> None:
        self._client.unlink(self._strip_protocol(path))

    def rm(
        self, path: str | list[str], recursive: bool = False, maxdepth: int | None = None
    ) -> None:
        if "" in (named := as_list(path)):  # It would mean the root, and is mostly a slip.
            raise FileNotFoundError(errno.ENOENT, "a name cannot be empty")
        paths, depth = self.expand_path(named), checked_depth(maxdepth)
        self._session.run(lambda link: removing.remove(link, paths, recursive, depth))

    def mv(
        self,
        path1: Any,
        path2: Any,
        recursive: bool = False,
        maxdepth: int | None = None,
        **_: Any,
    ) -> None:
        """Move by renaming: one file or tree in one step, and a pattern or list in several."""
        path1, path2 = as_text(path1), as_text(path2)
        into = self._strip_protocol(path2) if isinstance(path2, str) else None
        if into and isinstance(path1, str) and self.lexists(path1):
            source = self._strip_protocol(path1)
            if source != into and (path2.endswith("/") or self.isdir(into)):
                into = posixpath.join(into, posixpath.basename(source))
            removing.rename(self, source, into, replace=True)
        elif into and isinstance(path1, str) and has_magic(path1) and recursive and not maxdepth:
            removing.move(self, pair_matches(self, path1, into), into)
        else:
            recursive = recursive and isinstance(path1, str)  # Each name in a list moves whole.
            removing.move(self, self._pair_up(path1, path2, recursive, maxdepth), into)

    def _with_parents(self, path: str, make: Callable[[], T]) -> T:
        """fsspec's callers expect a write to make its directories, as in an object store."""
        try:
            return make()
        except FileNotFoundError:
            self.makedirs(self._parent(path), exist_ok=True)
        return make()
