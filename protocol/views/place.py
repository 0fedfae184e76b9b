"""The three keys with which every view says where something lies."""

from typing import TypedDict


class Place(TypedDict):
    """A block, and the cylinder and sector at which the thing starts."""

    block: int
    cylinder: int
    sector: int
