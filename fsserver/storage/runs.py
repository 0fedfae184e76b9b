"""Runs of a large file that have been read ahead of its reader.

The cache could not keep such a file, and cutting it into blocks and joining them again would cost
more than all else. So each run waits here whole, until it has been read once.

Data is never overwritten. A run is therefore up to date until one of its blocks is freed.
"""

import asyncio
from typing import Final

from fsserver.storage.disk import Disk
from fsserver.storage.stalls import Arriving

_MAX_READS: Final = 4


class _Ahead:
    def __init__(self, count: int) -> None:
        self.count = count
        self.data: bytes | None = None
        self.arrival: asyncio.Task[None]


class RunBuffer:
    def __init__(self, disk: Disk, capacity_blocks: int) -> None:
        self._disk = disk
        self._capacity_blocks = capacity_blocks
        self._runs: dict[int, _Ahead] = {}
        """By first block. The oldest comes first."""
        self._blocks = 0
        self._under_way: set[asyncio.Task[None]] = set()

    def __bool__(self) -> bool:
        return bool(self._runs)

    def read_ahead(self, runs: list[range]) -> None:
        """Start on runs whose blocks are all at home."""
        wanted = {run.start: _Ahead(len(run)) for run in runs if run.start not in self._runs}
        if not wanted or len(self._under_way) >= _MAX_READS:
            return
        arrival = asyncio.create_task(self._read(wanted))
        self._under_way.add(arrival)
        arrival.add_done_callback(self._under_way.discard)
        for first, ahead in wanted.items():
            ahead.arrival, self._runs[first] = arrival, ahead
            self._blocks += ahead.count
        while self._blocks > self._capacity_blocks:
            self.discard(next(iter(self._runs)))

    def find(self, first: int, count: int) -> bytes | None:
        """At least that many blocks, unchecked. It stalls if they are on their way."""
        ahead = self._runs.get(first)
        if ahead is None or ahead.count < count:
            return None
        if ahead.data is None:
            raise Arriving(ahead.arrival)
        return ahead.data

    def discard(self, first: int) -> None:
        if ahead := self._runs.pop(first, None):
            self._blocks -= ahead.count

    def note_freed(self, freed: list[range]) -> None:
        for first, ahead in list(self._runs.items()):
            if any(first < blocks.stop and blocks.start < first + ahead.count for blocks in freed):
                self.discard(first)

    async def clear(self) -> None:
        await asyncio.gather(*map(asyncio.shield, self._under_way))
        self._runs, self._blocks = {}, 0

    async def _read(self, wanted: dict[int, _Ahead]) -> None:
        """After a failure the reader asks for its own blocks, and learns which of them is bad."""
        try:
            found = await self._disk.read_runs({first: it.count for first, it in wanted.items()})
        except OSError:
            found = {}
        for first, ahead in wanted.items():
            ahead.data = found.get(first)
            if ahead.data is None and self._runs.get(first) is ahead:
                self.discard(first)
