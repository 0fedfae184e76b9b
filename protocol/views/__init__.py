"""The file-system server's requests for looking inside a volume, and for maintaining it.

Each result is a *view*: a map that JSON can hold. The modules of this package declare their keys.
An array is declared as a Sequence, since it leaves as a list and arrives as a tuple. Paths in a
view are text with their unprintable bytes escaped.

Unless it says otherwise, a request is the superuser's.
"""

from typing import Annotated, NamedTuple

from protocol.fs import CATALOG, MAX_PAGE_ENTRIES, At
from protocol.schema import U63

MAP_COLUMNS = 64
MAX_PIECES = 16384
"""Runs and nodes of one file that `inspect_file` lists."""
MAX_FINDINGS = 256
"""Damaged files that `scrub` lists."""
MAX_HOLDERS = 16
"""Snapshots that are named for one block or file."""
MAX_EXPLAINED = 8192
"""Blocks, and also disk requests, that `explain_end` lists."""
MAX_CELLS = 4096
"""Cells in one answer to `watch_blocks`."""


class Kind(NamedTuple):
    """One of the things that a block can be."""

    title: str
    letter: str
    """Stands for it on a map."""


KINDS = {
    "superblock": Kind("superblock", "B"),
    "guard": Kind("guard", "B"),
    "marker": Kind("log marker", "L"),
    "log": Kind("log", "L"),
    "table": Kind("group table", "T"),
    "bitmap": Kind("bitmap", "T"),
    "inodes": Kind("inodes", "I"),
    "directory": Kind("directory node", "D"),
    "map": Kind("map node", "M"),
    "slices": Kind("sliced block", "S"),
    "data": Kind("file data", "#"),
    "kept": Kind("kept block", "K"),
    "copy": Kind("snapshot's copy", "C"),
    "snapshot_root": Kind("snapshot root", "X"),
    "snapshot_index": Kind("snapshot index", "X"),
    "quota": Kind("quotas", "Q"),
    "free": Kind("free", "."),
    "unknown": Kind("unknown", "?"),
}


@CATALOG.request("inspect_file")
class InspectFile(NamedTuple):
    """Returns a file's inode, and where its nodes, runs and slices lie. For its owner too."""

    path: bytes
    at: At = None


@CATALOG.request("inspect_sector")
class InspectSector(NamedTuple):
    """Returns what a sector is, whose it is, whether its checksum holds, and its fields."""

    cylinder: U63
    sector: U63


@CATALOG.request("map")
class Map(NamedTuple):
    """Returns the disk as rows of cells, with a file's blocks marked.

    The file's owner may ask too, and is told nothing of the blocks that other files could use.
    """

    path: bytes | None = None
    at: At = None


@CATALOG.request("activity")
class Activity(NamedTuple):
    """Returns the head's position, the counters, the fill of the log, and the clients."""


@CATALOG.request("explain_begin")
class ExplainBegin(NamedTuple):
    """Commit what is pending, then record all that the server does, for any client."""


@CATALOG.request("explain_end")
class ExplainEnd(NamedTuple):
    """Commit, stop recording, and return the blocks touched and the disk's requests."""


@CATALOG.request("crash_begin")
class CrashBegin(NamedTuple):
    """Make a scratch copy of the volume for this connection. EFBIG if the volume is too large."""

    journal: bool = True


@CATALOG.request("crash_send")
class CrashSend(NamedTuple):
    """Run one request, given as its whole frame, on the copy. Returns the frame of its reply."""

    frame: bytes


@CATALOG.request("crash_judge")
class CrashJudge(NamedTuple):
    """Try the next power cut. Returns `done`, `total` and `result`, which is nil until the end."""


@CATALOG.request("crash_end")
class CrashEnd(NamedTuple):
    """Discard the scratch copy."""


@CATALOG.request("watch")
class Watch(NamedTuple):
    """Returns the disk's latest requests, and what the cache and the logs hold. It reads nothing.

    Pass the `serial` and `transactions` of the last answer, to be told only what is new. The server
    takes notes from the first `watch` until ten seconds after the last.
    """

    serial: U63 = 0
    transactions: U63 = 0


@CATALOG.request("watch_blocks")
class WatchBlocks(NamedTuple):
    """Returns `cells` cells of the disk from block `first`, as far as memory knows their kinds."""

    first: U63
    cell_blocks: Annotated[int, range(1, 1 << 32)]
    cells: Annotated[int, range(1, MAX_CELLS + 1)]


@CATALOG.request("survey")
class Survey(NamedTuple):
    """Read all that `map` reads, so that `watch_blocks` knows the kind of every block."""


@CATALOG.request("peek_list")
class PeekList(NamedTuple):
    """Like List, and for the same users, but from memory: nil if it would have to read the disk.

    It leaves the cache and its counters as they are. A Stat that is not in memory is nil.
    """

    path: bytes
    limit: Annotated[int, range(1, MAX_PAGE_ENTRIES + 1)] = MAX_PAGE_ENTRIES


@CATALOG.request("peek_file")
class PeekFile(NamedTuple):
    """Is to InspectFile what PeekList is to List. For the file's owner too."""

    path: bytes


@CATALOG.request("defrag")
class Defrag(NamedTuple):
    """Do a moment's work. Returns `done`, `total` and `result`, which is nil until the end.

    `begin` starts afresh. A connection has one such job at a time, and may drop it at any point.
    """

    begin: bool


@CATALOG.request("scrub")
class Scrub(NamedTuple):
    """Check some more blocks on the disk. It is driven, and answers, as Defrag does."""

    begin: bool
