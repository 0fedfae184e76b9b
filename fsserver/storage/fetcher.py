"""Brings missing blocks from the disk, and pins them until those who asked have run again.

A block is fetched once, however many wait for it. A fetch never replaces a version that was
written while it was under way.
"""

import asyncio
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from typing import Final

from fsserver.format.block import BLOCK_BYTES
from fsserver.format.superblock import Superblock
from fsserver.storage.cache import Cache, Value
from fsserver.storage.disk import Disk

REGION_BLOCKS: Final = 256
REGION_MISSES: Final = 4
"""After this many misses a region is read whole: by then they have cost as much as that will.
One is enough beside a region that has been read whole, since the work is likely moving on."""
_MAX_COUNTED_REGIONS: Final = 1024
_MAX_FETCHES_AHEAD: Final = 4
_MAX_AHEAD_BYTES: Final = 9 << 20


class Fetch:
    def __init__(self, numbers: Iterable[int]) -> None:
        self.blocks: dict[int, Value | None] = dict.fromkeys(numbers)
        """None until the block arrives, or somebody writes it."""
        self.users = 1
        """The read itself, and each transaction that waits for it."""
        self.failed = False
        self.task: asyncio.Task[OSError | None]


class Fetcher:
    def __init__(
        self,
        disk: Disk,
        superblock: Superblock,
        cache: Cache,
        find_dirty: Callable[[int], Value | None],
    ) -> None:
        self._disk = disk
        self.volume_blocks = superblock.blocks
        self._cache = cache
        self._find_dirty = find_dirty
        self.most_ahead = min(cache.capacity_bytes // 4, _MAX_AHEAD_BYTES) // BLOCK_BYTES
        """How many blocks one read-ahead may bring."""
        self._pins: dict[int, Fetch] = {}
        self._under_way: set[Fetch] = set()
        self._region_misses: Counter[int] = Counter()
        self._whole_regions: set[int] = set()

    def find(self, number: int) -> Value | None:
        fetch = self._pins.get(number)
        return fetch.blocks[number] if fetch else None

    async def fetch(self, numbers: list[int], ahead: list[int] | None, pins: set[Fetch]) -> None:
        """Wait for the blocks, and add what pins them to `pins`."""
        ahead = self._regions_due(numbers) if ahead is None else ahead
        if ahead and not any(fetch.failed for fetch in pins):
            self.read_ahead(list({*numbers, *ahead}))  # One sweep serves both.
        own = self._start(numbers)
        needed = set(filter(None, map(self._pins.get, numbers)))
        for fetch in needed - pins:
            fetch.users += 1
            pins.add(fetch)
        for fetch in needed:
            error = await asyncio.shield(fetch.task)
            if error and fetch is own:  # Another's may have failed on a block that we do not need.
                raise error

    def read_ahead(self, numbers: list[int]) -> None:
        """Start on blocks that nobody waits for yet, if the cache can keep them."""
        if len(numbers) <= self.most_ahead and len(self._under_way) < _MAX_FETCHES_AHEAD:
            self._start(numbers)

    def unpin(self, fetch: Fetch) -> None:
        fetch.users -= 1
        if not fetch.users:
            self._let_go(fetch)

    def overtake(self, blocks: Mapping[int, Value], freed: Iterable[int]) -> None:
        """Take note of newer versions, and of freed blocks."""
        if not self._pins:
            return
        for number in freed:
            if fetch := self._pins.pop(number, None):
                del fetch.blocks[number]
        for number in blocks.keys() & self._pins.keys():
            self._pins[number].blocks[number] = blocks[number]

    async def finish_reads(self) -> None:
        """Wait for the reads under way, and forget where misses have fallen."""
        await asyncio.gather(*(asyncio.shield(fetch.task) for fetch in self._under_way))
        self._forget_regions()

    def _forget_regions(self) -> None:
        self._region_misses.clear()
        self._whole_regions.clear()

    def _regions_due(self, numbers: list[int]) -> list[int]:
        """Count a miss for each region that it touches. Returns those that have had enough."""
        if len(self._region_misses) + len(self._whole_regions) > _MAX_COUNTED_REGIONS:
            self._forget_regions()
        touched = {number // REGION_BLOCKS for number in numbers if number not in self._pins}
        self._region_misses.update(touched)
        blocks: list[int] = []
        for region in sorted(touched):
            fits = len(numbers) + len(blocks) + REGION_BLOCKS <= self.most_ahead
            whole = self._whole_regions
            is_next = region not in whole and (region - 1 in whole or region + 1 in whole)
            if fits and (is_next or self._region_misses[region] >= REGION_MISSES):
                del self._region_misses[region]
                whole.add(region)
                first = region * REGION_BLOCKS
                blocks += range(first, min(first + REGION_BLOCKS, self.volume_blocks))
        return blocks

    def _start(self, numbers: list[int]) -> Fetch | None:
        cache, pins, find_dirty = self._cache, self._pins, self._find_dirty
        absent = [n for n in numbers if n not in cache and n not in pins and not find_dirty(n)]
        if not absent:
            return None
        fetch = Fetch(absent)
        pins.update(dict.fromkeys(absent, fetch))
        self._under_way.add(fetch)
        fetch.task = asyncio.create_task(self._read(fetch))
        return fetch

    async def _read(self, fetch: Fetch) -> OSError | None:
        try:
            raw = await self._disk.read(fetch.blocks)
        except OSError as error:
            fetch.failed = True
            self._let_go(fetch)
            return error
        finally:
            self._under_way.discard(fetch)
        arrived: dict[int, Value] = {
            number: raw[number] for number, value in fetch.blocks.items() if value is None
        }
        fetch.blocks.update(arrived)
        self._cache.update(arrived)
        self.unpin(fetch)
        return None

    def _let_go(self, fetch: Fetch) -> None:
        for number in fetch.blocks:
            del self._pins[number]
        fetch.blocks = {}
