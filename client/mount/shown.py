"""A file's attributes as the kernel is shown them, with the host's ids in place of the volume's."""

import os
import stat
import time
from typing import Final

from client.mount import kernel
from client.mount.inodes import Inode
from protocol import fs

CACHE_NS: Final = 900_000_000
"""How long the kernel may trust a name or an attribute. That a name is free is never cached."""
CACHE_S: Final = 0.9

_NAME_S: Final = 2 * CACHE_S
"""With a margin, since the kernel counts from when its caller next runs."""
_NS: Final = 1_000_000_000
_SECTOR_BYTES: Final = 512
_BASIC_AND_BIRTH_TIME: Final = 0xFFF


class Shown:
    def __init__(self, uid: int) -> None:
        self._uids = {uid: os.getuid(), os.getuid(): uid}
        self._gids = {uid: os.getgid(), os.getgid(): uid}

    def swap_uid(self, uid: int) -> int:
        """From the volume's id to the host's, or back."""
        return self._uids.get(uid, uid)

    def swap_gid(self, gid: int) -> int:
        return self._gids.get(gid, gid)

    def entry(
        self, inode: Inode, known: fs.Stat, valid_ns: int = CACHE_NS, keep_name: bool = True
    ) -> bytes:
        """This gives the kernel one more reference to the inode.

        A snapshot can be deleted, and its name used again, so the kernel keeps nothing of one. Nor
        does it keep the names of a file that has several, since `paths` can check only one.
        """
        inode.lookups += 1
        if inode.in_snapshot:
            valid_ns = 0
        name_ns = 0
        if keep_name and valid_ns and (known.links == 1 or inode.kind == stat.S_IFDIR):
            name_ns, inode.name_until_s = valid_ns, time.monotonic() + _NAME_S
        head = kernel.ENTRY_HEAD.pack(inode.node_id, 0, 0, 0, name_ns, valid_ns)
        return head + self._packed(inode, known)

    def attributes(self, inode: Inode, known: fs.Stat, valid_ns: int = CACHE_NS) -> bytes:
        head = kernel.ATTR_HEAD.pack(0, 0 if inode.in_snapshot else valid_ns)
        return head + self._packed(inode, known)

    def with_birth_time(self, inode: Inode, known: fs.Stat, valid_ns: int) -> bytes:
        inode.told = known
        times = (known.atime_ns, known.birthtime_ns, known.ctime_ns, known.mtime_ns)
        device = known.device & 0xFFFF_FFFF
        return kernel.STATX_OUT.pack(
            0,
            0 if inode.in_snapshot else valid_ns,
            _BASIC_AND_BIRTH_TIME,
            _transfer_bytes(inode),
            known.links,
            self.swap_uid(known.uid),
            self.swap_gid(known.gid),
            known.mode,
            inode.number,
            known.size,
            -(-known.used_bytes // _SECTOR_BYTES),
            *[part for time_ns in times for part in divmod(time_ns, _NS)],
            os.major(device),
            os.minor(device),
        )

    def _packed(self, inode: Inode, known: fs.Stat) -> bytes:
        inode.told = known
        _, _, mode, links, uid, gid, size, used_bytes, device, atime, mtime, ctime, _, _ = known
        return kernel.ATTR.pack(
            inode.number,
            size,
            (used_bytes + _SECTOR_BYTES - 1) // _SECTOR_BYTES,
            atime // _NS,
            mtime // _NS,
            ctime // _NS,
            atime % _NS,
            mtime % _NS,
            ctime % _NS,
            mode,
            links,
            self._uids.get(uid, uid),
            self._gids.get(gid, gid),
            device & 0xFFFF_FFFF,
            _transfer_bytes(inode),
        )


def _transfer_bytes(inode: Inode) -> int:
    """Programs size their buffers by st_blksize."""
    return kernel.TRANSFER_BYTES if inode.kind == stat.S_IFREG else 4096
