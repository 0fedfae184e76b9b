"""One file, from its inode down to its sectors. Nothing here tells of any other file."""

import errno
import stat
from collections.abc import AsyncIterator

from fsserver.format.inode import Inode
from fsserver.format.slices import SLICE_BYTES, SLICES_PER_BLOCK, slices_for
from fsserver.storage.store import Store
from fsserver.structures import contents
from fsserver.views.holders import Located, locate, names_of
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
    Sharing,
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


async def located_pieces(store: Store, inode: Inode, snapshot: int) -> AsyncIterator[Located]:
    """The inode's block, and then the file's pieces. `snapshot` is 0 for a live file."""
    for located in await locate(store, [Piece("inodes", 0, inode.block)], snapshot):
        yield located
    async for stretch in stretches(store, inode, snapshot):
        for located in await locate(store, stretch.pieces, snapshot):
            yield located
    if snapshot and snapshot not in store.snapshots.by_id:
        raise OSError(errno.ESTALE, "its snapshot has been deleted")


async def inspect_file(store: Store, inode: Inode, snapshot: int = 0) -> FileView:
    """The pieces come in the order of the file, each node before what is below it."""
    geometry, has_snapshots = store.disk.device.geometry, bool(store.snapshots.newest)
    name = next(iter(names_of(store, [snapshot])), None)
    sharing = Sharing(snapshot=name, blocks=0, shared_blocks=0)
    found = located_pieces(store, inode, snapshot)
    inode_place = (await anext(found)).place
    listed: list[Located] = []
    omitted = 0
    async for located in found:
        sharing["blocks"] += located.piece.blocks
        sharing["shared_blocks"] += located.shared_blocks
        if len(listed) < MAX_PIECES:
            listed.append(located)
        else:
            omitted += 1
    nodes = [its.piece.height + 1 for its in listed if its.piece.kind in ("map", "directory")]
    view: FileView = {
        "inode": _describe_inode(geometry, inode, inode_place),
        "levels": max(nodes, default=0),
        "pieces": [_describe_piece(geometry, located, has_snapshots) for located in listed],
        "omitted": omitted,
    }
    if inode_place != inode.block:
        view["inode"]["copy_of"] = inode.block
    if has_snapshots:
        view["sharing"] = sharing
    return view


def _describe_inode(geometry: Geometry, inode: Inode, block: int) -> InodeView:
    slot = inode.number % SLICES_PER_BLOCK
    where = place(geometry, block, slot * SLICE_BYTES)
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
        "block": block,
        "cylinder": where["cylinder"],
        "sector": where["sector"],
    }


def _describe_piece(geometry: Geometry, located: Located, has_snapshots: bool) -> PieceView:
    piece = located.piece
    held = ByteRange(offset=piece.offset, length=piece.length)
    if piece.kind == "hole":
        return HolePiece(kind="hole", **held)
    where = place(geometry, located.place, piece.within)
    stored = Stored(
        blocks=piece.blocks, block=located.place, cylinder=where["cylinder"], sector=where["sector"]
    )
    if located.place != piece.block:
        stored["copy_of"] = piece.block
    if has_snapshots:
        stored["shared_blocks"] = located.shared_blocks
    if piece.kind == "data":
        return DataPiece(kind="data", **held, **stored)
    if piece.kind == "slices":
        first, count = piece.within // SLICE_BYTES, slices_for(piece.length)
        return SlicesPiece(kind="slices", **held, first_slice=first, slices=count, **stored)
    node = Node(height=piece.height, damage=piece.damage, **stored)
    if piece.kind == "map":
        return MapPiece(kind="map", **held, **node)
    return DirectoryPiece(kind="directory", entries=piece.length, **node)
