"""`map`: the disk as rows of cells. In colour a cell is shaded; otherwise it is a letter."""

from collections import Counter
from collections.abc import Sequence
from itertools import groupby

from platterfs_shared.display.styles import WIDTH, Styler, count, size, span
from protocol.views import KINDS
from protocol.views.diskmap import MapRow, MapView

_BLOCK_BYTES = 4096
_SHADES = "·░░░▒▒▒▓▓█"
_MARK = "@"
_LABEL_WIDTH = 14
_LEGEND_COLUMNS = 3
_LEGEND = {
    "superblock": "superblock",
    "log": "log",
    "table": "table, bitmap",
    "inodes": "inodes",
    "directory": "directory",
    "map": "map node",
    "slices": "small files",
    "data": "file data",
    "kept": "snapshot: kept",
    "copy": "snapshot: copy",
    "snapshot_index": "snapshot index",
    "quota": "quotas",
    "free": "free",
    "unknown": "unreadable",
}
_SNAPSHOT_KINDS = ("kept", "copy", "snapshot_root", "snapshot_index")
_KIND_OF_LETTER = {KINDS[kind].letter: kind for kind in _LEGEND}


def show_map(view: MapView, name: str | None, styler: Styler) -> str:
    disk_size = size(view["cylinders"] * view["sectors"] * 512)
    groups = count(view["groups"], "cylinder group")
    cell = f"{count(view['cell_blocks'], 'block')} ({size(view['cell_blocks'] * _BLOCK_BYTES)})"
    lines = styler.lines(f"{disk_size} in {groups}. A cell is {cell}.", "strong")
    labels = _labels(view["rows"])
    lines.append(styler(labels[0], "faint"))
    for label, row in zip(labels[1:], view["rows"], strict=True):
        lines.append(f"{styler(label, 'faint')} {_cells(row, view['whole'], styler)}")
    lines += ["", *_legend(view, styler)]
    if "shared_blocks" in view:
        alone = sum(view["totals"].get(kind, 0) for kind in _SNAPSHOT_KINDS) * _BLOCK_BYTES
        shared = size(view["shared_blocks"] * _BLOCK_BYTES)
        lines += styler.lines(
            f"Snapshots alone hold {size(alone)}. They share {shared} more with the live tree."
        )
    if name is not None:
        marked = f"{name}: {count(view['marked_blocks'], 'block')}, counting its inode's"
        first, *rest = styler.lines(f"{_MARK} {marked}", indent="  ")
        lines += [styler(_MARK, "marked") + first[1:], *rest]
    return "\n".join(lines)


def _labels(rows: Sequence[MapRow]) -> list[str]:
    """A heading, then for each row its group, where that is new, and its first cylinder."""
    pairs, previous = [("group", "cyl")], None
    for row in rows:
        group = row["first_group"]
        pairs.append(("" if group == previous else str(group), str(row["cylinder"])))
        previous = group
    left, right = (max(map(len, column)) for column in zip(*pairs, strict=True))
    if left + 1 + right > _LABEL_WIDTH:
        return [group.rjust(left) for group, _ in pairs]
    return [f"{group:>{left}} {cylinder:>{right}}" for group, cylinder in pairs]


def _cells(row: MapRow, whole: bool, styler: Styler) -> str:
    if not row["cells"]:
        groups = row["last_group"] - row["first_group"] + 1
        which = f"{'groups' if groups > 1 else 'group'} {span(row['first_group'], groups)}"
        return styler(f"({which}: {'no files' if whole else 'none of this file'})", "faint")
    cells = []
    for column, (letter, fill) in enumerate(zip(row["cells"], row["fill"], strict=True)):
        kind = _KIND_OF_LETTER[letter]
        if column in row["marked"]:
            cells.append((_MARK, "marked"))
        else:
            cells.append((_glyph(kind, int(fill), whole, styler), kind))
    runs = groupby(cells, key=lambda cell: cell[1])
    return "".join(styler("".join(glyph for glyph, _ in run), style) for style, run in runs)


def _glyph(kind: str, fill: int, whole: bool, styler: Styler) -> str:
    if kind == "unknown":
        return "?" if whole else "-"
    return _SHADES[0 if kind == "free" else fill] if styler.colour else KINDS[kind].letter


def _legend(view: MapView, styler: Styler) -> list[str]:
    totals: Counter[str] = Counter()
    for kind, blocks in view["totals"].items():
        totals[_KIND_OF_LETTER[KINDS[kind].letter]] += blocks
    items = []
    for kind, title in _LEGEND.items():
        if totals[kind]:
            title = "not shown" if kind == "unknown" and not view["whole"] else title
            glyph = styler(_glyph(kind, len(_SHADES) - 1, view["whole"], styler), kind)
            amount = size(totals[kind] * _BLOCK_BYTES)
            items.append(f"{glyph} {title}{amount:>{WIDTH // _LEGEND_COLUMNS - 4 - len(title)}}")
    starts = range(0, len(items), _LEGEND_COLUMNS)
    return ["   ".join(items[at : at + _LEGEND_COLUMNS]) for at in starts]
