"""The kernel's FUSE protocol, as in <linux/fuse.h>. No I/O happens here.

A request is a header, the fixed fields of its opcode, and then names or data. A reply is a shorter
header and a result. Everything is in the machine's own byte order.
"""

import errno
from struct import Struct, calcsize
from typing import Final

MAJOR: Final = 7
MINOR: Final = 39
OLDEST_MINOR: Final = 28
"""Linux 4.20."""
ROOT_ID: Final = 1
TRANSFER_BYTES: Final = 1 << 20

LOOKUP: Final = 1
FORGET: Final = 2
GETATTR: Final = 3
SETATTR: Final = 4
READLINK: Final = 5
SYMLINK: Final = 6
MKNOD: Final = 8
MKDIR: Final = 9
UNLINK: Final = 10
RMDIR: Final = 11
RENAME: Final = 12
LINK: Final = 13
OPEN: Final = 14
READ: Final = 15
WRITE: Final = 16
STATFS: Final = 17
RELEASE: Final = 18
FSYNC: Final = 20
SETXATTR: Final = 21
GETXATTR: Final = 22
LISTXATTR: Final = 23
REMOVEXATTR: Final = 24
FLUSH: Final = 25
INIT: Final = 26
OPENDIR: Final = 27
RELEASEDIR: Final = 29
FSYNCDIR: Final = 30
GETLK: Final = 31
SETLK: Final = 32
SETLKW: Final = 33
CREATE: Final = 35
INTERRUPT: Final = 36
BATCH_FORGET: Final = 42
FALLOCATE: Final = 43
READDIRPLUS: Final = 44
RENAME2: Final = 45
LSEEK: Final = 46
COPY_FILE_RANGE: Final = 47
TMPFILE: Final = 51
STATX: Final = 52

# What INIT agrees on.
ASYNC_READ: Final = 1 << 0
POSIX_LOCKS: Final = 1 << 1
BIG_WRITES: Final = 1 << 5
FLOCK_LOCKS: Final = 1 << 10
AUTO_INVAL_DATA: Final = 1 << 12
DO_READDIRPLUS: Final = 1 << 13
ASYNC_DIO: Final = 1 << 15
PARALLEL_DIROPS: Final = 1 << 18
MAX_PAGES: Final = 1 << 22
HANDLE_KILLPRIV_V2: Final = 1 << 28
INIT_EXT: Final = 1 << 30
DIRECT_IO_ALLOW_MMAP: Final = 1 << 36

IN_HEADER: Final = Struct("=IIQQIII4x")  # length, opcode, unique, node id, uid, gid, pid
OUT_HEADER: Final = Struct("=IiQ")  # length, minus the errno, unique
# ino, size, blocks, three times in seconds, their nanoseconds, mode, links, uid, gid, rdev, blksize
ATTR: Final = Struct("=QQQqqqIIIIIIIII4x")
ATTR_HEAD: Final = Struct("=QI4x")  # How long the attributes are valid: seconds, nanoseconds.
ENTRY_HEAD: Final = Struct("=QQQQII")  # Node id, generation, and two such periods.
STATX_OUT: Final = Struct("=QI20xII8xIIIH2xQQQ8x" + "qI4x" * 4 + "II120x")
OPEN_OUT: Final = Struct("=QI4x")  # handle, flags
SIZE_OUT: Final = Struct("=I4x")
OFFSET_OUT: Final = Struct("=Q")
LOCK_OUT: Final = Struct("=QQII")  # first, last, type, pid
STATFS_OUT: Final = Struct("=QQQQQIII28x")
INIT_OUT: Final = Struct("=IIIIHHIIHHI28x")
DIRENT: Final = Struct("=QQII")  # ino, the next entry's offset, the name's length, type
NO_ENTRY: Final = bytes(ENTRY_HEAD.size + ATTR.size)
"""From LOOKUP it says that the name is free, and in a listing that no attributes are given."""

_HEADER_BYTES: Final = 40
_PAIR: Final = Struct("=QQ")
_LOCK_IN: Final = "QQQQIII4x"  # handle, owner, first, last, type, pid, flags
_READ_IN: Final = "QQII8xI4x"  # handle, offset, size, flags of the request, flags of the file

_LAYOUTS: Final[dict[int, tuple[str, int]]] = {
    # The fixed fields that we use, and how many names follow them.
    LOOKUP: ("", 1),
    FORGET: ("Q", 0),  # count
    SETATTR: ("I4xQQ8xqq8xII4xI4xII4x", 0),  # which, handle, size, times, mode, uid, gid
    SYMLINK: ("", 2),
    MKNOD: ("II8x", 1),  # mode, device
    MKDIR: ("I4x", 1),  # mode
    UNLINK: ("", 1),
    RMDIR: ("", 1),
    RENAME: ("Q", 2),  # the new directory
    LINK: ("Q", 1),  # the file
    OPEN: ("I4x", 0),  # flags
    READ: (_READ_IN, 0),
    WRITE: (_READ_IN, 0),
    RELEASE: ("Q16x", 0),  # handle
    FSYNC: ("Q8x", 0),  # handle
    SETXATTR: ("II", 1),  # size, flags
    GETXATTR: ("I4x", 1),  # size
    LISTXATTR: ("I4x", 0),  # size
    REMOVEXATTR: ("", 1),
    FLUSH: ("Q8xQ", 0),  # handle, lock owner
    INIT: ("IIII", 0),  # major, minor, read-ahead, flags
    RELEASEDIR: ("Q16x", 0),  # handle
    GETLK: (_LOCK_IN, 0),
    SETLK: (_LOCK_IN, 0),
    SETLKW: (_LOCK_IN, 0),
    CREATE: ("II8x", 1),  # flags, mode
    INTERRUPT: ("Q", 0),  # unique
    BATCH_FORGET: ("I4x", 0),  # count
    FALLOCATE: ("QQQI4x", 0),  # handle, offset, size, mode
    READDIRPLUS: (_READ_IN, 0),
    RENAME2: ("QI4x", 2),  # the new directory, flags
    LSEEK: ("QqI4x", 0),  # handle, offset, whence
    COPY_FILE_RANGE: ("QQQQQQ8x", 0),  # handle, offset, the target's node id, handle, offset, size
    TMPFILE: ("II8x", 1),  # flags, mode
}
_DECODERS: Final = {
    opcode: (Struct("=" + fields), names, _HEADER_BYTES + calcsize("=" + fields))
    for opcode, (fields, names) in _LAYOUTS.items()
}
_NO_FIELDS: Final = (Struct(""), 0, _HEADER_BYTES)


class Call:
    """One request from the kernel."""

    def __init__(self, message: bytes) -> None:
        """Raises EPROTO if not even the header is whole, since then nobody can be answered."""
        if len(message) < _HEADER_BYTES:
            raise OSError(errno.EPROTO, "the kernel sent less than a header")
        length, opcode, unique, node_id, uid, gid, pid = IN_HEADER.unpack_from(message)
        self.opcode: int = opcode
        self.unique: int = unique
        self.node_id: int = node_id
        self.uid: int = uid
        self.gid: int = gid
        self.pid: int = pid
        """The calling thread, or 0 if it is in another pid namespace."""
        self.fields: tuple[int, ...] = ()
        self.name = self.second_name = self.data = b""
        layout, names, start = _DECODERS.get(opcode, _NO_FIELDS)
        self.is_whole: bool = start <= len(message) == length
        if not self.is_whole:
            return
        if start > _HEADER_BYTES:
            self.fields = layout.unpack_from(message, _HEADER_BYTES)
        if names:
            parts = message[start:].split(b"\0", names)
            self.is_whole = len(parts) > names
            if self.is_whole:
                self.name, self.second_name, self.data = parts[0], parts[names - 1], parts[names]
        else:
            self.data = message[start:]
        if opcode == WRITE:
            self.is_whole = self.fields[2] == len(self.data)
        elif opcode == SETXATTR:
            self.is_whole = self.is_whole and self.fields[0] == len(self.data)
        elif opcode == BATCH_FORGET:
            self.is_whole = self.fields[0] * _PAIR.size == len(self.data)

    def forgotten(self) -> list[tuple[int, int]]:
        """Of FORGET and BATCH_FORGET: node ids, and how many references to each have ended."""
        if self.opcode == FORGET:
            return [(self.node_id, self.fields[0])]
        return list(_PAIR.iter_unpack(self.data))


def agree(init: Call) -> tuple[int, bytes]:
    """The features that both sides have, and the reply to INIT."""
    major, minor, read_ahead, offered = init.fields
    if major != MAJOR or minor < OLDEST_MINOR:
        raise OSError(errno.ENOSYS, f"the kernel's FUSE {major}.{minor} is too old: use Linux 4.20")
    if offered & INIT_EXT:
        offered |= int(Struct("=I").unpack(init.data[:4].ljust(4, b"\0"))[0]) << 32
    features = offered & (
        ASYNC_READ | POSIX_LOCKS | BIG_WRITES | FLOCK_LOCKS | AUTO_INVAL_DATA | DO_READDIRPLUS
        | ASYNC_DIO | PARALLEL_DIROPS | MAX_PAGES | HANDLE_KILLPRIV_V2 | INIT_EXT
        | DIRECT_IO_ALLOW_MMAP
    )  # fmt: skip
    background, congested, time_step_ns, pages = 64, 48, 1, TRANSFER_BYTES // 4096
    return features, INIT_OUT.pack(
        MAJOR, MINOR, max(read_ahead, TRANSFER_BYTES), features & 0xFFFF_FFFF, background,
        congested, TRANSFER_BYTES, time_step_ns, pages, 0, features >> 32,
    )  # fmt: skip
