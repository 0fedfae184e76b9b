"""The host's side of a copy, as its source and as its target.

The target works from directory descriptors and follows no symbolic link, so nothing that is stored
on the server can lead it outside. A file appears under its name only once it is whole.
"""

import asyncio
import contextlib
import errno
import os
from collections.abc import AsyncGenerator, Iterator
from contextlib import aclosing
from stat import S_IMODE, S_ISDIR, S_ISFIFO, S_ISLNK, S_ISREG
from typing import BinaryIO, NamedTuple, Self

from client.shell.engine.sources import until_readable
from client.shell.trees.copying import SMALL_FILE_BYTES, Chunks, Item, mode_to_keep
from client.shell.trees.window import Failures
from client.streams import CHUNK_BYTES

_DIRECTORY_FLAGS = os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW
_MAX_TIME_NS = (1 << 63) - 1


@contextlib.contextmanager
def on_host(path: bytes) -> Iterator[None]:
    """Say of an error that it is the host's, since the server has names that look the same."""
    try:
        yield
    except OSError as error:
        cause = (error.strerror or str(error)).lower()
        raise OSError(error.errno, f"{cause} (on the host)", path) from None


def read_small(path: bytes, status: os.stat_result) -> bytes | None:
    """None unless it is a small regular file. Those in /proc are larger than they say."""
    if not S_ISREG(status.st_mode) or status.st_size > SMALL_FILE_BYTES:
        return None
    with open(path, "rb") as file:
        data = file.read(status.st_size + 1)
    return data if len(data) <= status.st_size else None


async def read_file(path: bytes) -> Chunks:
    """It may be a pipe, which can keep us waiting and gives little at a time."""
    with on_host(path), open(os.open(path, os.O_RDONLY | os.O_NONBLOCK), "rb", 0) as file:
        chunk = b""
        while True:
            await until_readable(file.fileno())
            piece = file.read(CHUNK_BYTES - len(chunk))
            if piece == b"":
                break
            chunk += piece or b""
            if len(chunk) == CHUNK_BYTES:
                yield chunk
                chunk = b""
                await asyncio.sleep(0)  # Lets what was just queued leave before more is read.
        if chunk:
            yield chunk


async def local_items(start: bytes, failures: Failures) -> AsyncGenerator[Item, None]:
    """In name order, which packs the server's directories best. Only `start` is followed."""
    with on_host(start):
        item = _item(start, b"", os.stat(start))
        levels = [(item, _names(start))] if S_ISDIR(item.mode) else []
    yield item
    while levels:
        directory, names = levels[-1]
        if not names:
            yield levels.pop()[0]._replace(leaving=True)
            continue
        name = names.pop()
        path = os.path.join(directory.path, name)
        try:
            with on_host(path):
                item = _item(path, name, os.lstat(path))
                if S_ISDIR(item.mode):
                    levels.append((item, _names(path)))
        except OSError as error:
            failures.add(error)
        else:
            yield item


def _names(directory: bytes) -> list[bytes]:
    names = os.listdir(directory)
    names.sort(reverse=True)
    return names


def _item(path: bytes, name: bytes, status: os.stat_result) -> Item:
    content: bytes | Chunks = b""
    if S_ISLNK(status.st_mode):
        content = os.readlink(path)
    elif S_ISREG(status.st_mode):
        small = read_small(path, status)
        content = read_file(path) if small is None else small
    return Item(
        path,
        name,
        mode_to_keep(status.st_mode, own=status.st_uid == os.geteuid()),
        min(status.st_atime_ns, _MAX_TIME_NS),
        min(status.st_mtime_ns, _MAX_TIME_NS),
        status.st_rdev,
        status.st_nlink,
        (status.st_dev, status.st_ino),
        content,
    )


async def write_file(path: bytes, mode: int, content: Chunks, *, follow: bool) -> None:
    """Write one file as cp would: an existing one keeps its mode, a new one gets the umask."""
    with on_host(path):
        status = None
        with contextlib.suppress(FileNotFoundError):
            status = os.stat(path, follow_symlinks=follow)
        if status and S_ISDIR(status.st_mode):
            raise OSError(errno.EISDIR, "is a directory")
        if status and S_ISREG(status.st_mode) and not os.access(path, os.W_OK):
            raise OSError(errno.EACCES, "permission denied")
    if follow and status and not S_ISREG(status.st_mode):  # Such as /dev/null, or a pipe.
        with on_host(path):
            device = open(path, "wb", buffering=0)  # noqa: SIM115
        with device:
            await _fill(device, path, content)
        return
    with _draft(os.path.realpath(path) if follow else path, None, path, mode & 0o777) as file:
        await _fill(file, path, content)
        if status and S_ISREG(status.st_mode):
            os.chmod(file.fileno(), status.st_mode & 0o777)


@contextlib.contextmanager
def _draft(name: bytes, directory: int | None, path: bytes, mode: int) -> Iterator[BinaryIO]:
    """A file that takes `name` if all goes well, and otherwise vanishes."""
    draft = os.path.join(os.path.dirname(name), b".platterfs-" + os.urandom(8).hex().encode())
    with on_host(path):
        descriptor = os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode, dir_fd=directory)
    try:
        with open(descriptor, "wb", buffering=0) as file:
            yield file
        with on_host(path):
            os.rename(draft, name, src_dir_fd=directory, dst_dir_fd=directory)
    except BaseException:
        os.unlink(draft, dir_fd=directory)
        raise


async def _fill(file: BinaryIO, path: bytes, content: bytes | Chunks) -> None:
    if isinstance(content, bytes):
        left = memoryview(content)
        with on_host(path):
            while left:
                left = left[file.write(left) :]
        return
    async with aclosing(content):
        async for chunk in content:
            await _fill(file, path, chunk)


class _Directory(NamedTuple):
    path: bytes
    descriptor: int | None
    is_new: bool
    """A directory that was there before keeps its mode and times."""


class LocalTarget:
    def __init__(self) -> None:
        self._directories = [_Directory(b"", None, False)]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for directory in self._directories:
            if directory.descriptor is not None:
                os.close(directory.descriptor)

    async def enter(self, name: bytes, item: Item) -> None:
        path, parent = self._place(name)
        with on_host(path):
            is_new = False
            with contextlib.suppress(FileExistsError):
                os.mkdir(name, 0o700, dir_fd=parent)
                is_new = True
            descriptor = os.open(name, _DIRECTORY_FLAGS, dir_fd=parent)
        self._directories.append(_Directory(path, descriptor, is_new))

    async def leave(self, item: Item) -> None:
        path, descriptor, is_new = self._directories.pop()
        assert descriptor is not None
        try:
            if is_new:
                _set_attributes(descriptor, path, item)
        finally:
            os.close(descriptor)

    async def add(self, name: bytes, item: Item) -> bytes:
        path, parent = self._place(name)
        if S_ISREG(item.mode):
            with _draft(name, parent, path, 0o600) as file:
                await _fill(file, path, item.content)
                _set_attributes(file.fileno(), path, item)
            return path
        if not (S_ISLNK(item.mode) or S_ISFIFO(item.mode)):
            raise OSError(errno.EPERM, "devices and sockets are not made on the host", item.path)
        assert isinstance(item.content, bytes)
        with on_host(path):
            self._make_way(name)
            if S_ISLNK(item.mode):
                os.symlink(item.content, name, dir_fd=parent)
            else:
                os.mkfifo(name, 0o600, dir_fd=parent)
                os.chmod(name, S_IMODE(item.mode), dir_fd=parent)
            os.utime(name, ns=(item.atime_ns, item.mtime_ns), dir_fd=parent, follow_symlinks=False)
        return path

    async def link(self, name: bytes, item: Item, first: bytes) -> None:
        path, parent = self._place(name)
        with on_host(path):
            self._make_way(name)
            os.link(first, name, dst_dir_fd=parent, follow_symlinks=False)

    def _place(self, name: bytes) -> tuple[bytes, int | None]:
        parent = self._directories[-1]
        return os.path.join(parent.path, name), parent.descriptor

    def _make_way(self, name: bytes) -> None:
        with contextlib.suppress(FileNotFoundError):
            os.unlink(name, dir_fd=self._directories[-1].descriptor)


def _set_attributes(descriptor: int, path: bytes, item: Item) -> None:
    with on_host(path):
        os.chmod(descriptor, S_IMODE(item.mode))
        os.utime(descriptor, ns=(item.atime_ns, item.mtime_ns))
