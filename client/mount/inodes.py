"""The files that the kernel knows, and their attributes as it sees them.

The kernel's number for a file holds the inode's generation too. So it is the same on every mount,
and a number that the kernel still holds never comes to mean a later file.
"""

import errno
import os
import stat
from collections.abc import Iterable

from pyfuse3 import ROOT_INODE, EntryAttributes

from protocol import fs

CACHE_S = 0.9
"""How long the kernel may trust a name or an attribute. That a name is free is never cached."""
TRANSFER_BYTES = 1 << 20

_GENERATION_SHIFT = 40
_NUMBER_MASK = (1 << 63) - 1
_UNREADABLE = 1 << 63
_STAT_BLOCK_BYTES = 512


class Inode:
    __slots__ = (
        "cached",
        "least_size",
        "lookups",
        "name",
        "number",
        "opens",
        "parent",
        "plain_until",
        "stat",
    )

    def __init__(self, number: int, known: fs.Stat) -> None:
        self.number = number
        self.stat = known
        """What the kernel was last told."""
        self.lookups = self.opens = 0
        self.parent: Inode | None = None
        self.name = b""
        """With `parent`, where it was last seen."""
        self.cached: int | None = None
        """The ctime of the contents in the kernel's page cache."""
        self.least_size = known.size
        """The kernel takes the file to be at least this long."""
        self.plain_until = 0.0
        """Until this monotonic time it is known to have no file capabilities."""

    def lookup(self) -> fs.Lookup:
        """The root goes by its path, which is all that survives a format."""
        return fs.Lookup(b"/") if self.number == ROOT_INODE else fs.Lookup(b"", self.stat.node)

    def last_seen(self) -> tuple[bytes, bytes]:
        """A path to it, and the node at which that starts: the root, if the way there is known."""
        names, length, top = [], 0, self
        while top.parent and (length := length + len(top.name) + 1) < fs.MAX_PATH_BYTES:
            names.append(top.name)
            top = top.parent
        return b"/".join(names[::-1]), top.stat.node


class Inodes:
    def __init__(self, root: fs.Stat, uid: int) -> None:
        self._known = {ROOT_INODE: Inode(ROOT_INODE, root)}
        self._uids = {uid: os.getuid(), os.getuid(): uid}
        self._gids = {uid: os.getgid(), os.getgid(): uid}

    def __getitem__(self, number: int) -> Inode:
        try:
            return self._known[number]
        except KeyError:
            raise OSError(errno.ESTALE, "the file was listed, but cannot be read") from None

    def swap_uid(self, uid: int) -> int:
        """From the volume's id to the host's, or back."""
        return self._uids.get(uid, uid)

    def swap_gid(self, gid: int) -> int:
        return self._gids.get(gid, gid)

    def enter(self, parent: Inode, name: bytes, known: fs.Stat) -> Inode:
        """Count one reference that the kernel is given."""
        number = number_of(known)
        inode = self._known.get(number)
        if inode is None:
            inode = self._known[number] = Inode(number, known)
        else:
            self.update(inode, known)
        inode.lookups += 1
        inode.parent, inode.name = parent, name
        return inode

    def update(self, inode: Inode, known: fs.Stat) -> None:
        inode.stat = known
        # The kernel ignores a size that reaches it during a write.
        inode.least_size = min(inode.least_size, known.size) if inode.opens else known.size

    def moved(self, parent: Inode, name: bytes, known: fs.Stat) -> None:
        if inode := self._known.get(number_of(known)):
            inode.parent, inode.name = parent, name

    def forget(self, references: Iterable[tuple[int, int]]) -> None:
        for number, count in references:
            if number != ROOT_INODE and (inode := self._known.get(number)):
                inode.lookups -= count
                if inode.lookups <= 0:
                    del self._known[number]

    def attributes(self, number: int, known: fs.Stat, cache_s: float = CACHE_S) -> EntryAttributes:
        entry = EntryAttributes()
        entry.st_ino = number
        entry.entry_timeout = entry.attr_timeout = cache_s
        (
            _,
            entry.generation,
            entry.st_mode,
            entry.st_nlink,
            uid,
            gid,
            entry.st_size,
            used_bytes,
            entry.st_rdev,
            entry.st_atime_ns,
            entry.st_mtime_ns,
            entry.st_ctime_ns,
            _,
            _,
        ) = known
        entry.st_uid = self._uids.get(uid, uid)
        entry.st_gid = self._gids.get(gid, gid)
        entry.st_blocks = -(-used_bytes // _STAT_BLOCK_BYTES)
        if stat.S_ISREG(known.mode):
            entry.st_blksize = TRANSFER_BYTES  # Programs size their buffers by it.
        return entry


def number_of(known: fs.Stat) -> int:
    return (known.generation << _GENERATION_SHIFT | known.inode) & _NUMBER_MASK


def name_only(number: int, kind: int) -> EntryAttributes:
    """For a listing: a number and a type, which the kernel must not keep."""
    entry = EntryAttributes()
    entry.st_ino, entry.st_mode = number, kind
    entry.entry_timeout = entry.attr_timeout = 0
    return entry


def unreadable(inode: int, kind: int) -> EntryAttributes:
    """An entry that came without a Stat gets a number that no real file has."""
    return name_only(_UNREADABLE | inode, kind)
