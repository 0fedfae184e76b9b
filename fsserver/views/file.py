"""One file, from its inode down to its sectors. Nothing here tells of any other file."""

import stat

from fsserver.format.inode import Inode
from fsserver.format.slices import SLICE_BYTES, SLICES_PER_BLOCK, slices_for
from fsserver.storage.store import Store
from fsserver.structures import contents
from fsserver.views.pieces import Piece, stretches
from fsserver.views.places import place
from protocol.units import Geometry
from protocol.views import MAX_PIECES, View

_TYPE_NAMES = {
    stat.S_IFREG: "file",
    stat.S_IFDIR: "directory",
    stat.S_IFLNK: "symbolic link",
    stat.S_IFIFO: "FIFO",
    stat.S_IFSOCK: "socket",
    stat.S_IFCHR: "character device",
    stat.S_IFBLK: "block device",
}
_PLAIN_FIELDS = (
    "number", "generation", "mode", "links", "uid", "gid", "size",
    "atime_ns", "mtime_ns", "ctime_ns", "birthtime_ns", "xattrs",
)  # fmt: skip


async def inspect_file(store: Store, inode: Inode) -> View:
    """The pieces come in the order of the file, each node before what is below it."""
    geometry = store.disk.device.geometry
    pieces: list[Piece] = []
    omitted = 0
    async for stretch in stretches(store, inode):
        room = MAX_PIECES - len(pieces)
        pieces += stretch.pieces[:room]
        omitted += len(stretch.pieces[room:])
    slot = inode.number % SLICES_PER_BLOCK
    described = {name: getattr(inode, name) for name in _PLAIN_FIELDS}
    described |= {"type": _TYPE_NAMES[inode.type], "used_bytes": contents.used_bytes(inode)}
    described |= {"slot": slot, **place(geometry, inode.block, slot * SLICE_BYTES)}
    nodes = [piece.height + 1 for piece in pieces if piece.kind in ("map", "directory")]
    return {
        "inode": described,
        "levels": max(nodes, default=0),
        "pieces": [_describe(geometry, piece) for piece in pieces],
        "omitted": omitted,
    }


def _describe(geometry: Geometry, piece: Piece) -> View:
    view: View = {"kind": piece.kind}
    if piece.kind == "directory":
        view["entries"] = piece.length
    else:
        view |= {"offset": piece.offset, "length": piece.length}
    if piece.kind == "slices":
        view |= {"first_slice": piece.within // SLICE_BYTES, "slices": slices_for(piece.length)}
    elif piece.kind in ("map", "directory"):
        view |= {"height": piece.height, "damage": piece.damage}
    if piece.kind != "hole":
        view |= {"blocks": piece.blocks, **place(geometry, piece.block, piece.within)}
    return view
