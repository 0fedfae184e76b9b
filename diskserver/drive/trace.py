"""The trace: a line of JSON for each range served, in the order that the head served them."""

import asyncio
import contextlib
import logging
from pathlib import Path

from diskserver.drive.head import Cost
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
        self._lines: list[str] = []
        self._number = 0

    def record(self, request: DiskRequest, head: int, now_us: float) -> None:
        """Note a request that has just been served. It left the head at cylinder `head`."""
        if not self._lines:
            self._loop.call_later(MAX_LAG_S, self.flush)
        self._number += 1
        opening = (
            f'{{"time":{now_us / 1e6:.6f},"request":{self._number},'
            f'"client":"{request.client}","operation":"{request.operation}"'
        )
        wait = f'"wait":{(now_us - request.arrived_us) / 1e6:.6f}'
        via = f',"via":[{",".join(map(str, request.via))}]' if request.via else ""
        places = [self._place(*each) for each in request.ranges] or [(head, 0, 0)]
        costs = request.costs or [Cost()] * len(places)
        for (cylinder, sector, count), cost in zip(places, costs, strict=True):
            self._lines.append(
                f'{opening},"cylinder":{cylinder},"sector":{sector},"count":{count},'
                f'"distance":{cost.distance},{wait},"seek_time_us":{cost.seek_us:.3f},'
                f'"rotation_time_us":{cost.rotation_us:.3f},'
                f'"transfer_time_us":{cost.transfer_us:.3f}{via}}}\n'
            )
            via = ""

    def _place(self, offset: int, length: int) -> tuple[int, int, int]:
        first, last = offset // SECTOR_BYTES, (offset + length - 1) // SECTOR_BYTES
        return *divmod(first, self._sectors), last - first + 1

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
