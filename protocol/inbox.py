"""Bytes that have arrived and wait to be parsed. A large payload is copied once, when whole."""

from collections import deque
from typing import Final

_SMALL_BYTES: Final = 4096


class Inbox:
    def __init__(self) -> None:
        self.size_bytes = 0
        self._chunks: deque[bytes] = deque()
        self._start = 0
        """How much of the first chunk has been taken."""

    def feed(self, data: bytes) -> None:
        self.size_bytes += len(data)
        if self._chunks and len(self._chunks[-1]) + len(data) <= _SMALL_BYTES:
            self._chunks[-1] += data  # A peer that drips bytes must not cost an object for each.
        else:
            self._chunks.append(data)

    def take(self, count: int) -> bytes | None:
        """Exactly `count` bytes, or None until that many have arrived."""
        if count > self.size_bytes:
            return None
        if not count:
            return b""
        self.size_bytes -= count
        chunks, start, end = self._chunks, self._start, self._start + count
        if end < len(chunks[0]):
            self._start = end
            return chunks[0][start:end]
        if end == len(chunks[0]):
            self._start = 0
            return chunks.popleft()[start:]
        pieces = []
        while end and end >= len(chunks[0]):
            end -= len(chunks[0])
            pieces.append(memoryview(chunks.popleft())[start:])
            start = 0
        if end:
            pieces.append(memoryview(chunks[0])[:end])
        self._start = end
        return b"".join(pieces)
