"""The trace: a line of JSON for each range served, in the order that the head served them."""

import asyncio
import contextlib
import logging
from pathlib import Path
from time import monotonic_ns

from diskserver.drive.request import DiskRequest
from protocol.units import SECTOR_BYTES, Geometry

MAX_LAG_S = 0.1

_log = logging.getLogger(__name__)


class Trace:
    """A trace that cannot be written ends with a line in the log. The disk works on."""

    def __init__(self, path: Path, geometry: Geometry) -> None:
        self._file = path.open("w")
        self._sectors = geometry.sectors
        self._loop = asyncio.get_running_loop()
        self._start_ns = monotonic_ns()
        self._lines: list[str] = []
        self._number = 0

    def record(self, request: DiskRequest, head: int) -> None:
        """Note a request that has just been served. It found the head at cylinder `head`."""
        if not self._lines:
            self._loop.call_later(MAX_LAG_S, self.flush)
        self._number += 1
        now_ns = monotonic_ns()
        opening = (
            f'{{"time":{(now_ns - self._start_ns) / 1e9:.6f},"request":{self._number},'
            f'"client":"{request.client}","operation":"{request.operation}",'
        )
        closing = f',"wait":{(now_ns - request.arrived_ns) / 1e9:.6f}}}\n'
        if not request.ranges:
            cylinder = 0 if request.operation == "park" else head
            place = f'"cylinder":{cylinder},"sector":0,"count":0,"distance":0'
            self._lines.append(opening + place + closing)
        for offset, length in request.ranges:
            first, last = offset // SECTOR_BYTES, (offset + length - 1) // SECTOR_BYTES
            cylinder, sector = divmod(first, self._sectors)
            distance = 0
            if request.operation != "trim":
                distance = abs(cylinder - head) + last // self._sectors - cylinder
                head = last // self._sectors
            self._lines.append(
                f'{opening}"cylinder":{cylinder},"sector":{sector},'
                f'"count":{last - first + 1},"distance":{distance}{closing}'
            )

    def flush(self) -> None:
        lines, self._lines = self._lines, []
        if self._file.closed:
            return
        try:
            self._file.write("".join(lines))
            self._file.flush()
        except OSError as error:
            _log.error("the trace %s ends here: %s", self._file.name, error.strerror)
            with contextlib.suppress(OSError):
                self._file.close()

    def close(self) -> None:
        self.flush()
        self._file.close()
