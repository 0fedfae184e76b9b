"""What a client asks of the embedded stack."""

from typing import NamedTuple

from protocol.units import Geometry

Experiment = tuple[tuple[str, str], ...]
"""Options for the two servers, each with its value. That of a flag is empty."""


class StackSettings(NamedTuple):
    image: str | None
    """An absolute path with no symbolic link in it. None for a throwaway image."""
    geometry: Geometry | None
    delay_us: float | None
    experiment: Experiment = ()
