"""What one connection has: its login, its working directory and its open files."""

import errno
import hmac
import os
import struct
from collections import Counter
from hashlib import blake2b
from typing import NamedTuple

from fsserver.format.inode import Inode

MAX_HANDLES = 16384

_IDENTITY = struct.Struct("<QI")

Identity = tuple[int, int]
"""An inode's number and generation."""


class Handle(NamedTuple):
    inode: int
    access: int
    """The permission bits, read and write, that were checked when it was opened."""
    staged: bool = False


class Reading(NamedTuple):
    inode: int
    end: int
    """Where a reader that goes in order would go on."""
    fetched_to: int


class OpenFiles:
    """Across all sessions, by inode number."""

    def __init__(self) -> None:
        self.handles: Counter[int] = Counter()
        self.unnamed: set[int] = set()
        """Those to free when their last handle closes."""


class Session:
    def __init__(self, open_files: OpenFiles) -> None:
        self.open_files = open_files
        self.uid: int | None = None
        self.cwd: Identity | None = None
        self.cwd_path = b"/"
        """Where the working directory was last seen. It may have been renamed since."""
        self.handles: dict[int, Handle] = {}
        self.last_read = Reading(0, 0, 0)
        self._last_handle = 0
        self._signer = blake2b(key=os.urandom(16), digest_size=12)

    def become(self, uid: int | None, cwd: Identity | None, cwd_path: bytes = b"/") -> list[int]:
        """Start a login with nothing from the last one. Returns the inodes to free."""
        self.uid, self.cwd, self.cwd_path = uid, cwd, cwd_path
        self._signer = blake2b(key=os.urandom(16), digest_size=12)
        return [inode for handle in list(self.handles) for inode in self.close(handle)]

    def node_of(self, inode: Inode) -> bytes:
        """Proof that this login reached the inode by a path. It costs the server no memory."""
        return self._sign(_IDENTITY.pack(inode.number, inode.generation))

    def identity_of(self, node: bytes) -> Identity:
        if not hmac.compare_digest(node, self._sign(node[: _IDENTITY.size])):
            raise OSError(errno.ESTALE, "the node was not given to this login")
        return _IDENTITY.unpack_from(node)

    def next_handle(self) -> int:
        if len(self.handles) >= MAX_HANDLES:
            raise OSError(errno.EMFILE, f"a connection may have at most {MAX_HANDLES} open files")
        return self._last_handle + 1

    def open(self, handle: Handle) -> None:
        self._last_handle += 1
        self.handles[self._last_handle] = handle
        self.open_files.handles[handle.inode] += 1
        if handle.staged:
            self.open_files.unnamed.add(handle.inode)

    def handle(self, number: int) -> Handle:
        if number not in self.handles:
            raise OSError(errno.EBADF, f"handle {number} is not open")
        return self.handles[number]

    def close(self, number: int) -> list[int]:
        """Returns the inode to free, if this was the last thing that kept it."""
        inode, open_files = self.handles.pop(number).inode, self.open_files
        open_files.handles[inode] -= 1
        if open_files.handles[inode]:
            return []
        del open_files.handles[inode]
        if inode not in open_files.unnamed:
            return []
        open_files.unnamed.remove(inode)
        return [inode]

    def _sign(self, identity: bytes) -> bytes:
        signer = self._signer.copy()
        signer.update(identity)
        return identity + signer.digest()
