"""Names the bytes of a block, field by field, from the layouts that the server itself uses.

It trusts nothing that it reads: a damaged block gets odd values, and never an error.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

from fsserver.format.block import BLOCK_BYTES, HEADER, blocks_for
from fsserver.format.directory import DIRECTORY_NODE, VALUE, entry_inode
from fsserver.format.filemap import CHECKSUM_BYTES, CHILD, MAP_NODE, MAX_RUN_BLOCKS, RUN
from fsserver.format.groups import BITMAP, TABLE, TABLE_ENTRY, TABLE_ROOTS
from fsserver.format.guard import GUARD
from fsserver.format.inode import INODE, PLAIN_ROOT
from fsserver.format.layout import Layout
from fsserver.format.log import COMMIT, COMMIT_ENTRY, MARKER
from fsserver.format.quotas import meaning_of
from fsserver.format.slices import SLICE_BYTES, SLICE_HEADER, SLICES_PER_BLOCK
from fsserver.format.snapshots import (
    COPY_KEYS,
    SNAPSHOT_KEYS,
    SNAPSHOT_ROOT,
    parse_copy,
    parse_snapshot,
)
from fsserver.format.superblock import SUPERBLOCK
from protocol.errors import printable
from protocol.units import SECTOR_BYTES
from protocol.views.sector import FieldView

_TEXT_FIELDS = ("kind", "magic", "host", "compatible", "incompatible")
_CHECKSUM = Layout(checksum="I")


class _Field(NamedTuple):
    offset: int
    size: int
    record: str
    name: str
    value: int | str | None
    """None for plain bytes."""


class _Overrun(Exception):
    """A count leads beyond the end of the block."""


class _Reader:
    def __init__(self, raw: bytes, number: int) -> None:
        self.raw, self.number = raw, number
        self.fields: list[_Field] = []
        self.at = 0
        self.record = "header"

    def take(self, layout: Layout, *, but: str = "") -> dict[str, Any]:
        """Step over a record. With `but`, stop at the start of that field."""
        start, values = self.at, {}
        for name, offset, codec in layout.fields:
            self.at = start + offset
            if name == but:
                break
            if self.at + codec.size > len(self.raw):
                raise _Overrun
            value = values[name] = next(iter(codec.unpack_from(self.raw, self.at)), None)
            if isinstance(value, bytes):
                value = printable(value.rstrip(b"\0")) if name in _TEXT_FIELDS else None
            self.label(name, codec.size, int(value) if isinstance(value, bool) else value)
        return values

    def label(self, name: str, size: int, value: int | str | None = None) -> None:
        self.fields.append(_Field(self.at, size, self.record, name, value))
        self.at += size


def annotate(kind: str, raw: bytes, number: int, start: int) -> list[FieldView]:
    """Fields that cover, without gap or overlap, the sector at byte `start` of a block or record.

    Their offsets count from the start of the sector. One that lies across its edge is cut there.
    """
    reader = _Reader(raw, number)
    try:
        if kind in _SEALED:
            reader.take(HEADER)
        _ANNOTATORS.get(kind, _nothing)(reader)
    except _Overrun:
        pass
    views: list[FieldView] = []
    at, end = start, start + SECTOR_BYTES

    def show(field: _Field, stop: int) -> int:
        views.append(
            {
                "offset": at - start,
                "record": field.record,
                "name": field.name,
                "value": field.value,
                "hex": raw[at:stop].hex(),
            }
        )
        return stop

    gap = _Field(0, 0, "", "unused" if kind in _ANNOTATORS else "bytes", None)
    for field in sorted(reader.fields, key=lambda field: field.offset):
        if field.size and field.offset < end and field.offset + field.size > at:
            if field.offset > at:
                at = show(gap, field.offset)
            at = show(field, min(field.offset + field.size, end))
    if at < end:
        show(gap, end)
    return views


def _nothing(reader: _Reader) -> None:
    """File data and free blocks have no fields."""


def _superblock(reader: _Reader) -> None:
    reader.record = "superblock"
    reader.take(SUPERBLOCK)


def _guard(reader: _Reader) -> None:
    reader.record = "guard"
    reader.take(GUARD)


def _marker(reader: _Reader) -> None:
    for copy, reader.at in enumerate(range(0, BLOCK_BYTES, SECTOR_BYTES)):
        reader.record = f"marker, copy {copy + 1} of {BLOCK_BYTES // SECTOR_BYTES}"
        reader.take(HEADER)
        reader.take(MARKER)


def _commit(reader: _Reader) -> None:
    reader.record = "commit"
    entries = []
    for index in range(reader.take(COMMIT)["count"]):
        reader.record = f"entry {index}"
        entries.append(reader.take(COMMIT_ENTRY))
    for entry in entries:
        reader.record = f"new contents of block {entry['block']}"
        reader.label("bytes", entry["length"])


def _table(reader: _Reader) -> None:
    reader.record = "zone"
    for index in range(reader.take(TABLE)["groups"]):
        reader.record = f"group {index} of the zone"
        reader.take(TABLE_ENTRY)
    reader.record = "where the roots are, or 0"
    reader.take(TABLE_ROOTS)


def _bitmap(reader: _Reader) -> None:
    reader.record = "bitmap"
    reader.take(BITMAP)


def _inodes(reader: _Reader) -> None:
    used = reader.take(SLICE_HEADER)["used"]
    for slot in range(1, SLICES_PER_BLOCK):
        reader.at = slot * SLICE_BYTES
        if not used >> slot & 1:
            reader.record = f"slot {slot}"
            reader.label("free", SLICE_BYTES)
            continue
        reader.record = f"inode {reader.number * SLICES_PER_BLOCK + slot}"
        inode = reader.take(INODE, but="root")
        if inode["map_levels"]:
            end = (slot + 1) * SLICE_BYTES
            _map_entries(reader, inode["map_levels"] - 1, inode["map_entries"], end)
        else:
            reader.take(PLAIN_ROOT)


def _map_node(reader: _Reader) -> None:
    node = reader.take(MAP_NODE)
    _map_entries(reader, node["height"], node["count"], BLOCK_BYTES)


def _map_entries(reader: _Reader, height: int, count: int, end: int) -> None:
    prefix = f"{reader.record}, " if reader.record != "header" else ""
    layout = CHILD if height else RUN
    for index in range(count):
        if reader.at + layout.size > end:
            return
        reader.record = f"{prefix}{'child' if height else 'run'} {index}"
        entry = reader.take(layout)
        if not height and entry["block"]:
            blocks = min(blocks_for(entry["length"]), MAX_RUN_BLOCKS)
            for _ in range(min(blocks, (end - reader.at) // CHECKSUM_BYTES)):
                reader.take(_CHECKSUM)


def _tree_node(label_leaf: Callable[[_Reader, int, bytes, int], None], reader: _Reader) -> None:
    """`label_leaf` is given the index, name and value of each entry of a leaf."""
    node = reader.take(DIRECTORY_NODE)
    first_name = reader.at + node["count"] * VALUE.size
    if first_name > BLOCK_BYTES:
        return
    names = reader.raw[first_name:].split(b"\0", node["count"])[:-1]
    reader.record = "children"
    for index, name in enumerate(names):
        (value,) = VALUE.unpack_from(reader.raw, reader.at)
        if node["height"]:
            reader.label(f"block {index}", VALUE.size, value)
        else:
            label_leaf(reader, index, name, value)
    reader.at, reader.record = first_name, "names, each ended by a NUL"
    for index, name in enumerate(names):
        reader.label(f"name {index}", len(name) + 1, printable(name))


def _directory_entry(reader: _Reader, index: int, name: bytes, value: int) -> None:
    reader.record = "inodes, with the file's type in the top byte"
    reader.label(f"inode {index}", VALUE.size, entry_inode(value))


def _index_entry(reader: _Reader, index: int, key: bytes, value: int) -> None:
    reader.record, field = f"entry {index}", "value"
    with suppress(ValueError):
        if key.startswith(COPY_KEYS):
            home, last_id, _ = parse_copy(key, value)
            reader.record += f": the copy of block {home}, for snapshots up to number {last_id}"
            field = "block"
        elif key.startswith(SNAPSHOT_KEYS):
            reader.record += f": snapshot number {parse_snapshot(key, value).id}"
            field = "taken_ns"
    reader.label(field, VALUE.size, value)


def _quota_entry(reader: _Reader, index: int, key: bytes, value: int) -> None:
    reader.record = f"entry {index}: {meaning_of(key)}"
    reader.label("value", VALUE.size, value)


def _snapshot_root(reader: _Reader) -> None:
    reader.record = "snapshots"
    reader.take(SNAPSHOT_ROOT)


def _slices(reader: _Reader) -> None:
    used = reader.take(SLICE_HEADER)["used"]
    for index in range(1, SLICES_PER_BLOCK):
        reader.record = f"slice {index}"
        reader.label("bytes" if used >> index & 1 else "free", SLICE_BYTES)


_SEALED: dict[str, Callable[[_Reader], None]] = {
    "guard": _guard,
    "log": _commit,
    "table": _table,
    "bitmap": _bitmap,
    "inodes": _inodes,
    "directory": partial(_tree_node, _directory_entry),
    "map": _map_node,
    "slices": _slices,
    "snapshot_root": _snapshot_root,
    "snapshot_index": partial(_tree_node, _index_entry),
    "quota": partial(_tree_node, _quota_entry),
}
"""The kinds that start with the common header."""
_ANNOTATORS = {"superblock": _superblock, "marker": _marker, **_SEALED}
