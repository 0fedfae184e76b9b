"""The block cache: a hash table in LRU order, which holds the newest version of what it holds.

Dropping any block is always safe, since a changed block also stays with its commit until it is
home. File data has an LRU list of its own, so that a streamed file cannot push out the metadata.
"""

from collections import OrderedDict
from collections.abc import Iterable
from itertools import islice

from fsserver.format.block import BLOCK_BYTES, Block

Value = Block | bytes
"""A decoded block, or else file data or a block that nobody has decoded yet."""


class Cache:
    def __init__(self, capacity_bytes: int, *, count_blocks: bool = False) -> None:
        """With `count_blocks`, a block weighs 4 KiB, whatever memory its decoded form takes."""
        self.capacity_bytes = capacity_bytes
        self.hits = 0
        self.misses = 0
        self._count_blocks = count_blocks
        self._data: OrderedDict[int, bytes] = OrderedDict()
        self._metadata: OrderedDict[int, Block] = OrderedDict()
        self._metadata_bytes = 0

    def __contains__(self, number: int) -> bool:
        return number in self._metadata or number in self._data

    def __len__(self) -> int:
        return len(self._metadata) + len(self._data)

    def could_keep(self, file_bytes: int) -> bool:
        """A larger file would only push out others, and be gone before it was read again."""
        return file_bytes <= self.capacity_bytes // 2

    def get(self, number: int) -> Value | None:
        block = self._metadata.get(number)
        if block is not None:
            self._metadata.move_to_end(number)
            return block
        data = self._data.get(number)
        if data is not None:
            self._data.move_to_end(number)
        return data

    def peek(self, number: int) -> Value | None:
        """Like `get`, but it does not count as a use, so the order stays as it is."""
        return self._metadata.get(number) or self._data.get(number)

    def most_recent(self, limit: int) -> tuple[list[int], list[int]]:
        """The front of both lists, metadata and data, newest first."""
        return (
            list(islice(reversed(self._metadata), limit)),
            list(islice(reversed(self._data), limit)),
        )

    def get_data(self, numbers: list[int]) -> list[bytes] | None:
        """All of these blocks of data, or None. It does for many what `get` does for one."""
        try:
            blocks = list(map(self._data.__getitem__, numbers))
        except KeyError:
            return None
        for number in numbers:
            self._data.move_to_end(number)
        return blocks

    def update(self, blocks: dict[int, Value]) -> None:
        for number, value in blocks.items():
            self.put(number, value)
        self.evict()

    def put(self, number: int, value: Value) -> None:
        """The cache may be over its size until `evict`."""
        self.discard(number)
        if isinstance(value, bytes):
            self._data[number] = value
        else:
            self._metadata[number] = value
            self._metadata_bytes += self._weight(value)

    def discard(self, number: int) -> None:
        if number in self._metadata:
            self._metadata_bytes -= self._weight(self._metadata.pop(number))
        elif number in self._data:
            del self._data[number]

    def discard_data(self, numbers: Iterable[int]) -> None:
        for number in self._data.keys() & numbers:
            del self._data[number]

    def clear(self) -> None:
        self._data.clear()
        self._metadata.clear()
        self._metadata_bytes = 0

    def _weight(self, block: Block) -> int:
        return BLOCK_BYTES if self._count_blocks else block.memory_bytes()

    def evict(self) -> None:
        """Data gives way first, down to a quarter of the cache."""
        data, capacity = self._data, self.capacity_bytes
        if self._metadata_bytes + len(data) * BLOCK_BYTES <= capacity:
            return
        data_room = max(capacity - self._metadata_bytes, capacity // 4) // BLOCK_BYTES
        for _ in range(len(data) - data_room):
            data.popitem(last=False)
        while self._metadata_bytes + len(data) * BLOCK_BYTES > capacity:
            self._metadata_bytes -= self._weight(self._metadata.popitem(last=False)[1])
