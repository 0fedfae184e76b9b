"""The result of `map`: the disk as rows of cells, each cell a few blocks."""

from collections.abc import Sequence
from typing import NotRequired, TypedDict

from protocol.views.place import Place


class MapRow(Place):
    blocks: int
    first_group: int
    last_group: int
    cells: str
    """A letter of KINDS for each cell. Empty if the row's groups are folded away."""
    fill: str
    """A digit for each cell, from 0 for empty to 9 for full."""
    marked: Sequence[int]
    """The columns that hold blocks of the marked file."""


class MapView(TypedDict):
    cylinders: int
    sectors: int
    """In one cylinder."""
    groups: int
    group_blocks: int
    cell_blocks: int
    whole: bool
    """False if it shows only the fixed blocks and the marked file."""
    rows: Sequence[MapRow]
    totals: dict[str, int]
    """Blocks, by their key in KINDS."""
    marked_blocks: int
    shared_blocks: NotRequired[int]
    """Those of the live tree that snapshots hold too. Only on a whole map with snapshots."""
