"""One file, from its inode down to its sectors. Nothing here tells of any other file."""

import stat

from fsserver.format.inode import Inode
from fsserver.format.slices import SLICE_BYTES, SLICES_PER_BLOCK, slices_for
from fsserver.storage.store import Store
from fsserver.structures import contents
from fsserver.views.pieces import Piece, stretches
from fsserver.views.places import place
from protocol.units import Geometry
from protocol.views import MAX_PIECES
from protocol.views.file import (
    ByteRange,
    DataPiece,
    DirectoryPiece,
    FileView,
    HolePiece,
    InodeView,
    MapPiece,
    Node,
    PieceView,
    SlicesPiece,
    Stored,
)

_TYPE_NAMES = {
    stat.S_IFREG: "file",
    stat.S_IFDIR: "directory",
    stat.S_IFLNK: "symbolic link",
    stat.S_IFIFO: "FIFO",
    stat.S_IFSOCK: "socket",
    stat.S_IFCHR: "character device",
    stat.S_IFBLK: "block device",
}


async def inspect_file(store: Store, inode: Inode) -> FileView:
    """The pieces come in the order of the file, each node before what is below it."""
    geometry = store.disk.device.geometry
    pieces: list[Piece] = []
    omitted = 0
    async for stretch in stretches(store, inode):
        room = MAX_PIECES - len(pieces)
        pieces += stretch.pieces[:room]
        omitted += len(stretch.pieces[room:])
    nodes = [piece.height + 1 for piece in pieces if piece.kind in ("map", "directory")]
    return {
        "inode": _describe_inode(geometry, inode),
        "levels": max(nodes, default=0),
        "pieces": [_describe_piece(geometry, piece) for piece in pieces],
        "omitted": omitted,
    }


def _describe_inode(geometry: Geometry, inode: Inode) -> InodeView:
    slot = inode.number % SLICES_PER_BLOCK
    return {
        "number": inode.number,
        "generation": inode.generation,
        "mode": inode.mode,
        "links": inode.links,
        "uid": inode.uid,
        "gid": inode.gid,
        "size": inode.size,
        "atime_ns": inode.atime_ns,
        "mtime_ns": inode.mtime_ns,
        "ctime_ns": inode.ctime_ns,
        "birthtime_ns": inode.birthtime_ns,
        "xattrs": inode.xattrs,
        "type": _TYPE_NAMES[inode.type],
        "used_bytes": contents.used_bytes(inode),
        "slot": slot,
        **place(geometry, inode.block, slot * SLICE_BYTES),
    }


def _describe_piece(geometry: Geometry, piece: Piece) -> PieceView:
    held = ByteRange(offset=piece.offset, length=piece.length)
    if piece.kind == "hole":
        return HolePiece(kind="hole", **held)
    stored = Stored(blocks=piece.blocks, **place(geometry, piece.block, piece.within))
    if piece.kind == "data":
        return DataPiece(kind="data", **held, **stored)
    if piece.kind == "slices":
        first, count = piece.within // SLICE_BYTES, slices_for(piece.length)
        return SlicesPiece(kind="slices", **held, first_slice=first, slices=count, **stored)
    node = Node(height=piece.height, damage=piece.damage, **stored)
    if piece.kind == "map":
        return MapPiece(kind="map", **held, **node)
    return DirectoryPiece(kind="directory", entries=piece.length, **node)
