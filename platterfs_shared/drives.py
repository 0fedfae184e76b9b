"""What a drive is like: how fast it turns and seeks, and how its sectors lie on its tracks.

A drive is one of the PRESETS, or is read from a TOML file with the same fields. docs/disk.md says
what each field means. Every failure is a ValueError that names the field.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from protocol.errors import printable
from protocol.units import MAX_DISK_BYTES, Geometry

MAX_RPM = 1_000_000
MAX_COUNT = 1 << 31
_MAX_MS = 60_000
_MAX_PIECES = 16
_MAX_FILE_BYTES = 64 << 10


class SeekPiece(NamedTuple):
    """Part of a seek curve: crossing d cylinders takes base + sqrt * √d + linear * d."""

    base_ms: float = 0
    sqrt_ms: float = 0
    linear_ms: float = 0
    up_to: float = math.inf
    """The longest seek that it is for."""


class DriveModel(NamedTuple):
    cylinders: int
    heads: int
    """One for each track of a cylinder."""
    track_sectors: int
    rpm: float
    seek: tuple[SeekPiece, ...]
    head_switch_ms: float = 0
    track_skew: int = 0
    cylinder_skew: int = 0

    @property
    def geometry(self) -> Geometry:
        return Geometry(self.cylinders, self.heads * self.track_sectors)

    def seek_us(self, distance: int, cylinders: int) -> float:
        """The time to cross `distance` cylinders of a disk that has `cylinders` in all.

        The curve is stretched to fit, so the shortest and the longest seek keep their times.
        """
        stretch = max(self.cylinders - 2, 0) / max(cylinders - 2, 1)
        d = 1 + (distance - 1) * stretch
        piece = next(piece for piece in self.seek if d <= piece.up_to)
        return 1000 * (piece.base_ms + piece.sqrt_ms * math.sqrt(d) + piece.linear_ms * d)


PRESETS = {
    # As measured by Ruemmler and Wilkes, 1994.
    "hp97560": DriveModel(
        cylinders=1962,
        heads=19,
        track_sectors=72,
        rpm=4002,
        seek=(
            SeekPiece(base_ms=3.24, sqrt_ms=0.400, up_to=383),
            SeekPiece(base_ms=8.00, linear_ms=0.008),
        ),
        head_switch_ms=1.6,
        track_skew=8,
        cylinder_skew=18,
    ),
    # The curve gives 1 ms to the next cylinder, and 8.5 ms between two that are chosen at random.
    "desktop": DriveModel(
        cylinders=16384,
        heads=2,
        track_sectors=2048,
        rpm=7200,
        seek=(SeekPiece(base_ms=0.8885, sqrt_ms=0.1115),),
        head_switch_ms=1,
        track_skew=256,
        cylinder_skew=256,
    ),
}

_LIMITS = {
    "cylinders": (1, MAX_COUNT),
    "heads": (1, MAX_COUNT),
    "track_sectors": (1, MAX_COUNT),
    "rpm": (1, MAX_RPM),
    "track_skew": (0, MAX_COUNT),
    "cylinder_skew": (0, MAX_COUNT),
    "up_to": (1, MAX_COUNT),
    **dict.fromkeys(("head_switch_ms", "base_ms", "sqrt_ms", "linear_ms"), (0, _MAX_MS)),
}


def load_drive(name: str) -> DriveModel:
    """The preset of this name, or else the drive in the file of this name."""
    if name in PRESETS:
        return PRESETS[name]
    import tomllib

    try:
        with open(name, "rb") as file:
            raw = file.read(_MAX_FILE_BYTES + 1)
    except OSError as error:
        choices = f"{', '.join(PRESETS)} or a TOML file"
        raise ValueError(f"{printable(name)}: {error.strerror}; a drive is {choices}") from None
    try:
        if len(raw) > _MAX_FILE_BYTES:
            raise ValueError("it is too large to be a drive file")
        return _drive_from(tomllib.loads(raw.decode("utf-8-sig")))
    except (tomllib.TOMLDecodeError, UnicodeDecodeError, RecursionError) as error:
        raise ValueError(f"{printable(name)}: it is not TOML: {error}") from None
    except ValueError as error:
        raise ValueError(f"{printable(name)}: {error}") from None


def _drive_from(table: dict[str, Any]) -> DriveModel:
    _check_fields(table, DriveModel._fields)
    for name in DriveModel._fields:
        if name not in table and name not in DriveModel._field_defaults:
            raise ValueError(f"the field {name} is missing")
    drive = DriveModel(**table)._replace(seek=_curve_from(table["seek"]))
    if drive.geometry.size_bytes > MAX_DISK_BYTES:
        raise ValueError("cylinders, heads and track_sectors make a disk of over 16 TiB")
    return drive


def _curve_from(tables: object) -> tuple[SeekPiece, ...]:
    tables = [tables] if isinstance(tables, dict) else tables
    if not (isinstance(tables, list) and 1 <= len(tables) <= _MAX_PIECES):
        raise ValueError(f"seek must be 1 to {_MAX_PIECES} tables, each under a line [[seek]]")
    pieces: list[SeekPiece] = []
    for number, table in enumerate(tables, 1):
        where = f" in seek table {number}"
        if not isinstance(table, dict):
            raise ValueError("seek must hold tables, each under a line [[seek]]")
        _check_fields(table, SeekPiece._fields, where)
        if ("up_to" in table) == (number == len(tables)):
            raise ValueError(f"up_to{where}: every table but the last needs it, and only those")
        pieces.append(SeekPiece(**table))
        if number > 1 and pieces[-1].up_to <= pieces[-2].up_to:
            raise ValueError(f"up_to{where} must be more than in the table before")
    return tuple(pieces)


def _check_fields(table: Mapping[str, Any], known: tuple[str, ...], where: str = "") -> None:
    for name, value in table.items():
        if name not in known:
            fields = ", ".join(known)
            raise ValueError(f"unknown field {printable(name[:40])}{where}; there are {fields}")
        if name in _LIMITS:
            low, high = _LIMITS[name]
            is_whole = not (name == "rpm" or name.endswith("_ms"))
            types = (int,) if is_whole else (int, float)
            if type(value) not in types or not low <= value <= high:
                kind = "a whole number" if is_whole else "a number"
                raise ValueError(f"{name}{where} must be {kind} from {low} to {high}")
