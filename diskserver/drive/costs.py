"""What the head's latest visits cost, kept so that a client can ask where its time went."""

from collections import deque
from itertools import islice

from diskserver.drive.head import Cost
from protocol.disk import MAX_COSTS
from protocol.units import SECTOR_BYTES


class CostLog:
    def __init__(self) -> None:
        self.total = Cost()
        """Since the start. Resetting the counters leaves it alone."""
        self._count = 0
        self._latest: deque[tuple[int, int, Cost]] = deque(maxlen=MAX_COSTS)

    def add(self, offset: int, length: int, cost: Cost) -> None:
        self.total = self.total.plus(cost)
        self._count += 1
        self._latest.append((offset, length, cost))

    def since(self, count: int) -> dict[str, object]:
        """The result of protocol.disk.Costs."""
        skipped = max(len(self._latest) - max(self._count - count, 0), 0)
        visits = [
            (offset // SECTOR_BYTES, -(-length // SECTOR_BYTES), *cost[1:])
            for offset, length, cost in islice(self._latest, skipped, None)
        ]
        return {"count": self._count, "total": self.total[1:], "visits": visits}
