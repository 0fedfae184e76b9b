"""Takes notes on a running server for those who watch it: the latest requests, uses and commits.

It only listens. All watchers share one, each list has a fixed length, and it removes itself when
nobody has asked for a while, so that a server which is not watched pays nothing.
"""

import asyncio
import os
from collections import deque
from collections.abc import Sequence
from itertools import islice
from typing import NamedTuple

from fsserver.devices.device import TIMES, Device, Extent, Layered, Span
from fsserver.format.block import HEADER, SECTORS_PER_BLOCK
from fsserver.format.log import COMMIT, COMMIT_ENTRY, COMMIT_KIND, MARKER, MARKER_KIND
from fsserver.storage.store import Store
from fsserver.storage.transaction import Transaction
from fsserver.views.cells import used_end
from fsserver.views.inventory import Inventory
from fsserver.views.places import fixed_kind, place
from fsserver.views.recording import Recording
from fsserver.views.requestlog import Request, RequestLog
from protocol.units import SECTOR_BYTES
from protocol.views.explanation import Times
from protocol.views.watch import CachedBlock, WatchedCommit, WatchedRequest, WatchedUse, WatchView

IDLE_S = 10.0
_MAX_TRANSACTIONS = 32
_MAX_USES = 64
"""Of one transaction's reads, and of its changes."""
_MAX_COMMITS = 12
_MAX_KINDS_IN_COMMIT = 16
_MAX_CACHED = 24


class _Uses(NamedTuple):
    serial: int
    read: list[int]
    missed: list[int]
    changed: list[int]


class Monitor(Layered):
    """It lies between the store and its device, beneath any Recording, until `stop`."""

    def __init__(self, store: Store, head: int) -> None:
        above = _recordings(store)
        super().__init__(above[-1].inner if above else store.disk.device)
        self.store = store
        self.inventory = Inventory(store)
        self._id = os.urandom(8).hex()
        self._changes = self._transactions = 0
        self._requests = RequestLog(self.inner, head)
        self._uses: deque[_Uses] = deque(maxlen=_MAX_TRANSACTIONS)
        self._commits: deque[tuple[WatchedCommit, list[int]]] = deque(maxlen=_MAX_COMMITS)
        """Each with the first few of its blocks."""
        self._timer = asyncio.get_running_loop().call_later(IDLE_S, self.stop)
        self._put_in_place(self)
        store.observers.append(self._observe)

    @staticmethod
    def of(store: Store) -> "Monitor | None":
        """The one that is running on the store's disk, which is now wanted for a while longer."""
        above = _recordings(store)
        found = above[-1].inner if above else store.disk.device
        if not isinstance(found, Monitor):
            return None
        if found.store is not store:
            found._turn_to(store)
        found._timer.cancel()
        found._timer = asyncio.get_running_loop().call_later(IDLE_S, found.stop)
        return found

    def stop(self) -> None:
        self._timer.cancel()
        self.store.observers = [seer for seer in self.store.observers if seer != self._observe]
        self._put_in_place(self.inner)

    def _turn_to(self, store: Store) -> None:
        """A format or a rollback has made a new store, and any block may be of another kind."""
        if store.superblock.volume_id != self.store.superblock.volume_id:
            self._commits.clear()
        self.store, self.inventory = store, Inventory(store)
        self._changes += 1
        store.observers.append(self._observe)

    def _put_in_place(self, device: Device) -> None:
        if above := _recordings(self.store):
            above[-1].inner = device
        else:
            self.store.disk.device = device

    # Listening

    async def read(self, spans: Sequence[Span]) -> list[bytes]:
        with self._requests.sending("read", spans):
            return await self.inner.read(spans)

    async def write(self, extents: Sequence[Extent]) -> None:
        spans = [(first, len(data) // SECTOR_BYTES) for first, data in extents]
        with self._requests.sending("write", spans):
            await self.inner.write(extents)
        for first, data in extents:
            if data[: len(COMMIT_KIND)] in (COMMIT_KIND, MARKER_KIND):
                self._note_commit(first // SECTORS_PER_BLOCK, data)

    async def flush(self) -> None:
        with self._requests.sending("flush", [(self._requests.head_sector, 0)]):
            await self.inner.flush()

    async def park(self) -> None:
        with self._requests.sending("park", [(0, 0)]):
            await self.inner.park()

    def _note_commit(self, number: int, data: bytes) -> None:
        kind, sequence, count, held = fixed_kind(self.store.superblock, number), None, 0, []
        if kind == "marker":
            epoch = MARKER.unpack_from(data, HEADER.size)[0]
            if self._commits and self._commits[-1][0]["epoch"] == epoch:
                return  # The same checkpoint's marker in another zone.
        elif kind == "log":
            _, epoch, sequence, _, count = COMMIT.unpack_from(data, HEADER.size)
            entries = data[HEADER.size + COMMIT.size :][: _MAX_KINDS_IN_COMMIT * COMMIT_ENTRY.size]
            held = [block for block, _ in islice(COMMIT_ENTRY.iter_unpack(entries), count)]
        else:
            return  # A file's data that only looks like one.
        commit: WatchedCommit = {
            "epoch": epoch,
            "sequence": sequence,
            "blocks": count,
            "kinds": [],  # Most commits of a busy server are never asked about.
            **place(self.inner.geometry, number),
        }
        self._commits.append((commit, held))

    def _observe(self, txn: Transaction) -> None:
        if not txn.snapshot:  # What a snapshot sees in a block need not be that block's own kind.
            self.inventory.learn(txn.seen)
        if txn.changed:
            self.inventory.learn(txn.changed, written=True)
            self._changes += 1
        read, missed, changed = (
            list(islice(blocks, _MAX_USES)) for blocks in (txn.seen, txn.missed, txn.changed)
        )
        self._transactions += 1
        self._uses.append(_Uses(self._transactions, read, missed, changed))

    # Answering

    async def view(self, after: int, transactions: int) -> WatchView:
        stats = await self.inner.stats()
        await self._requests.learn_times()
        store, geometry = self.store, self.inner.geometry
        committer = store.committer
        for commit, held in self._commits:
            commit["kinds"] = commit["kinds"] or list(map(self.inventory.kind_of, held))
        end = used_end(store, self.inventory)
        requests = [self._describe(each) for each in self._requests.after(after)]
        metadata, data = store.cache.most_recent(_MAX_CACHED)
        return {
            "watch_id": self._id,
            "serial": self._requests.finished,
            "unfinished": self._requests.sent - self._requests.finished,
            "transactions": self._transactions,
            "changes": self._changes,
            "cylinders": geometry.cylinders,
            "sectors": geometry.sectors,
            "group_blocks": store.superblock.group_blocks,
            "used_end": end,
            "unread_groups": len(self.inventory.unread),
            "requests": requests,
            "skipped": max(self._requests.finished - after - len(requests), 0),
            "uses": self._uses_after(transactions),
            "cached_metadata": list(map(self._cached, metadata)),
            "cached_data": list(map(self._cached, data)),
            "uncommitted_blocks": len(committer.running.blocks),
            "logged_blocks": len(committer.journal.logged),
            "epoch": committer.journal.epoch,
            "log_fills": [
                used / store.superblock.log_size(zone)
                for zone, used in enumerate(committer.journal.used_blocks)
            ],
            "latest_commits": [commit for commit, _ in self._commits],
            **_times([stats.get(name, 0) for name in TIMES]),
        }

    def _describe(self, request: Request) -> WatchedRequest:
        block, within = divmod(request.first, SECTORS_PER_BLOCK)
        blocks = range(block, block - (-(within + request.sectors) // SECTORS_PER_BLOCK))
        return {
            "serial": request.serial,
            "time_us": request.time_ns // 1000,
            "operation": request.operation,
            "sectors": request.sectors,
            "distance": request.distance,
            "kinds": self.inventory.kinds_in(blocks) if request.sectors else [],
            **place(self.inner.geometry, block, within * SECTOR_BYTES),
            **_times(request.times),
        }

    def _uses_after(self, serial: int) -> list[WatchedUse]:
        uses: dict[int, WatchedUse] = {}
        for each in (each for each in self._uses if each.serial > serial):
            uses = {block: WatchedUse(block=block, use="hit") for block in each.read} | uses
            uses |= {block: WatchedUse(block=block, use="miss") for block in each.missed}
            uses |= {block: WatchedUse(block=block, use="changed") for block in each.changed}
        return list(uses.values())

    def _cached(self, block: int) -> CachedBlock:
        dirty = self.store.committer.find(block) is not None
        return {"block": block, "kind": self.inventory.kind_of(block), "dirty": dirty}


def _recordings(store: Store) -> list[Recording]:
    """Those of any `explain` that is under way, from the top."""
    found, device = [], store.disk.device
    while isinstance(device, Recording):
        found.append(device)
        device = device.inner
    return found


def _times(parts: Sequence[float]) -> Times:
    seek, rotation, transfer = map(round, parts)
    return {"seek_time_us": seek, "rotation_time_us": rotation, "transfer_time_us": transfer}
