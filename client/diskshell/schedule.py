"""Shows how the disk served a queue: the order, and what each read cost."""

from collections.abc import Mapping, Sequence
from typing import Any

from platterfs_shared.display.styles import Cell, Styler
from protocol.units import Geometry

TIMES = ("seek_time_us", "rotation_time_us", "transfer_time_us")


def show_queue(served: Sequence[Mapping[str, Any]], geometry: Geometry) -> str:
    """Times are left out if the disk takes none."""
    is_timed = any(read[name] for read in served for name in TIMES)

    def figures(reads: Sequence[Mapping[str, Any]]) -> list[Cell]:
        times = [sum(read[name] for read in reads) for name in TIMES]
        shown = [f"{time_us / 1000:.3f}" for time_us in (*times, sum(times))]
        return [sum(read["distance"] for read in reads), *(shown if is_timed else [])]

    rows: list[list[Cell]] = []
    for read in served:
        cylinder, sector = divmod(read["sector"], geometry.sectors)
        via = " and ".join(map(str, read["via"]))
        rows.append([f"{cylinder}:{sector}", *figures([read]), via and f"via {via}"])
    rows.append(["total", *figures(served), ""])
    times = [">seek ms", ">rotation ms", ">transfer ms", ">total ms"] if is_timed else []
    return "\n".join(Styler(colour=False).table(["read", ">cylinders", *times, ""], rows))
