"""What the disk holds for snapshots: one root block, an index, and copies of older blocks.

The index is a B+tree like a directory. Its keys are text, of three sorts:

    b0000000123.00000007      where the copy is of block 123, as snapshot 7 saw it
    p0000000042.00.2461...    during a rollback, part of the password hash of user 42
    s00000007.m.monday        when snapshot 7 was taken; it is manual, and is called monday
"""

from typing import ClassVar, Final, NamedTuple, Self

from fsserver.format.block import Block
from fsserver.format.directory import DirectoryNode, TreeNode
from fsserver.format.errors import Damaged
from fsserver.format.filemap import MapNode
from fsserver.format.groups import Bitmap, GroupTable
from fsserver.format.inode import InodeBlock
from fsserver.format.layout import Layout
from fsserver.format.slices import SlicedBlock
from protocol.fs import MAX_UID

_PIECE_BYTES: Final = 110
MAX_SNAPSHOT_ID: Final = (1 << 26) - 1
COPY_KEYS, PASSWORD_KEYS, SNAPSHOT_KEYS = b"b", b"p", b"s"
"""What each sort of key starts with."""

TREE_KINDS: Final[tuple[type[Block], ...]] = (InodeBlock, SlicedBlock, DirectoryNode, MapNode)
_FIXED_KINDS: Final[tuple[type[Block], ...]] = (Bitmap, GroupTable)
COPIED_KINDS: Final = {kind.KIND.lower(): kind for kind in TREE_KINDS + _FIXED_KINDS}
"""A copy is the original's bytes, with its kind in small letters so that no scan mistakes it."""

SNAPSHOT_ROOT: Final = Layout(
    index="I", last_id="I", rollback_id="I", blocks="I", exposed="I", changed="?", garbage="?"
)


class SnapshotRoot(Block):
    KIND: ClassVar[bytes] = b"SNRT"

    def __init__(
        self, index: int = 0, last_id: int = 0, rollback_id: int = 0, blocks: int = 1,
        exposed: int = 0, changed: bool = False, garbage: bool = False,
    ) -> None:  # fmt: skip
        self.index = index
        """The block of the index's root node, or 0."""
        self.last_id = last_id
        """Each snapshot takes the next number."""
        self.rollback_id = rollback_id
        """The snapshot to which a rollback is under way, or 0."""
        self.blocks = blocks
        """All that are in use for snapshots alone, this one included."""
        self.exposed = exposed
        """At most so many more blocks would need a copy, if every file were removed."""
        self.changed = changed
        """Whether the file tree may differ from the newest snapshot."""
        self.garbage = garbage
        """Whether the index may hold what no snapshot needs any more."""

    @classmethod
    def unpack(cls, body: bytes, number: int) -> Self:
        root = cls(*SNAPSHOT_ROOT.unpack_from(body))
        if not root.rollback_id <= root.last_id <= MAX_SNAPSHOT_ID:
            raise ValueError("it names an impossible snapshot")
        return root

    def pack(self) -> bytes:
        return SNAPSHOT_ROOT.pack(*[getattr(self, field.name) for field in SNAPSHOT_ROOT.fields])

    def copy(self) -> Self:
        return type(self)(
            self.index, self.last_id, self.rollback_id, self.blocks,
            self.exposed, self.changed, self.garbage,
        )  # fmt: skip


class SnapshotNode(TreeNode):
    KIND: ClassVar[bytes] = b"SNAP"


class Snapshot(NamedTuple):
    id: int
    name: bytes
    time_ns: int
    is_automatic: bool = False
    is_damaged: bool = False
    """A repair has found that some of it cannot be read."""

    def key(self) -> bytes:
        sort = b"a" if self.is_automatic else b"m"
        return b"s%08d.%b.%b" % (self.id, sort.upper() if self.is_damaged else sort, self.name)


class Copy(NamedTuple):
    """An older version of a block. The snapshots that see it are those up to `last_id` that use the
    block, and that come after the `last_id` of its previous copy."""

    home: int
    last_id: int
    place: int
    """0 for a bitmap that had no block of the tree in it."""

    def key(self) -> bytes:
        return copy_key(self.home, self.last_id)


def copy_key(home: int, last_id: int) -> bytes:
    return b"b%010d.%08d" % (home, last_id)


def parse_copy(key: bytes, value: int) -> Copy:
    """Raises a ValueError for what no index can hold, as `parse_snapshot` does."""
    copy = Copy(int(key[1:11]), int(key[12:]), value)
    if copy.key() != key or min(copy.home, copy.last_id) < 1 or value >> 32:
        raise ValueError("the index has an impossible entry")
    return copy


def parse_snapshot(key: bytes, value: int) -> Snapshot:
    sort = key[10:11]
    snapshot = Snapshot(int(key[1:9]), key[12:], value, sort.lower() == b"a", sort.isupper())
    is_possible = 0 < snapshot.id <= MAX_SNAPSHOT_ID and not value >> 63
    if snapshot.key() != key or not is_possible or snapshot.name in (b"", b".", b".."):
        raise ValueError("the index has an impossible snapshot")
    return snapshot


def password_keys(uid: int, hashed: bytes) -> list[bytes]:
    """Each holds the user, a piece number, and that piece of the hash in hex."""
    pieces = [hashed[at : at + _PIECE_BYTES] for at in range(0, len(hashed), _PIECE_BYTES)]
    return [_password_key(uid, number, piece) for number, piece in enumerate(pieces)]


def _password_key(uid: int, number: int, piece: bytes) -> bytes:
    return b"%b%010d.%02d.%b" % (PASSWORD_KEYS, uid, number, piece.hex().encode())


def parse_password(key: bytes) -> tuple[int, bytes]:
    """The user, and a piece of the hash."""
    uid, piece = int(key[1:11]), bytes.fromhex(key[15:].decode())
    if _password_key(uid, int(key[12:14]), piece) != key or not 0 < uid <= MAX_UID or not piece:
        raise ValueError("a saved password is not whole")
    return uid, piece


def as_copy(raw: bytes) -> bytes:
    return raw[:4].lower() + raw[4:]


def as_original(raw: bytes) -> bytes:
    return raw[:4].upper() + raw[4:]


def decode_copy(raw: bytes, volume_id: bytes, home: int, place: int) -> Block:
    """Its checksum is still that of block `home`."""
    kind = COPIED_KINDS.get(raw[:4])
    if kind is None:
        raise Damaged(place, "it is not a snapshot's copy of a block")
    try:
        return kind.decode(as_original(raw), volume_id, home)
    except Damaged as damage:
        raise Damaged(place, damage.cause) from None
