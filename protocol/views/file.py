"""The result of `inspect_file`: an inode, and the pieces that the file is made of."""

from collections.abc import Sequence
from typing import Literal, NotRequired, TypedDict

from protocol.views.place import Place


class InodeView(Place):
    number: int
    generation: int
    mode: int
    links: int
    uid: int
    gid: int
    size: int
    """Bytes of content. For a directory, its number of entries."""
    atime_ns: int
    mtime_ns: int
    ctime_ns: int
    birthtime_ns: int
    xattrs: int
    """The inode that holds its extended attributes, or 0."""
    type: str
    """In words, such as "symbolic link"."""
    used_bytes: int
    slot: int
    """Its position among the inodes of its block."""
    copy_of: NotRequired[int]
    """As for a piece."""


class ByteRange(TypedDict):
    """The bytes of the file that are in a piece, or below it."""

    offset: int
    length: int


class Stored(Place):
    """The blocks that a piece lies in."""

    blocks: int
    copy_of: NotRequired[int]
    """It lies in a snapshot's copy of this block."""
    shared_blocks: NotRequired[int]
    """Those that the live tree and a snapshot both read. Only while there are snapshots."""


class Node(Stored):
    height: int
    """A leaf has height 0."""
    damage: str | None
    """Why it cannot be read."""


class HolePiece(ByteRange):
    kind: Literal["hole"]


class DataPiece(ByteRange, Stored):
    kind: Literal["data"]


class SlicesPiece(ByteRange, Stored):
    kind: Literal["slices"]
    first_slice: int
    slices: int


class MapPiece(ByteRange, Node):
    kind: Literal["map"]


class DirectoryPiece(Node):
    kind: Literal["directory"]
    entries: int


PieceView = HolePiece | DataPiece | SlicesPiece | MapPiece | DirectoryPiece


class Sharing(TypedDict):
    snapshot: str | None
    """The one that the file is in, or None for a live file."""
    blocks: int
    """Of all its pieces, listed or not. The inode's block is not counted."""
    shared_blocks: int


class FileView(TypedDict):
    inode: InodeView
    levels: int
    """How many levels of nodes lie below the inode."""
    pieces: Sequence[PieceView]
    omitted: int
    """Pieces beyond MAX_PIECES, which are not listed."""
    sharing: NotRequired[Sharing]
    """Only while there are snapshots."""
