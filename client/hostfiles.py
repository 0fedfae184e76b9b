"""Files on the host, as one end of a copy. Holes stay holes, and a copy appears only when whole."""

import contextlib
import errno
import os
from collections.abc import Generator, Iterator
from stat import S_ISDIR, S_ISREG
from typing import BinaryIO

from client.streams import CHUNK_BYTES, Hole, Piece
from platterfs_shared.host import file_runs

_STAT_BLOCK_BYTES = 512


@contextlib.contextmanager
def on_host(path: bytes | str) -> Iterator[None]:
    """Say of an error that it is the host's, since the server has names that look the same."""
    try:
        yield
    except OSError as error:
        cause = (error.strerror or str(error)).lower()
        raise OSError(error.errno, f"{cause} (on the host)", path) from None


def is_sparse(status: os.stat_result) -> bool:
    return status.st_blocks * _STAT_BLOCK_BYTES < status.st_size


def read_pieces(descriptor: int) -> Generator[Piece, None, None]:
    """A regular file from its start. It fails at the end if the file was rewritten meanwhile.

    One that grew is taken for a log, and is read to the size that it had. Some, as in /proc, do not
    know their size, and are read to their end.
    """
    before = os.fstat(descriptor)
    size = before.st_size
    runs = file_runs(descriptor, 0, size) if is_sparse(before) else [(0, size, False)]
    for start, end, is_hole in runs:
        if is_hole:
            yield Hole(end - start)
            continue
        while start < end and (chunk := os.pread(descriptor, min(CHUNK_BYTES, end - start), start)):
            yield chunk
            start += len(chunk)
    after = os.fstat(descriptor)
    if after.st_size < size or (after.st_size == size and after.st_mtime_ns != before.st_mtime_ns):
        raise OSError(errno.EBUSY, "the file was changed while it was being read")
    if not after.st_size:
        while chunk := os.read(descriptor, CHUNK_BYTES):
            yield chunk


def write_piece(file: BinaryIO, piece: Piece) -> None:
    """Add to the end of an unbuffered file. A pipe or device gets a hole as zeros."""
    if isinstance(piece, bytes):
        left = memoryview(piece)
        while left:
            left = left[file.write(left) :]
    elif S_ISREG(os.fstat(file.fileno()).st_mode):
        file.truncate(file.seek(piece.size, os.SEEK_CUR))
    else:
        for zeros in as_bytes(piece):
            write_piece(file, zeros)


def as_bytes(piece: Piece) -> Iterator[bytes]:
    """For a target that cannot have holes."""
    if isinstance(piece, bytes):
        yield piece
    else:
        yield from (bytes(min(CHUNK_BYTES, left)) for left in range(piece.size, 0, -CHUNK_BYTES))


@contextlib.contextmanager
def replacing(path: bytes, mode: int, *, follow: bool) -> Iterator[BinaryIO]:
    """A file to fill as cp would: an existing one keeps its mode, a new one gets the umask."""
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
            yield device
        return
    with draft(os.path.realpath(path) if follow else path, None, path, mode & 0o777) as file:
        if status and S_ISREG(status.st_mode):  # Now, or others could read a private file's draft.
            os.chmod(file.fileno(), status.st_mode & 0o777)
        yield file


@contextlib.contextmanager
def draft(name: bytes, directory: int | None, path: bytes, mode: int) -> Iterator[BinaryIO]:
    """A file that takes `name` in `directory` if all goes well, and otherwise vanishes.

    `path` names it in errors.
    """
    hidden = os.path.join(os.path.dirname(name), b".platterfs-" + os.urandom(8).hex().encode())
    with on_host(path):
        descriptor = os.open(hidden, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode, dir_fd=directory)
    try:
        with open(descriptor, "wb", buffering=0) as file:
            yield file
        with on_host(path):
            os.rename(hidden, name, src_dir_fd=directory, dst_dir_fd=directory)
    except BaseException:
        os.unlink(hidden, dir_fd=directory)
        raise
