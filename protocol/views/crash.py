"""The result of `crash_judge`: a command's writes, and what each power cut among them leaves."""

from collections.abc import Sequence
from typing import Literal, TypedDict

from protocol.views.place import Place

State = Literal["before", "between", "after", "broken"]


class WriteView(Place):
    operation: int | None
    """Which of the command's operations it is for, from 1. None for the checkpoint after them."""
    kind: str
    """One of KINDS, or "growth" where the disk gains cylinders and nothing is written."""
    sectors: int
    holds: Sequence[str]
    """For a commit, the kind of each block in it."""
    flushed: bool
    """Whether a flush comes next."""


class CutView(TypedDict):
    writes: int
    """How many writes had reached the disk whole."""
    torn_sectors: int
    """How many sectors of the next one had."""
    tear_is_harmless: bool
    """Whether the rest of that write holds just what the disk has there already."""
    replayed_commits: int
    replayed_blocks: int
    finished_work: bool
    """Whether the start went on to finish something, such as freeing a file that has no name."""
    state: State
    problems: Sequence[str]
    """Why it is broken: the first of fsck's findings."""
    losses: Sequence[str]
    """The first of what a repair could not bring back."""


class CrashView(TypedDict):
    journal: bool
    operations: int
    changes: Sequence[str]
    """The first of the things that the whole command does, such as "adds /a"."""
    writes: Sequence[WriteView]
    cuts: Sequence[CutView]


class CrashProgress(TypedDict):
    done: int
    total: int
    result: CrashView | None
    """None until every cut has been judged."""
