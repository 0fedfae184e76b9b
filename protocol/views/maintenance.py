"""The results of `defrag` and `scrub`: their progress, and the report that each ends with."""

from collections.abc import Sequence
from typing import TypedDict

from protocol.views.place import Place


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


class Finding(Place):
    """A damaged block."""

    kind: str
    """One of KINDS."""
    cause: str


class DamagedFile(Finding):
    """A file, with the first of its damaged blocks."""

    path: str | None
    inode: int
    damaged_blocks: int


class ScrubReport(TypedDict):
    checked_blocks: int
    structures: Sequence[Finding]
    """Damage in blocks that belong to no one file."""
    files: Sequence[DamagedFile]
    complete: bool
    """False if a list was cut short at MAX_FINDINGS."""


class Progress(TypedDict):
    done: int
    total: int
    result: DefragReport | ScrubReport | None
    """None until the job has ended."""
