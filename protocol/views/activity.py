"""The result of `activity`: the server's counters at one moment, and its clients."""

from collections.abc import Sequence
from typing import TypedDict


class ClientView(TypedDict):
    uid: int | None
    """None if it is logged out."""
    system_uid: int
    """The operating-system user at the other end of the socket."""
    open_files: int
    directory: str
    is_you: bool
    is_mount: bool
    has_delegation: bool
    locks: int
    """Those that it holds or waits for."""


class ActivityView(TypedDict):
    cylinders: int
    head: int
    """The cylinder that the head is over."""
    disk_requests: int
    sectors_read: int
    sectors_written: int
    seek_distance: int
    """In cylinders."""
    cache_hits: int
    cache_misses: int
    cached_blocks: int
    cache_capacity_blocks: int
    commits: int
    log_fill: float
    """How full the fullest log is, from 0 to 1."""
    total_blocks: int
    free_blocks: int
    snapshots: int
    snapshot_blocks: int
    """Those that are in use for snapshots alone."""
    snapshot_reserve_blocks: int
    """Free blocks that are kept for the copies that removing files would make."""
    read_only: str | None
    """Why the volume is read-only, if it is."""
    recalls: int
    """How often a mount has been asked to give the delegation back."""
    revocations: int
    """How often it did not, and its lease was waited out."""
    clients: Sequence[ClientView]
