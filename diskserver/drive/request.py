"""One request to the drive, whichever protocol it came by. Places are in bytes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from diskserver.drive.head import Cost

Verb = Literal["read", "write", "zero", "provision", "trim", "flush", "park"]
"""`zero`, `provision` and `trim` all leave zeros. Only `provision` keeps the host's space, and only
`trim` moves no head."""
CHANGES: frozenset[Verb] = frozenset({"write", "zero", "provision", "trim"})
BARRIERS: frozenset[Verb] = frozenset({"flush", "park"})

Range = tuple[int, int]
"""An offset and a length, both in bytes."""


@dataclass(slots=True, eq=False)
class DiskRequest:
    operation: Verb
    ranges: Sequence[Range]
    """Not empty, inside the disk, and visited in this order. A barrier has none."""
    data: Sequence[bytes]
    """For a write, the bytes of each range."""
    client: str
    done: Callable[["DiskRequest", Sequence[bytes] | OSError], None]
    """Called once, with the bytes of each range read or with the failure."""
    tag: Any
    """Whatever the sender needs to address its answer."""
    size_bytes: int
    """Memory that it holds until it is answered."""
    arrived_us: float = 0
    """On the drive's clock."""
    via: Sequence[int] = ()
    """The edges of the disk that the scheduler sends the head to on its way."""
    costs: Sequence[Cost] = ()
    """Of each range, once it has been served. A drive that is `instant` does not work them out."""
