"""The keys with which every view says where something lies, and which snapshots hold it."""

from collections.abc import Sequence
from typing import TypedDict


class Place(TypedDict):
    """A block, and the cylinder and sector at which the thing starts."""

    block: int
    cylinder: int
    sector: int


class Held(TypedDict, total=False):
    """Both keys are left out if no snapshot holds it."""

    snapshots: Sequence[str]
    """Oldest first. Past MAX_HOLDERS, some before the newest are left out."""
    snapshot_count: int
