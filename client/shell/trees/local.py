"""The host's side of a copy, as its source and as its target.

The target works from directory descriptors and follows no symbolic link, so nothing that is stored
on the server can lead it outside. A file appears under its name only once it is whole.
"""

import asyncio
import contextlib
import errno
import os
import time
from collections.abc import AsyncGenerator, Iterator
from contextlib import aclosing
from stat import S_IMODE, S_ISDIR, S_ISFIFO, S_ISLNK, S_ISREG
from typing import BinaryIO, NamedTuple, Self

from client import hostfiles
from client.failures import Failures
from client.hostfiles import on_host
from client.shell.engine.sources import until_readable
from client.shell.trees.copying import (
    SMALL_FILE_BYTES,
    Chunks,
    Item,
    check_unchanged,
    mode_to_keep,
    spare_name,
)
from client.streams import CHUNK_BYTES, Pieces

_DIRECTORY_FLAGS = os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW
_MAX_TIME_NS = (1 << 63) - 1


def read_small(path: bytes, seen: os.stat_result) -> bytes | None:
    """None unless it is a small regular file with no holes. Those in /proc say they are empty."""
    if not S_ISREG(seen.st_mode) or seen.st_size > SMALL_FILE_BYTES or hostfiles.is_sparse(seen):
        return None
    data = b""
    with _opened(path, seen) as descriptor:
        for piece in hostfiles.read_pieces(descriptor):
            if not isinstance(piece, bytes) or len(data) + len(piece) > SMALL_FILE_BYTES:
                return None
            data += piece
    return data


async def read_file(path: bytes, seen: os.stat_result | None = None) -> Pieces:
    with on_host(path), _opened(path, seen) as descriptor:
        if S_ISREG(os.fstat(descriptor).st_mode):
            for piece in hostfiles.read_pieces(descriptor):
                yield piece
                await asyncio.sleep(0)  # Lets what was just queued leave before more is read.
        else:
            async with aclosing(_read_stream(descriptor)) as chunks:
                async for chunk in chunks:
                    yield chunk


@contextlib.contextmanager
def _opened(path: bytes, seen: os.stat_result | None) -> Iterator[int]:
    descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
    try:
        if seen:
            _check_same(seen, os.fstat(descriptor))
        yield descriptor
    finally:
        os.close(descriptor)


def _check_same(seen: os.stat_result, now: os.stat_result) -> None:
    if not os.path.samestat(seen, now):
        raise OSError(errno.EBUSY, "it was replaced while this command ran")


async def _read_stream(descriptor: int) -> Chunks:
    """A pipe can keep us waiting, and gives little at a time."""
    chunk = b""
    while True:
        await until_readable(descriptor)
        try:
            piece = os.read(descriptor, CHUNK_BYTES - len(chunk))
        except BlockingIOError:
            continue
        if not piece:
            break
        chunk += piece
        if len(chunk) == CHUNK_BYTES:
            yield chunk
            chunk = b""
            await asyncio.sleep(0)
    if chunk:
        yield chunk


async def local_items(start: bytes, failures: Failures) -> AsyncGenerator[Item, None]:
    """In name order, which packs the server's directories best. Only `start` is followed."""
    started_ns = time.time_ns()
    with on_host(start):
        status = os.stat(start)
        item = _item(start, b"", status)
        levels = [(item, status, _names(start, status))] if S_ISDIR(item.mode) else []
    yield item
    while levels:
        directory, seen, names = levels[-1]
        try:
            if not names:
                yield levels.pop()[0]._replace(leaving=True)
                with on_host(directory.path):
                    last_ns = os.stat(directory.path).st_ctime_ns
                    check_unchanged(directory.path, seen.st_ctime_ns, last_ns, started_ns)
                continue
            name = names.pop()
            path = os.path.join(directory.path, name)
            with on_host(path):
                status = os.lstat(path)
                item = _item(path, name, status)
                if S_ISDIR(item.mode):
                    levels.append((item, status, _names(path, status)))
        except OSError as error:
            failures.add(error)
        else:
            yield item


def _names(directory: bytes, seen: os.stat_result) -> list[bytes]:
    with _opened(directory, seen) as descriptor:
        return sorted(map(os.fsencode, os.listdir(descriptor)), reverse=True)


def _item(path: bytes, name: bytes, status: os.stat_result) -> Item:
    content: bytes | Pieces = b""
    if S_ISLNK(status.st_mode):
        content = os.readlink(path)
    elif S_ISREG(status.st_mode):
        small = read_small(path, status)
        content = read_file(path, status) if small is None else small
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


async def write_file(path: bytes, mode: int, content: Pieces, *, follow: bool) -> None:
    async with aclosing(content):
        with hostfiles.replacing(path, mode, follow=follow) as file:
            await _fill(file, path, content)


async def _fill(file: BinaryIO, path: bytes, content: bytes | Pieces) -> None:
    if isinstance(content, bytes):
        with on_host(path):
            hostfiles.write_piece(file, content)
        return
    async with aclosing(content):
        async for piece in content:
            if isinstance(piece, bytes) or S_ISREG(os.fstat(file.fileno()).st_mode):
                with on_host(path):
                    hostfiles.write_piece(file, piece)
                continue
            for zeros in hostfiles.as_bytes(piece):
                await _fill(file, path, zeros)
                await asyncio.sleep(0)  # A hole may be very long, and Ctrl-C must be heard.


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
            with hostfiles.draft(name, parent, path, 0o600) as file:
                await _fill(file, path, item.content)
                _set_attributes(file.fileno(), path, item)
            return path
        if not (S_ISLNK(item.mode) or S_ISFIFO(item.mode)):
            raise OSError(errno.EPERM, "devices and sockets are not made on the host", item.path)
        assert isinstance(item.content, bytes)
        with on_host(path), _renaming_to(name, parent) as made:
            if S_ISLNK(item.mode):
                os.symlink(item.content, made, dir_fd=parent)
            else:
                os.mkfifo(made, 0o600, dir_fd=parent)
                os.chmod(made, S_IMODE(item.mode), dir_fd=parent)
            os.utime(made, ns=(item.atime_ns, item.mtime_ns), dir_fd=parent, follow_symlinks=False)
        return path

    async def link(self, name: bytes, item: Item, first: bytes) -> None:
        path, parent = self._place(name)
        with on_host(path), _renaming_to(name, parent) as made:
            os.link(first, made, dst_dir_fd=parent, follow_symlinks=False)

    def _place(self, name: bytes) -> tuple[bytes, int | None]:
        parent = self._directories[-1]
        return os.path.join(parent.path, name), parent.descriptor


@contextlib.contextmanager
def _renaming_to(name: bytes, directory: int | None) -> Iterator[bytes]:
    """A spare name to make something under, so that the old file stays until the new one exists."""
    spare = spare_name(name)
    try:
        yield spare
        os.rename(spare, name, src_dir_fd=directory, dst_dir_fd=directory)
    finally:
        with contextlib.suppress(FileNotFoundError):
            os.unlink(spare, dir_fd=directory)


def _set_attributes(descriptor: int, path: bytes, item: Item) -> None:
    with on_host(path):
        os.chmod(descriptor, S_IMODE(item.mode))
        os.utime(descriptor, ns=(item.atime_ns, item.mtime_ns))
