"""What the disk holds for quotas: one B+tree like a directory, and the rule for what a file costs.

    c                  the inodes below this number have been counted
    d.b                the default limit on bytes
    l0000000042.f      user 42's own limit on files
    u0000000042.b      the bytes that user 42's named files cost

Use changes all the time and can be counted again. Limits cannot, so their keys lie apart.
"""

import re
from typing import ClassVar, Final, NamedTuple

from fsserver.format.block import BLOCK_BYTES, blocks_for
from fsserver.format.directory import TreeNode
from fsserver.format.inode import INTERNAL, Inode
from fsserver.format.slices import MAX_SLICED_BYTES, SLICE_BYTES, slices_for
from protocol.quotas import NAME_BYTES

COUNTED_KEY: Final = b"c"
DEFAULT_KEYS: Final = b"d"
LIMIT_KEYS: Final = b"l"
USE_KEYS: Final = b"u"
BYTES: Final = b"b"
FILES: Final = b"f"

NO_LIMIT: Final = (1 << 64) - 1
NONE_COUNTED: Final = 0
"""The tree's figures of use mean nothing, and are to be removed before a count begins."""
ALL_COUNTED: Final = 1 << 40

_KEY: Final = re.compile(rb"c|d\.[bf]|[lu][0-9]{10}\.[bf]")


class QuotaNode(TreeNode):
    KIND: ClassVar[bytes] = b"QUOT"


class Use(NamedTuple):
    size_bytes: int
    files: int

    def plus(self, other: "Use", sign: int = 1) -> "Use":
        return Use(self.size_bytes + sign * other.size_bytes, self.files + sign * other.files)


NOTHING: Final = Use(0, 0)


def use_key(uid: int, what: bytes) -> bytes:
    return b"u%010d.%b" % (uid, what)


def limit_key(uid: int | None, what: bytes) -> bytes:
    """With no user, it is the default's."""
    return b"d.%b" % what if uid is None else b"l%010d.%b" % (uid, what)


def is_possible_key(key: bytes) -> bool:
    return _KEY.fullmatch(key) is not None


def uid_in(key: bytes) -> int:
    return int(key[1:11])


def meaning_of(key: bytes) -> str:
    """What a key's value is, for a person."""
    if not is_possible_key(key):
        return "an impossible key"
    if key == COUNTED_KEY:
        return "the inodes below this number are counted"
    what = "bytes" if key.endswith(BYTES) else "files"
    if key.startswith(DEFAULT_KEYS):
        return f"the default limit on {what}"
    sort = "limit on" if key.startswith(LIMIT_KEYS) else "use of"
    return f"user {uid_in(key)}'s {sort} {what}"


def is_on_record(inode: Inode) -> bool:
    """Whether the tree counts it. No orphan outlives a crash, so memory alone counts those."""
    return inode.links > 0 and not inode.flags & INTERNAL


def cost_of(inode: Inode, xattr_bytes: int) -> Use:
    """`xattr_bytes` is the size of the file that holds its attributes.

    Nothing here rises when a file shrinks or moves. So a directory costs the same with any number
    of entries, and a file that is all hole costs the slices that it would take if it were cut down.
    """
    if inode.is_directory:
        size_bytes = NAME_BYTES + BLOCK_BYTES
    else:
        in_blocks = inode.map.data_blocks * BLOCK_BYTES if inode.map else 0
        in_slices = _space_for(min(inode.size, MAX_SLICED_BYTES))
        size_bytes = NAME_BYTES * max(inode.links, 1) + max(in_blocks, in_slices)
    return Use(size_bytes + _space_for(xattr_bytes), 1)


def _space_for(size_bytes: int) -> int:
    if size_bytes > MAX_SLICED_BYTES:
        return blocks_for(size_bytes) * BLOCK_BYTES
    return slices_for(size_bytes) * SLICE_BYTES
