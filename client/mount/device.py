"""/dev/fuse: getting it from `fusermount3`, answering on it, and emptying the kernel's caches."""

import errno
import os
import socket
import subprocess
from struct import Struct
from typing import Final

from client.mount.kernel import OUT_HEADER, TRANSFER_BYTES

HELPER: Final = "fusermount3"

_INVALIDATE_INODE: Final = 2
_INVALIDATE_ENTRY: Final = 3
_STORE: Final = 4
_INODE_RANGE: Final = Struct("=Qqq")
_ENTRY: Final = Struct("=QI4x")
_STORED_RANGE: Final = Struct("=QQI4x")
_OUT_HEADER_BYTES: Final = 16
_SMALL_BYTES: Final = 4096
_ENDED: Final = (errno.ENODEV, errno.ECONNABORTED)


class Device:
    def __init__(self, descriptor: int) -> None:
        self.descriptor = descriptor
        self.has_ended = False
        """Whether the file system has been unmounted."""
        self.features = 0
        self._buffer = memoryview(bytearray(TRANSFER_BYTES + 4096))
        self._buffers = [self._buffer]
        os.set_blocking(descriptor, False)

    def take(self) -> bytes | None:
        """The next request. There may be none after all: a caller that is killed withdraws its."""
        try:
            return self._buffer[: os.readv(self.descriptor, self._buffers)].tobytes()
        except OSError as error:
            if error.errno in _ENDED:
                self.has_ended = True
            elif error.errno not in (errno.EAGAIN, errno.ENOENT):
                raise
            return None

    def reply(self, unique: int, result: bytes, error: int = 0) -> None:
        self._send(-error, unique, result)

    def forget_attributes(self, node_id: int) -> None:
        self._send(_INVALIDATE_INODE, 0, _INODE_RANGE.pack(node_id, -1, 0))

    def store(self, node_id: int, contents: bytes) -> None:
        """Fill the page cache. Only for a file that is not open, or a page could be locked."""
        self._send(_STORE, 0, _STORED_RANGE.pack(node_id, 0, len(contents)) + contents)

    # These two wait for calls that are under way, so the thread that answers those must not.

    def forget_pages(self, node_id: int) -> None:
        """And the attributes. Pages that were changed through a mapping are written first."""
        self._send(_INVALIDATE_INODE, 0, _INODE_RANGE.pack(node_id, 0, 0))

    def forget_name(self, directory_id: int, name: bytes) -> None:
        """And every name below it."""
        self._send(_INVALIDATE_ENTRY, 0, _ENTRY.pack(directory_id, len(name)) + name + b"\0")

    def close(self) -> None:
        descriptor, self.descriptor = self.descriptor, -1
        os.close(descriptor)

    def _send(self, code: int, unique: int, body: bytes) -> None:
        header = OUT_HEADER.pack(_OUT_HEADER_BYTES + len(body), code, unique)
        try:
            if len(body) < _SMALL_BYTES:
                os.write(self.descriptor, header + body)
            else:
                os.writev(self.descriptor, (header, body))
        except OSError as error:
            # ENOENT: the kernel no longer waits for this reply, or has nothing to forget.
            if error.errno != errno.ENOENT and error.errno not in _ENDED and self.descriptor >= 0:
                raise


def mount(directory: str, options: list[str]) -> Device:
    """The helper is setuid root. It mounts, and passes the open device back over a socket."""
    ours, theirs = socket.socketpair()
    with ours:
        with theirs:
            helper = subprocess.run(
                [HELPER, "-o", ",".join(options), "--", directory],
                env={**os.environ, "_FUSE_COMMFD": str(theirs.fileno())},
                pass_fds=[theirs.fileno()],
                stdin=subprocess.DEVNULL,
                capture_output=True,
            )
        descriptors = socket.recv_fds(ours, 1, 1)[1]
    if not descriptors:
        cause = helper.stderr.decode(errors="replace").strip()
        raise OSError(errno.EPERM, f"cannot mount here: {cause}", directory)
    os.set_inheritable(descriptors[0], False)
    return Device(descriptors[0])


def unmount(directory: str) -> None:
    """Close the device first, or the helper could wait for an answer from us."""
    subprocess.run([HELPER, "-u", "-q", "-z", "--", directory], stdin=subprocess.DEVNULL)
