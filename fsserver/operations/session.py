"""What one connection has: its login, its working directory and its open files."""

import errno
import hmac
import os
import struct
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from hashlib import blake2b
from typing import Final, NamedTuple

MAX_HANDLES = 16384
"""On one connection."""
MAX_SERVER_HANDLES = 65536
"""On all connections together. This bounds the memory that they take."""
ASSURED_HANDLES: Final = 64
"""A connection may have this many even then, so that others cannot shut it out."""

_IDENTITY: Final = struct.Struct("<QI")

Identity = tuple[int, int]
"""An inode's number and generation. In a snapshot, its address takes the place of its number."""


@dataclass(slots=True, eq=False)
class Pin:
    """The bytes of a file that a handle counts on staying as they are. See `fs.Pin`."""

    start: int
    """A write through the handle moves this on."""
    end: int
    broken: bool = False


class Handle(NamedTuple):
    inode: int
    access: int
    """The permission bits, read and write, that were checked when it was opened."""
    staged: bool = False
    pin: Pin | None = None
    may_link: bool = False
    """Whether the file was made with no name, and can be given one."""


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
        self.linkable: set[int] = set()
        """Those of them that have never had a name, and can be given one."""
        self.pins: dict[int, list[Pin]] = {}
        self.total = 0

    def add(self, handle: Handle) -> None:
        self.total += 1
        self.handles[handle.inode] += 1
        if handle.staged or handle.may_link:
            self.unnamed.add(handle.inode)
        if handle.may_link:
            self.linkable.add(handle.inode)
        if handle.pin:
            self.pins.setdefault(handle.inode, []).append(handle.pin)

    def remove(self, handle: Handle) -> list[int]:
        """Returns the inode to free, if this was the last thing that kept it."""
        inode = handle.inode
        self.total -= 1
        if handle.pin:
            self.pins[inode].remove(handle.pin)
            if not self.pins[inode]:
                del self.pins[inode]
        self.handles[inode] -= 1
        if self.handles[inode]:
            return []
        del self.handles[inode]
        if inode not in self.unnamed:
            return []
        self.unnamed.remove(inode)
        self.linkable.discard(inode)
        return [inode]

    def note_named(self, inode: int) -> None:
        self.unnamed.discard(inode)
        self.linkable.discard(inode)

    def break_pins(self, inode: int, start: int, end: int) -> None:
        """These bytes of the file have changed."""
        for pin in self.pins.get(inode, ()):
            if max(start, pin.start) < min(end, pin.end):
                pin.broken = True


class Session:
    def __init__(self, open_files: OpenFiles) -> None:
        self.open_files = open_files
        self.uid: int | None = None
        self.cwd: Identity | None = None
        self.cwd_path = b"/"
        """Where the working directory was last seen. It may have been renamed since."""
        self.handles: dict[int, Handle] = {}
        self.on_close: dict[int, Callable[[], None]] = {}
        """What else ends with a handle."""
        self.spares: set[int] = set()
        self.is_mount = self.may_have_spares = False
        self.last_read = Reading(0, 0, 0)
        self._last_handle = 0
        self._last_stale_handle = 0
        self._signer = blake2b(key=os.urandom(16), digest_size=12)

    def become(self, uid: int | None, cwd: Identity | None, cwd_path: bytes = b"/") -> list[int]:
        """Start a login with nothing from the last one. Returns the inodes to free."""
        self.uid, self.cwd, self.cwd_path = uid, cwd, cwd_path
        self._signer = blake2b(key=os.urandom(16), digest_size=12)
        return [inode for handle in list(self.handles) for inode in self.close(handle)]

    def go_stale(self) -> None:
        """Keep the login, and lose every handle and node: their files are no longer there."""
        self.become(self.uid, None, self.cwd_path)
        self._last_stale_handle = self._last_handle

    def is_stale(self, handle: int) -> bool:
        return 0 < handle <= self._last_stale_handle

    def node_of(self, address: int, generation: int) -> bytes:
        """Proof that this login reached the inode by a path. It costs the server no memory."""
        return self._sign(_IDENTITY.pack(address, generation))

    def identity_of(self, node: bytes) -> Identity:
        if not hmac.compare_digest(node, self._sign(node[: _IDENTITY.size])):
            raise OSError(errno.ESTALE, "the node is of another login, or from before a rollback")
        return _IDENTITY.unpack_from(node)

    def next_handle(self) -> int:
        if len(self.handles) >= MAX_HANDLES:
            raise OSError(errno.EMFILE, f"a connection may have at most {MAX_HANDLES} open files")
        if self.open_files.total >= MAX_SERVER_HANDLES and len(self.handles) >= ASSURED_HANDLES:
            cause = f"the server's clients have {MAX_SERVER_HANDLES} files open between them"
            raise OSError(errno.EMFILE, cause)
        return self._last_handle + 1

    def handles_left(self) -> int:
        on_server = max(MAX_SERVER_HANDLES - self.open_files.total, 0)
        return min(MAX_HANDLES - len(self.handles), on_server)

    def open(self, handle: Handle) -> None:
        self._last_handle += 1
        self.open_as(self._last_handle, handle)

    def open_as(self, number: int, handle: Handle) -> None:
        self.handles[number] = handle
        self.open_files.add(handle)

    def handle(self, number: int) -> Handle:
        if number not in self.handles:
            if self.is_stale(number):
                raise OSError(errno.ESTALE, "the volume has been rolled back since it was opened")
            raise OSError(errno.EBADF, f"handle {number} is not open")
        return self.handles[number]

    def close(self, number: int) -> list[int]:
        """Returns the inode to free, if this was the last thing that kept it."""
        self.spares.discard(number)
        if number in self.on_close:
            self.on_close.pop(number)()
        return self.open_files.remove(self.handles.pop(number))

    def _sign(self, identity: bytes) -> bytes:
        signer = self._signer.copy()
        signer.update(identity)
        return identity + signer.digest()
