"""Reads the trace that `platterfs-disk --trace` writes."""

import errno
import json
import math
from array import array
from dataclasses import dataclass, field
from pathlib import Path

_MAX_LINE_BYTES = 4096
_MAX_FIGURE = 1 << 53


@dataclass
class Trace:
    """One entry for each range that the head visited, and for each time that it was parked."""

    name: str
    seconds: "array[float]" = field(default_factory=lambda: array("d"))
    """Since the first of them."""
    cylinders: "array[float]" = field(default_factory=lambda: array("d"))
    operations: bytearray = field(default_factory=bytearray)
    """The first letter of read, write, park, or edge: one that SCAN went to on its way."""
    seek_distance: int = 0

    def figures(self) -> dict[str, object]:
        return {
            "trace": self.name,
            "reads": self.operations.count(b"r"),
            "writes": self.operations.count(b"w"),
            "seek_distance": self.seek_distance,
            "seconds": round(self.seconds[-1], 6),
        }


def read_trace(path: Path) -> Trace:
    """A last line that a running server has not finished is left out."""
    trace, start_s, number = Trace(str(path)), None, 0
    with path.open("rb") as file:
        while line := file.readline(_MAX_LINE_BYTES):
            number += 1
            try:
                operation, time_s, cylinder, distance, via = _parse(line)
            except (ValueError, KeyError, TypeError, OverflowError, RecursionError):
                unfinished = number > 1 and not line.endswith(b"\n") and len(line) < _MAX_LINE_BYTES
                if unfinished or not line.strip():
                    continue
                cause = (
                    f"line {number} is not from platterfs-disk --trace (for a script, add --cache)"
                )
                raise OSError(errno.EINVAL, cause, str(path)) from None
            if operation not in ("flush", "trim"):
                start_s = time_s if start_s is None else start_s
                left_s = trace.seconds[-1] if trace.seconds else 0
                for step, edge in enumerate(via, 1):  # The trace does not say just when.
                    share = step / (len(via) + 1)
                    trace.seconds.append(left_s + share * (time_s - start_s - left_s))
                    trace.cylinders.append(edge)
                    trace.operations += b"e"
                trace.seconds.append(time_s - start_s)
                trace.cylinders.append(cylinder)
                trace.operations += {"read": b"r", "park": b"p"}.get(operation, b"w")
                trace.seek_distance += distance
    if start_s is None:
        raise OSError(errno.EINVAL, "the trace holds no reads or writes", str(path))
    return trace


def _parse(line: bytes) -> tuple[str, float, int, int, list[int]]:
    entry = json.loads(line)
    figures = float(entry["time"]), int(entry["cylinder"]), int(entry["distance"])
    via = [int(edge) for edge in entry.get("via", ())]
    if not all(math.isfinite(figure) and 0 <= figure < _MAX_FIGURE for figure in (*figures, *via)):
        raise ValueError("a figure is out of range")
    return str(entry["operation"]), *figures, via
