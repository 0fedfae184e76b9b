"""A directory entry as ls shows it, in text and in JSON."""

import functools
import stat as modes
import time
from typing import NamedTuple

from client.api import decode
from client.shell.engine.answers import harmless
from protocol import fs

TYPES = {
    modes.S_IFREG: "file",
    modes.S_IFDIR: "directory",
    modes.S_IFLNK: "symlink",
    modes.S_IFIFO: "fifo",
    modes.S_IFSOCK: "socket",
    modes.S_IFCHR: "character device",
    modes.S_IFBLK: "block device",
}
_COLOURS = {modes.S_IFDIR: "1;34", modes.S_IFLNK: "36"}
_NS = 10**9


class Entry(NamedTuple):
    name: bytes
    kind: int
    stat: fs.Stat | None
    target: bytes | None = None


def coloured_name(name: bytes, kind: int, colour: bool) -> str:
    text = harmless(name)
    return f"\x1b[{_COLOURS[kind]}m{text}\x1b[0m" if colour and kind in _COLOURS else text


def long_line(entry: Entry, colour: bool, *, with_unit: bool = False) -> str:
    stat, name = entry.stat, coloured_name(entry.name, entry.kind, colour)
    if stat is None:
        return f"{modes.filemode(entry.kind)[0]}{'?' * 9} {'?':>5} {'?':>10} {'?':16} {name}"
    arrow = "" if entry.target is None else f" -> {harmless(entry.target)}"
    size = format_size(stat.size, True) if with_unit and entry.kind != modes.S_IFDIR else stat.size
    when = _minute(stat.mtime_ns // (60 * _NS))
    return f"{modes.filemode(stat.mode)} {stat.uid:>5} {size:>10} {when} {name}{arrow}"


@functools.lru_cache(maxsize=256)
def _minute(minutes: int) -> str:
    return time.strftime("%Y-%m-%d %H:%M", time.localtime(60 * minutes))


def entry_value(entry: Entry) -> dict[str, object]:
    value: dict[str, object] = {"name": decode(entry.name), "type": TYPES.get(entry.kind)}
    if entry.target is not None:
        value["target"] = decode(entry.target)
    if entry.stat is not None:
        value |= entry.stat._asdict()
        value["mode"] = modes.S_IMODE(entry.stat.mode)
        del value["node"]
    return value


def format_size(size_bytes: int, with_unit: bool) -> str:
    """As du and df show it: in KiB rounded up, or with a unit."""
    if not with_unit:
        return str(-(-size_bytes // 1024))
    power = min(max(size_bytes.bit_length() - 1, 0) // 10, 4)
    return f"{size_bytes / 1024**power:.1f}{' KMGT'[power]}" if power else str(size_bytes)
