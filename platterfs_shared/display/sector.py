"""The result of `inspect_sector` as text: what the sector is, whose it is, and its fields."""

import stat
import time
from itertools import groupby

from platterfs_shared.display.styles import WIDTH, Cell, Styler, clip, count, span
from protocol.errors import printable
from protocol.views import KINDS
from protocol.views.place import Held
from protocol.views.sector import FieldView, Owner, SectorView

_SLICES = 32
_SLICES_PER_SECTOR = 4
_OWNER_LETTERS = "abcdefghijklmnopqrstuvwxyzABCDE"
_SHORT_BYTES = 8
_ROW_BYTES = 16
_VALUE_WIDTH = WIDTH - 49
_NAMED_HOLDERS = 8
_PURPOSES = {
    "snapshot_root": "The group table points here, and this points at the snapshots' index.",
    "snapshot_index": "It is a node of the B+tree that lists the snapshots, and their copies.",
}


def show_sector(view: SectorView, styler: Styler) -> str:
    kind = view["kind"]
    where = f"Cylinder {view['cylinder']}, sector {view['sector']}: "
    lines = [styler(where, "strong") + styler(KINDS[kind].title, kind)]
    group = "" if view["group"] is None else f", in cylinder group {view['group']}"
    lines.append(f"It is part {view['sector_in_block'] + 1} of 8 of block {view['block']}{group}.")
    if view["damage"]:
        lines += styler.lines(f"DAMAGED: {view['damage']}.", "bad")
    elif view["sound"]:
        lines.append(styler("The checksum holds.", "good"))
    for note in (*_for_snapshots(view), *view["notes"]):
        lines += styler.lines(note)
    kind = view["original"]["kind"] if "original" in view else kind
    if view["used_slices"] is not None:
        lines += ["", *_slices(view, kind, styler)]
    else:
        lines += [
            line for owner in view["owners"] for line in styler.lines(_ownership(kind, owner))
        ]
    if view["fields"]:
        lines += ["", styler(f"{'byte':6}{'hex':25}{'field':18}value", "faint")]
    for record, fields in groupby(view["fields"], key=_record):
        lines += [styler(printable(record), kind)] if record else []
        lines += [line for field in fields for line in _field(field, styler)]
    return "\n".join(lines)


def holders(held: Held) -> str:
    """Such as "the snapshots monday and tuesday"."""
    *older, newest = held["snapshots"]
    if not older:
        return f"the snapshot {newest}"
    if held["snapshot_count"] > _NAMED_HOLDERS:
        return f"{held['snapshot_count']:,} snapshots, from {older[0]} to {newest}"
    return f"the snapshots {', '.join(older)} and {newest}"


def _for_snapshots(view: SectorView) -> list[str]:
    kind, original = view["kind"], view.get("original")
    sentences = [_PURPOSES[kind]] if kind in _PURPOSES else []
    if original and kind == "copy":
        where = f"inspect {original['cylinder']} {original['sector']}"
        what = KINDS[original["kind"]].title
        sentences = [
            f"It is block {original['block']} ({what}; {where}) as it was before a change. The"
            " bytes are the same, but for the kind in small letters."
        ]
    elif original:
        what = KINDS[original["kind"]].title
        sentences = [f"The live tree has freed this block ({what}), and it stays as it was."]
    if "snapshots" in view:
        verb = "It is held by" if kind in ("kept", "copy") else "The live tree shares it with"
        sentences.append(f"{verb} {holders(view)}.")
    return sentences


def _record(field: FieldView) -> str:
    return field["record"]


def _name(owner: Owner) -> str:
    return owner["path"] or "(no name)"


def _ownership(kind: str, owner: Owner) -> str:
    whose = f"{_name(owner)} (inode {owner['inode']})"
    if "offset" not in owner:
        return f"It belongs to {whose}."
    verb = "holds" if kind == "data" else "maps"
    return f"The block {verb} bytes {span(owner['offset'], owner['length'])} of {whose}."


def _slices(view: SectorView, kind: str, styler: Styler) -> list[str]:
    """A strip of all 32 slices, grouped by sector, over a table with a row for each file."""
    used = set(view["used_slices"] or ())
    marks = ["H", *("?" if index in used else "." for index in range(1, _SLICES))]
    owners: dict[str, Owner] = {}
    for letter, owner in zip(_OWNER_LETTERS, view["owners"], strict=False):
        owners[letter] = owner
        taken = range(_SLICES)[owner["first_slice"] :][: owner["slices"]]
        marks[taken.start : taken.stop] = letter * len(taken)
    styles = {"H": "strong", ".": "faint", "?": "bad"}
    strip, ruler = "", ""
    for first in range(0, _SLICES, _SLICES_PER_SECTOR):
        part = " ".join(styler(m, styles.get(m, kind)) for m in marks[first:][:_SLICES_PER_SECTOR])
        here = first // _SLICES_PER_SECTOR == view["sector_in_block"]
        strip += f"[{part}]" if here else f" {part} "
        ruler += f" {first:<8}"

    rows: list[list[Cell]] = []
    first = 0
    for mark, run in groupby(marks):
        length = len(list(run))
        row: list[Cell] = [(mark, styles.get(mark, kind)), span(first, length)]
        if mark in owners:
            owner = owners[mark]
            rows.append([*row, owner["inode"], owner["length"], _name(owner)])
        else:
            what = {"H": "header", ".": "free", "?": "in use, but no inode says by whom"}[mark]
            rows.append([*row, "", "", (what, "faint")])
        first += length
    title = f"{count(len(used), 'slice')} of 31 in use. Brackets mark this sector."
    if kind == "inodes":
        table = styler.table(("", ">slots", ">inode", "file"), [row[:3] + row[4:] for row in rows])
    else:
        table = styler.table(("", ">slices", ">inode", ">bytes", "owner"), rows)
    return [title, styler(ruler.rstrip(), "faint"), strip.rstrip(), "", *table]


def _field(field: FieldView, styler: Styler) -> list[str]:
    data, name, offset = bytes.fromhex(field["hex"]), field["name"], field["offset"]
    value = _value(name, field["value"])

    def row(at: int, digits: str, name: str = "", value: str = "") -> str:
        start = f"{styler(f'{at:4}', 'faint')}  {digits:25}"
        return f"{start}{name:18}{clip(value, _VALUE_WIDTH)}".rstrip()

    if len(data) <= _SHORT_BYTES:
        return [row(offset, data.hex(" "), name, value)]
    if not any(data):
        return [row(offset, f"00 ({len(data)} times)", name)]
    if field["value"] is not None or len(data) <= _ROW_BYTES:
        starts = range(_SHORT_BYTES, len(data.rstrip(b"\0")) + 1, _SHORT_BYTES)
        rest = [row(offset + at, data[at:][:_SHORT_BYTES].hex(" ")) for at in starts if data[at:]]
        return [row(offset, data[:_SHORT_BYTES].hex(" "), name, value), *rest]
    heading = [] if name == "bytes" else [row(offset, f"({len(data)} bytes)", name)]
    return heading + _dump(data, offset, styler)


def _dump(data: bytes, offset: int, styler: Styler) -> list[str]:
    lines, at = [], offset
    rows = (data[start : start + _ROW_BYTES] for start in range(0, len(data), _ROW_BYTES))
    for is_zeros, run in groupby(rows, key=lambda row: not any(row)):
        for row in [b"".join(run)] if is_zeros else run:
            text = "".join(chr(byte) if 0x20 <= byte < 0x7F else "." for byte in row)
            shown = f"{row[:8].hex(' ')}  {row[8:].hex(' ')}".ljust(50) + f"|{text}|"
            lines.append(f"{styler(f'{at:4}', 'faint')}  ")
            lines[-1] += f"00 ({len(row)} times)" if is_zeros else shown
            at += len(row)
    return lines


def _value(name: str, value: int | str | None) -> str:
    if not isinstance(value, int):
        return printable(value or "")
    if name.endswith("_ns"):
        return moment(value)
    if name == "mode":
        return f"{stat.filemode(value)} ({value:o})"
    return f"0x{value:08x}" if name in ("checksum", "used") else str(value)


def moment(time_ns: int) -> str:
    return time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(time_ns // 10**9))
