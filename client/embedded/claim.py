"""The right to run the stack of one image: a lock on IMAGE.stack.

That file names the stack's private folder, which holds its sockets, secret and log. The folder has
a short path of its own, since a socket's path is limited and an image's is not. The supervisor and
both servers inherit the lock, so it is free exactly when all three are gone.
"""

import contextlib
import errno
import fcntl
import os
from typing import BinaryIO, NamedTuple

from platterfs_shared.host import MAX_SOCKET_PATH_BYTES

SECRET_FILE = "secret"
SUPERVISOR_SOCKET = "keeper.sock"
"""Clients of every release look for this name."""
_FOLDER_PREFIX = "platterfs-"
_LAST_LINE_BYTES = 2000
_MAX_PARENT_BYTES = MAX_SOCKET_PATH_BYTES - len(f"/{_FOLDER_PREFIX}12345678/{SUPERVISOR_SOCKET}")
"""Leaves room in a socket's path for the folder and the socket's name."""


class Claim(NamedTuple):
    folder: str
    image: str | None
    """None for a throwaway image, which nobody else can look for, and which needs no lock."""
    lock: int | None

    @property
    def log(self) -> str:
        return os.path.join(self.folder, "log")

    def remove(self) -> None:
        """Remove the folder and the claim's file, unless that has been done."""
        _remove_folder(self.folder)
        # Once our file has lost its name, a file of that name is a later stack's claim.
        if self.image is not None and self.lock is not None and os.fstat(self.lock).st_nlink:
            with contextlib.suppress(FileNotFoundError):
                os.unlink(_claim_path(self.image))

    def release(self) -> None:
        self.remove()
        if self.lock is not None:
            os.close(self.lock)


def try_claim(image: str | None) -> Claim | None:
    """A claim with a fresh folder, or None while another stack holds it."""
    if image is None:
        return Claim(_make_folder(), None, None)
    lock = _open_claim(image, os.O_RDWR | os.O_CREAT)
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        if os.fstat(lock).st_nlink:  # Or its last holder removed it just after we opened it.
            if stale := _folder_in(lock):
                _remove_folder(stale)
            folder = _make_folder()
            os.ftruncate(lock, 0)
            os.pwrite(lock, os.fsencode(folder) + b"\n", 0)
            return Claim(folder, image, os.dup(lock))
    except BlockingIOError:
        pass
    finally:
        os.close(lock)
    return None


def claimed_folder(image: str) -> str | None:
    """The folder of the stack that runs on this image, or that last ran and was killed."""
    try:
        lock = _open_claim(image, os.O_RDONLY)
    except FileNotFoundError:
        return None
    try:
        return _folder_in(lock)
    finally:
        os.close(lock)


def last_line(log: BinaryIO, start: int = 0) -> str | None:
    """The last line that was logged after the offset `start`. It says why a process ended."""
    log.seek(max(start, log.seek(0, os.SEEK_END) - _LAST_LINE_BYTES))
    lines = log.read().decode(errors="replace").strip().splitlines()
    return lines[-1] if lines else None


def _claim_path(image: str) -> str:
    return f"{image}.stack"


def _open_claim(image: str, flags: int) -> int:
    path = _claim_path(image)
    try:
        if os.path.lexists(path) and os.lstat(path).st_uid != os.geteuid():
            cause = f"another user's stack has it; if none is running, remove {path}"
            raise OSError(errno.EBUSY, cause)
        return os.open(path, flags | os.O_NOFOLLOW | os.O_NONBLOCK, 0o600)
    except OSError as error:
        raise OSError(error.errno, f"cannot use this image: {error.strerror}", image) from None


def _folder_in(lock: int) -> str | None:
    """The folder that the claim names, if that is still a private folder of ours."""
    folder, line_end, _ = os.fsdecode(os.pread(lock, 4096, 0)).partition("\n")
    if not line_end or not os.path.basename(folder).startswith(_FOLDER_PREFIX):
        return None
    try:
        status = os.lstat(folder)
    except (OSError, ValueError):
        return None
    return folder if (status.st_uid, status.st_mode) == (os.geteuid(), 0o40700) else None


def _make_folder() -> str:
    import tempfile

    for parent in (os.environ.get("XDG_RUNTIME_DIR", ""), tempfile.gettempdir()):
        if os.path.isabs(parent) and len(os.fsencode(parent)) <= _MAX_PARENT_BYTES:
            with contextlib.suppress(OSError):
                return tempfile.mkdtemp(prefix=_FOLDER_PREFIX, dir=parent)
    return tempfile.mkdtemp(prefix=_FOLDER_PREFIX, dir="/tmp")


def _remove_folder(folder: str) -> None:
    """Only the files that a stack makes, whatever a damaged claim may point at."""
    for name in (SUPERVISOR_SOCKET, "fs.sock", "fs.sock.lock", "secret", "log"):
        with contextlib.suppress(FileNotFoundError):
            os.unlink(os.path.join(folder, name))
    with contextlib.suppress(OSError):
        os.rmdir(folder)
