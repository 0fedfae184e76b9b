"""`inspect PATH`: a file's inode, and the way from there to its bytes."""

import stat

from platterfs_shared.display.sector import moment
from platterfs_shared.display.styles import Cell, Styler, count, size, span
from protocol.views.file import FileView, PieceView, Sharing

_LEVELS = ("in the inode", "indirect", "double-indirect", "triple-indirect")


def show_file(view: FileView, name: str, styler: Styler) -> str:
    inode = view["inode"]
    is_directory = inode["type"] == "directory"
    amount = count(inode["size"], *(("entry", "entries") if is_directory else ("byte",)))
    facts: list[tuple[str, str]] = [
        ("inode", f"{inode['number']}, generation {inode['generation']}"),
        ("mode", f"{stat.filemode(inode['mode'])}, {count(inode['links'], 'link')}"),
        ("owner", f"user {inode['uid']}, group {inode['gid']}"),
        ("created", moment(inode["birthtime_ns"])),
        ("modified", moment(inode["mtime_ns"])),
        ("layout", _layout(view)),
    ]
    if inode["xattrs"]:
        facts.append(("attributes", f"in inode {inode['xattrs']}"))
    if "sharing" in view:
        facts.append(("snapshots", _sharing(view["sharing"])))
    copied = f" (copy of {inode['copy_of']})" if "copy_of" in inode else ""
    top: list[Cell] = [("inode", "inodes"), "", f"{inode['block']} slot {inode['slot']}{copied}"]
    rows = [[*top, inode["cylinder"], inode["sector"]]]
    rows += [_row(piece, view["levels"]) for piece in view["pieces"]]
    titles = ("what", "entries" if is_directory else "bytes", "blocks", ">cylinder", ">sector")
    lines = styler.lines(f"{name}: {inode['type']}, {amount}", "strong")
    lines += styler.table(("", ""), [[(label, "faint"), fact] for label, fact in facts])
    lines += ["", *styler.table(titles, rows)]
    if view["omitted"]:
        lines.append(f"... and {count(view['omitted'], 'more piece')}")
    for piece in view["pieces"]:
        if (piece["kind"] == "map" or piece["kind"] == "directory") and piece["damage"]:
            lines += styler.lines(f"DAMAGED: block {piece['block']}: {piece['damage']}.", "bad")
    return "\n".join(lines)


def _sharing(sharing: Sharing) -> str:
    shared, blocks = sharing["shared_blocks"], sharing["blocks"]
    if not blocks:
        return "it has no blocks to share"
    other = "a snapshot" if sharing["snapshot"] is None else "the live tree"
    return f"shares {shared:,} of its {count(blocks, 'block')} with {other}"


def _layout(view: FileView) -> str:
    pieces, levels = view["pieces"], view["levels"]
    if not pieces:
        return "nothing but the inode"
    first = pieces[0]
    if first["kind"] == "slices":
        return f"{count(first['slices'], 'slice')} of 128 bytes, in a block of small files"
    if first["kind"] == "directory":
        return f"a B+tree of {count(len(pieces) + view['omitted'], 'node')}, {levels} high"
    runs = count(sum(piece["kind"] == "data" for piece in pieces), "run")
    depth = _LEVELS[levels] if levels < len(_LEVELS) else f"{levels} levels deep"
    more = "over " if view["omitted"] else ""
    return f"{size(view['inode']['used_bytes'])} in {more}{runs}; the map is {depth}"


def _row(piece: PieceView, levels: int) -> list[Cell]:
    extent: Cell = (
        piece["entries"] if piece["kind"] == "directory" else span(piece["offset"], piece["length"])
    )
    depth = levels + 1  # What is not a node lies below all the nodes.
    if piece["kind"] == "hole":
        return [("  " * depth + "hole", "faint"), extent, "", "", ""]
    blocks = span(piece["block"], piece["blocks"])
    if piece["kind"] == "data":
        what, style = "run", "data"
    elif piece["kind"] == "slices":
        what, style = "slices", "slices"
        noun = "slices" if piece["slices"] > 1 else "slice"
        blocks += f" {noun} {span(piece['first_slice'], piece['slices'])}"
    else:
        depth = levels - piece["height"]
        what = "map node" if piece["kind"] == "map" else "branch" if piece["height"] else "leaf"
        style = "bad" if piece["damage"] else piece["kind"]
    if "copy_of" in piece:
        blocks += f" (copy of {piece['copy_of']})"
    elif shared := piece.get("shared_blocks"):
        blocks += " (shared)" if shared == piece["blocks"] else f" ({shared} shared)"
    return [("  " * depth + what, style), extent, blocks, piece["cylinder"], piece["sector"]]
