"""The results of `defrag` and `scrub`: their progress, and the report that each ends with."""

from collections.abc import Sequence
from typing import NotRequired, TypedDict

from protocol.views.place import Held, Place


class Fragmentation(TypedDict):
    used_blocks: int
    sliced_blocks: int
    total_free_slices: int
    fragmented_files: int
    breaks: int
    """Places at which a file does not go on in the next block of the disk."""


class DefragReport(TypedDict):
    before: Fragmentation
    after: Fragmentation
    moved_small_files: int
    moved_blocks: int
    damaged_files: int
    """These stayed where they were."""
    shared_blocks: NotRequired[int]
    """Scattered blocks of larger files that stayed, since a snapshot shares some of them."""
    shared_sliced_blocks: NotRequired[int]
    """Sliced blocks with free slices that stayed, since a snapshot uses them."""


class Finding(Place, Held):
    """A damaged block."""

    kind: str
    """One of KINDS."""
    original_kind: NotRequired[str]
    """What a kept block or a copy is to the snapshots that hold it."""
    cause: str


class DamagedFile(Finding):
    """A file, with the first of its damaged blocks, and the snapshots that hold any of them."""

    path: str | None
    inode: int
    damaged_blocks: int


class ScrubReport(TypedDict):
    checked_blocks: int
    structures: Sequence[Finding]
    """Damage in blocks that belong to no one file."""
    files: Sequence[DamagedFile]
    complete: bool
    """False if a list was cut short at MAX_FINDINGS, or damage hid a part of the snapshots."""
    snapshots: NotRequired[Sequence[str]]
    """Every snapshot that holds a damaged block, oldest first."""


class Progress(TypedDict):
    done: int
    total: int
    result: DefragReport | ScrubReport | None
    """None until the job has ended."""
