"""A mount's requests that have arrived and not started. No I/O happens here.

They are read ahead of their turn for three reasons. One that may overtake can start while a request
that was sent behind waits for the disk. Small writes that follow each other can run as one. And the
calls that a silent mount has answered already can be found and finished.
"""

from collections import deque
from typing import Any, Final

from protocol.framing import FrameReader
from protocol.mounts import MAX_BEHIND, OVERTAKE

MAX_BYTES: Final = 8 << 20
MAX_REQUESTS: Final = 4096
_MAX_FOUND_REQUESTS: Final = 32768
"""When looking for what was sent behind. A close of every handle may lie before it."""
_MAX_JOINED_BYTES: Final = 256 << 10
_UNAWAITED: Final = ("close", "delegate", "make_spares")


class Queued:
    def __init__(self, message: tuple[Any, ...], size_bytes: int) -> None:
        self.message = message
        self.size_bytes = size_bytes
        order = message[4] if len(message) == 5 else None
        self.overtakes: bool = type(order) is int and order == OVERTAKE
        self.behind_ns: int = order if type(order) is int and order > 0 else 0
        """If it was sent behind, the time at which the mount answered it."""
        self.joined_ids: list[int] = []
        """The earlier writes that it has taken in."""
        self.data: list[bytes] = []
        self.data_bytes = 0
        fields = message[2]
        if self.behind_ns and message[1] == "write" and type(fields) is tuple and len(fields) == 4:
            is_placed = fields[2] is None or type(fields[2]) is int
            if is_placed and type(fields[3]) is bytes and message[0]:
                self.data, self.data_bytes = [fields[3]], len(fields[3])

    def join(self, later: "Queued") -> bool:
        """Take in a write that goes on where this one ends."""
        if not (self.data and later.data) or self.data_bytes + later.data_bytes > _MAX_JOINED_BYTES:
            return False
        mine, theirs = self.message[2], later.message[2]
        end = None if mine[2] is None else mine[2] + self.data_bytes
        if theirs[2] != end or theirs[1] != mine[1] or theirs[0] != mine[0]:
            return False
        self.joined_ids.append(self.message[0])
        self.message, self.behind_ns = (later.message[0], "write", mine), later.behind_ns
        self.data.append(later.data[0])
        self.data_bytes += later.data_bytes
        self.size_bytes += later.size_bytes
        return True

    def whole(self) -> tuple[Any, ...]:
        """The message as any other client would have sent it."""
        message = self.message
        if self.joined_ids:
            return message[0], message[1], (*message[2][:3], b"".join(self.data))
        return message[:3] if self.overtakes or self.behind_ns else message


class Backlog:
    def __init__(self) -> None:
        self.urgent: deque[Queued] = deque()
        """Sent behind by a holder that is losing the delegation."""
        self.streak = 0
        """How many requests have come since the last one that a caller is waiting for."""
        self._overtaking: deque[Queued] = deque()
        self._in_order: deque[Queued] = deque()
        self._size_bytes = 0

    def __len__(self) -> int:
        return len(self.urgent) + len(self._overtaking) + len(self._in_order)

    def fill(self, reader: FrameReader, *, all_of_it: bool = False) -> None:
        in_order = self._in_order
        most = _MAX_FOUND_REQUESTS if all_of_it else MAX_REQUESTS
        while len(self) < most and (all_of_it or self._size_bytes < MAX_BYTES):
            before = len(reader)
            message = reader.take()
            if message is None:
                return
            queued = Queued(message, before - len(reader))
            self._size_bytes += queued.size_bytes
            self.streak = self.streak + 1 if queued.behind_ns or message[1] in _UNAWAITED else 0
            if queued.overtakes:
                self._overtaking.append(queued)
            elif not (in_order and in_order[-1].join(queued)):
                in_order.append(queued)

    def hurry(self) -> None:
        """Put what was sent behind before the rest, whose callers are still waiting."""
        rest: deque[Queued] = deque()
        for queued in self._in_order:
            is_answered = queued.behind_ns and len(self.urgent) < MAX_BEHIND
            (self.urgent if is_answered else rest).append(queued)
        self._in_order = rest

    def take(self, *, in_order: bool, only_urgent: bool) -> Queued | None:
        """`in_order` says whether the turn of the next request in order has come."""
        if in_order and self.urgent:
            queued = self.urgent.popleft()
        elif self._overtaking and not only_urgent:
            queued = self._overtaking.popleft()
        elif in_order and self._in_order and not only_urgent:
            queued = self._in_order.popleft()
        else:
            return None
        self._size_bytes -= queued.size_bytes
        return queued
