"""Faults on request: bad sectors, flipped bits and power cuts. Only --faults makes one of these.

For each sector written since the last flush it keeps what a power cut would bring back.
"""

import errno
import random
from collections.abc import Iterator
from itertools import islice

from diskserver.drive.platter import Platter
from diskserver.drive.request import CHANGES, DiskRequest
from protocol.units import SECTOR_BYTES

MAX_UNFLUSHED_SECTORS = 1 << 17
"""The drive's write cache, 64 MiB. Sectors written while it is full go straight to the platter."""
MAX_BAD_SECTORS = 4096


class Faults:
    def __init__(self, platter: Platter) -> None:
        self._platter = platter
        self._bad: set[int] = set()
        self._flushed: dict[int, bytes] = {}

    def mark(self, sector: int, bad: bool) -> None:
        if not bad:
            self._bad.discard(sector)
        elif len(self._bad) < MAX_BAD_SECTORS:
            self._bad.add(sector)
        else:
            raise OSError(errno.E2BIG, f"at most {MAX_BAD_SECTORS} sectors can be bad at once")

    def flip(self, sector: int, bit: int) -> None:
        offset = sector * SECTOR_BYTES + bit // 8
        self._platter.write(offset, bytes([self._platter.read(offset, 1)[0] ^ 1 << bit % 8]))

    def admit(self, request: DiskRequest) -> None:
        """Fail a request that touches a bad sector, or save what it is about to overwrite."""
        if request.operation == "flush":
            self._flushed.clear()
        for sectors in _sectors(request):
            if hit := [sector for sector in self._bad if sector in sectors]:
                cylinder, sector = divmod(min(hit), self._platter.image.geometry.sectors)
                raise OSError(errno.EIO, f"sector ({cylinder}, {sector}) is bad")
        if request.operation in CHANGES:
            for sectors in _sectors(request):
                for sector in islice(sectors, MAX_UNFLUSHED_SECTORS - len(self._flushed)):
                    if sector not in self._flushed:
                        offset = sector * SECTOR_BYTES
                        self._flushed[sector] = self._platter.read(offset, SECTOR_BYTES)

    def cut_power(self, seed: int) -> tuple[int, int]:
        """Undo each unflushed sector with even odds. Returns how many were lost, of how many."""
        coin = random.Random(seed)
        unflushed, self._flushed = self._flushed, {}
        lost = [sector for sector in sorted(unflushed) if coin.random() < 0.5]
        for sector in lost:
            self._platter.write(sector * SECTOR_BYTES, unflushed[sector])
        return len(lost), len(unflushed)


def _sectors(request: DiskRequest) -> Iterator[range]:
    for offset, length in request.ranges:
        yield range(offset // SECTOR_BYTES, (offset + length - 1) // SECTOR_BYTES + 1)
