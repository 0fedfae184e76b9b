"""What memory keeps of the snapshots, so that an ordinary change need not read their index."""

import time
from bisect import bisect_right
from typing import Final

from bitarray import bitarray

from fsserver.format.errors import Damaged
from fsserver.format.snapshots import Snapshot, SnapshotRoot

_MAX_PRIVATE_BLOCKS: Final = 1 << 16
_MAX_SHARED_GROUPS: Final = 1 << 10


class Snapshots:
    def __init__(self) -> None:
        self.root_block = 0
        """0 unless the disk holds something for snapshots."""
        self.root = SnapshotRoot(blocks=0)
        """As the last transaction left it."""
        self.damage: Damaged | None = None
        """Why the list could not be read. Nothing may change then, as it could spoil a snapshot."""
        self.ids: list[int] = []
        """Oldest first."""
        self.by_id: dict[int, Snapshot] = {}
        self.by_name: dict[bytes, Snapshot] = {}
        self.newest = 0
        self.deletions = 0
        self.listed_ns = time.time_ns()
        """When the list last changed, or the server started."""
        self.is_collecting = False
        """Whether the space of deleted snapshots is being freed."""
        self.private: set[int] = set()
        """Some blocks that are known to need no copy before they change."""
        self.shared: dict[int, bitarray] = {}
        """For some cylinder groups, the blocks that the newest snapshot uses."""

    def add(self, snapshot: Snapshot) -> None:
        self.ids.append(snapshot.id)
        self.by_id[snapshot.id] = self.by_name[snapshot.name] = snapshot
        self._note_change()

    def remove(self, snapshot: Snapshot) -> None:
        self.ids.remove(snapshot.id)
        del self.by_id[snapshot.id], self.by_name[snapshot.name]
        self.deletions += 1
        self._note_change()

    def between(self, after_id: int, last_id: int) -> list[int]:
        return self.ids[bisect_right(self.ids, after_id) : bisect_right(self.ids, last_id)]

    def note_root(self, block: int, root: SnapshotRoot) -> None:
        self.root_block, self.root = block, root

    def note_private(self, numbers: list[int]) -> None:
        if len(self.private) > _MAX_PRIVATE_BLOCKS:
            self.private.clear()
        self.private.update(numbers)

    def note_shared(self, group: int, blocks: bitarray) -> None:
        if len(self.shared) > _MAX_SHARED_GROUPS:
            self.shared.clear()
        self.shared[group] = blocks

    def _note_change(self) -> None:
        self.listed_ns = max(time.time_ns(), self.listed_ns + 1)
        newest = self.ids[-1] if self.ids else 0
        if newest != self.newest:
            self.newest, self.private, self.shared = newest, set(), {}
