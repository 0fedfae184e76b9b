"""Records what the server does for a while: the blocks it touches, and its requests to the disk.

The totals count everything. The lists are bounded, and say whether they are complete.
"""

from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import Literal, TypeVar

from fsserver.devices.device import Costs, Device, Extent, Layered, Span
from fsserver.format.block import SECTORS_PER_BLOCK
from fsserver.format.groups import TAG_KEPT, Bitmap
from fsserver.format.log import Commit
from fsserver.format.snapshots import COPY_KEYS, SnapshotNode, parse_copy
from fsserver.storage.store import Store
from fsserver.storage.transaction import Transaction
from fsserver.structures import groups
from fsserver.views.places import KIND_OF_TYPE, fixed_kind, place
from protocol.units import SECTOR_BYTES
from protocol.views import MAX_EXPLAINED
from protocol.views.explanation import (
    BlockRun,
    BlockUse,
    CommitView,
    Control,
    DiskRequest,
    ExplanationView,
    RecallView,
    Times,
    Transfer,
)

_Total = Literal[
    "transactions", "cache_hits", "cache_misses", "sectors_read", "sectors_written", "flushes",
    "seek_distance",
]  # fmt: skip
_Event = TypeVar("_Event")
_NO_COSTS = Costs()


def _times(parts: Iterable[float]) -> Times:
    seek, rotation, transfer = map(round, parts)
    return {"seek_time_us": seek, "rotation_time_us": rotation, "transfer_time_us": transfer}


def _copies_met(txn: Transaction) -> dict[int, int]:
    """The home of each copy, by its place. The way to a copy is always through the index."""
    homes = {}
    for node in (*txn.seen.values(), *txn.changed.values()):
        if isinstance(node, SnapshotNode) and not node.height:
            for key, value in zip(node.names, node.values, strict=True):
                if key.startswith(COPY_KEYS):
                    with suppress(ValueError):
                        homes[value] = parse_copy(key, value).home
    return homes


def _kept_blocks(txn: Transaction) -> tuple[set[int], set[int]]:
    """In the groups whose bitmaps it changed: those that were kept before, and those that are."""
    found: tuple[set[int], set[int]] = set(), set()
    for number, after in txn.changed.items():
        if isinstance(after, Bitmap):
            base = number - number % txn.superblock.group_blocks
            for kept, bitmap in zip(found, (txn.before(number), after), strict=True):
                if isinstance(bitmap, Bitmap):
                    kept.update(*groups.stretches(bitmap.tagged(TAG_KEPT), base))
    return found


class Recording(Layered):
    """It puts itself between the store and its device, until `stop`."""

    def __init__(
        self, store: Store, head: int, is_wanted: Callable[[], bool], costs: Costs = _NO_COSTS
    ) -> None:
        """It stops by itself once `is_wanted` turns false. `costs` are the disk's so far."""
        super().__init__(store.disk.device)
        self.stopped = False
        self._store, self._is_wanted = store, is_wanted
        self._first_head = self._head = head
        self._costs_before = costs
        self._times = _times((0, 0, 0))
        self._totals: Counter[_Total] = Counter()
        self._blocks: dict[int, BlockUse] = {}
        self._requests: list[DiskRequest] = []
        self._commits: list[CommitView] = []
        self._complete = True
        store.disk.device = self
        store.observers.append(self._observe)

    def stop(self) -> None:
        if self.stopped:
            return
        self.stopped = True
        # A new list, since the store may be going through the old one.
        self._store.observers = [seer for seer in self._store.observers if seer != self._observe]
        disk = self._store.disk
        if disk.device is self:
            disk.device = self.inner
        outer: Device = disk.device
        while isinstance(outer, Recording):
            if outer.inner is self:
                outer.inner = self.inner
            outer = outer.inner

    async def learn_times(self) -> None:
        """Ask the disk what each transfer cost. It may have served them in another order."""
        before = self._costs_before
        after = await self.inner.costs(since=before.visited)
        if after.visited < before.visited:  # The disk server has been restarted.
            return
        self._times = _times(
            now - then for now, then in zip(after.total, before.total, strict=True)
        )
        visits: defaultdict[int, deque[tuple[int, Sequence[float]]]] = defaultdict(deque)
        for first, count, *times in after.visits:
            visits[first].append((count, times))
        for request in self._requests:
            if request["operation"] == "read" or request["operation"] == "write":
                at = request["cylinder"] * self.geometry.sectors + request["sector"]
                end, pieces = at + request["sectors"], []
                while at < end and visits[at]:  # A long transfer goes to the disk in pieces.
                    count, piece = visits[at].popleft()
                    pieces.append(piece)
                    at += count
                spent = _times(sum(piece[part] for piece in pieces) for part in range(3))
                request["seek_time_us"] = spent["seek_time_us"]
                request["rotation_time_us"] = spent["rotation_time_us"]
                request["transfer_time_us"] = spent["transfer_time_us"]

    def result(self, other_clients: int, recalls: Sequence[RecallView] = ()) -> ExplanationView:
        for request in self._requests:
            if request["operation"] == "read" or request["operation"] == "write":
                request["kinds"] = self._kinds_in(request["block"], request["sectors"])
        return {
            "transactions": self._totals["transactions"],
            "cache_hits": self._totals["cache_hits"],
            "cache_misses": self._totals["cache_misses"],
            "sectors_read": self._totals["sectors_read"],
            "sectors_written": self._totals["sectors_written"],
            "flushes": self._totals["flushes"],
            "seek_distance": self._totals["seek_distance"],
            **self._times,
            "blocks": self._block_runs(),
            "disk": self._requests,
            "commits": self._commits,
            "head_before": self._first_head,
            "head_after": self._head,
            "complete": self._complete,
            "recalls": recalls,
            "other_clients": other_clients,
        }

    async def read(self, spans: Sequence[Span]) -> list[bytes]:
        for first, count in spans:
            self._travel("read", first, count)
            self._totals["sectors_read"] += count
        return await self.inner.read(spans)

    async def write(self, extents: Sequence[Extent]) -> None:
        for first, data in extents:
            self._travel("write", first, len(data) // SECTOR_BYTES)
            self._totals["sectors_written"] += len(data) // SECTOR_BYTES
            self._note_commit(first // SECTORS_PER_BLOCK, data)
        await self.inner.write(extents)

    async def flush(self) -> None:
        self._totals["flushes"] += 1
        self._append(self._requests, Control(operation="flush"))
        await self.inner.flush()

    async def park(self) -> None:
        self._head = 0
        self._append(self._requests, Control(operation="park"))
        await self.inner.park()

    def _travel(self, operation: Literal["read", "write"], first: int, count: int) -> None:
        cylinder, sector = divmod(first, self.geometry.sectors)
        last = (first + count - 1) // self.geometry.sectors
        distance, self._head = abs(cylinder - self._head) + last - cylinder, last
        self._totals["seek_distance"] += distance
        request: Transfer = {
            "operation": operation,
            "block": first // SECTORS_PER_BLOCK,
            "cylinder": cylinder,
            "sector": sector,
            "sectors": count,
            "distance": distance,
            **_times((0, 0, 0)),
            "kinds": [],  # Known only at the end, once every transaction has been seen.
        }
        self._append(self._requests, request)

    def _note_commit(self, number: int, data: bytes) -> None:
        superblock = self._store.superblock
        if fixed_kind(superblock, number) != "log":
            return
        if commit := Commit.decode(data, 0, superblock.volume_id, number):
            found: CommitView = {
                "epoch": commit.epoch,
                "sequence": commit.sequence,
                "blocks": len(commit.blocks),
                **place(self.geometry, number),
            }
            self._append(self._commits, found)

    def _append(self, events: list[_Event], event: _Event) -> None:
        if not self._is_wanted():
            self.stop()
        elif len(events) < MAX_EXPLAINED:
            events.append(event)
        else:
            self._complete = False

    def _observe(self, txn: Transaction) -> None:
        if not self._is_wanted():
            self.stop()
            return
        hits = txn.seen.keys() - txn.missed
        self._totals["transactions"] += 1
        self._totals["cache_hits"] += len(hits)
        self._totals["cache_misses"] += len(txn.missed)
        values = txn.seen | txn.changed
        freed = set(txn.freed) if txn.changed else set()  # A failed one frees nothing.
        copies, (was_kept, now_kept) = _copies_met(txn), _kept_blocks(txn)
        for number in values.keys() | txn.missed | freed | (now_kept - was_kept):
            if number not in self._blocks and len(self._blocks) >= MAX_EXPLAINED:
                self._complete = False
                continue
            entry = self._blocks.setdefault(number, {"kind": "data", "read": None, "change": None})
            kind = KIND_OF_TYPE.get(type(values.get(number)))
            entry["kind"] = kind or KIND_OF_TYPE.get(type(txn.seen.get(number)), entry["kind"])
            if number in copies:
                entry["kind"], entry["copy_of"] = "copy", copies[number]
            elif number in was_kept and number in freed:
                entry["kind"] = "kept"
            if number in txn.missed:
                entry["read"] = "miss"
            elif number in hits and not entry["change"]:
                entry["read"] = entry["read"] or "hit"
            if number in now_kept and number not in was_kept:
                entry["change"] = "kept"
            elif number in txn.changed:
                is_new = number in txn.fresh or entry["change"] == "new"
                entry["change"] = "new" if is_new else "changed"
            elif number in freed:
                entry["change"] = "freed"

    def _block_runs(self) -> list[BlockRun]:
        """Neighbours that fared alike make one entry."""
        runs: list[BlockRun] = []
        for number, entry in sorted(self._blocks.items()):
            if self._blocks.get(number - 1) == entry:
                runs[-1]["blocks"] += 1
            else:
                runs.append({**entry, **place(self.geometry, number), "blocks": 1})
        return runs

    def _kinds_in(self, first: int, sectors: int) -> list[str]:
        """Blocks that no transaction touched are read ahead, or are going home from the log."""
        kinds = (
            self._blocks[number]["kind"]
            if number in self._blocks
            else fixed_kind(self._store.superblock, number)
            for number in range(first, first - (-sectors // SECTORS_PER_BLOCK))
        )
        return list(dict.fromkeys(filter(None, kinds)))
