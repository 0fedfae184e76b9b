"""The results of `watch` and `watch_blocks`: what a live picture of the server is drawn from."""

from collections.abc import Sequence
from typing import Literal, TypedDict

from protocol.views.explanation import Times
from protocol.views.place import Place


class WatchedRequest(Place, Times):
    """A request to the disk. A flush or a park has no sectors, and its place is the head's."""

    serial: int
    time_us: int
    """When it was sent, counted from the start of the watch."""
    operation: Literal["read", "write", "flush", "park"]
    sectors: int
    distance: int
    """Cylinders that the head travelled for it."""
    kinds: Sequence[str]
    """Those of its blocks, the commonest first."""


class WatchedUse(TypedDict):
    """What a transaction did with a block, in memory."""

    block: int
    use: Literal["hit", "miss", "changed"]


class WatchedCommit(Place):
    """A commit, or the marker with which a checkpoint begins a new epoch."""

    epoch: int
    sequence: int | None
    """None for a marker."""
    blocks: int
    """How many blocks it holds new contents for."""
    kinds: Sequence[str]
    """Those of the first few."""


class CachedBlock(TypedDict):
    block: int
    kind: str
    dirty: bool
    """Whether this version has yet to reach its home on the disk."""


class WatchView(Times):
    """The times are totals, as in `stats`."""

    watch_id: str
    """When this changes, the counts have begun again from 0."""
    serial: int
    """That of the latest request that the disk has finished."""
    unfinished: int
    """Later requests, which the next answer may list."""
    transactions: int
    changes: int
    """Goes up whenever a transaction changes a block."""
    cylinders: int
    sectors: int
    group_blocks: int
    used_end: int
    """No block from here on is known to hold a file."""
    unread_groups: int
    """Cylinder groups with blocks whose kind only a `survey` can tell."""
    requests: Sequence[WatchedRequest]
    skipped: int
    """New requests that came too fast to be listed."""
    uses: Sequence[WatchedUse]
    """Those of the latest new transactions."""
    cached_metadata: Sequence[CachedBlock]
    cached_data: Sequence[CachedBlock]
    """The fronts of the cache's two lists, most recently used first."""
    uncommitted_blocks: int
    logged_blocks: int
    """Committed, and not yet home."""
    epoch: int
    log_fills: Sequence[float]
    """How full each zone's log is, from 0 to 1."""
    latest_commits: Sequence[WatchedCommit]


class BlocksView(TypedDict):
    first: int
    cell_blocks: int
    kinds: Sequence[str]
    """For each cell, one of KINDS. It is "unknown" where only the disk could tell."""
    fill: str
    """A digit for each cell, from 0 for empty to 9 for full. Only commits fill a log."""
