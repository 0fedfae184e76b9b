"""The result of `explain_end`: the blocks that were touched, and what the disk did."""

from collections.abc import Sequence
from typing import Literal, NotRequired, TypedDict

from protocol.views.place import Place


class BlockUse(TypedDict):
    kind: str
    """One of KINDS."""
    read: Literal["hit", "miss"] | None
    """Whether the cache had it. None if it was not read."""
    change: Literal["new", "changed", "freed", "kept"] | None
    """A block is kept if the live tree has freed it, and a snapshot still uses it."""
    copy_of: NotRequired[int]
    """For a snapshot's copy, the block that it is an older version of."""


class BlockRun(BlockUse, Place):
    """Neighbouring blocks that were used alike."""

    blocks: int


class Times(TypedDict):
    """By the disk server's model. They are 0 if it has none."""

    seek_time_us: int
    rotation_time_us: int
    transfer_time_us: int


class Transfer(Place, Times):
    """A disk request that moves data."""

    operation: Literal["read", "write"]
    sectors: int
    distance: int
    """Cylinders that the head travelled for it."""
    kinds: Sequence[str]
    """Those of its blocks, where they are known."""


class Control(TypedDict):
    """A disk request that moves no data."""

    operation: Literal["flush", "park"]


DiskRequest = Transfer | Control


class CommitView(Place):
    epoch: int
    sequence: int
    blocks: int
    """How many blocks it holds new contents for."""


class RecallView(TypedDict):
    """A wait for a mount to give the delegation back."""

    uid: int | None
    """The mount's account."""
    waited_us: int


class ExplanationView(Times):
    transactions: int
    cache_hits: int
    cache_misses: int
    sectors_read: int
    sectors_written: int
    flushes: int
    seek_distance: int
    blocks: Sequence[BlockRun]
    disk: Sequence[DiskRequest]
    commits: Sequence[CommitView]
    head_before: int
    head_after: int
    complete: bool
    """False if a list was cut short at MAX_EXPLAINED. The totals count everything."""
    recalls: Sequence[RecallView]
    other_clients: int
    """How many others are connected. Any work for them is included."""
