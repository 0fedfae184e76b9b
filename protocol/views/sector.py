"""The result of `inspect_sector`: what a sector is, whose it is, and its fields."""

from collections.abc import Sequence
from typing import NotRequired, TypedDict

from protocol.views.place import Held, Place


class Owner(TypedDict):
    """A file that has all or part of the block.

    Data and map nodes have `offset` and `length`, in bytes of the file. Slices and inodes have
    `first_slice`, `slices` and `length`. A directory node has none of these.
    """

    inode: int
    offset: NotRequired[int]
    first_slice: NotRequired[int]
    slices: NotRequired[int]
    length: NotRequired[int]
    path: str | None


class FieldView(TypedDict):
    offset: int
    """From the start of the sector."""
    record: str
    """What the field is part of, such as "header"."""
    name: str
    value: int | str | None
    """None for plain bytes."""
    hex: str


class Original(Place):
    """What a kept block or a copy is to the snapshots that hold it, and where they look for it."""

    kind: str


class SectorView(Place, Held):
    sector_in_block: int
    group: int | None
    """None on a disk with no volume that can be opened."""
    kind: str
    """One of KINDS."""
    original: NotRequired[Original]
    sound: bool | None
    """Whether the block's checksum holds. None if it was not checked."""
    damage: str | None
    notes: Sequence[str]
    owners: Sequence[Owner]
    used_slices: Sequence[int] | None
    """Only for a block of inodes or slices."""
    fields: Sequence[FieldView]
