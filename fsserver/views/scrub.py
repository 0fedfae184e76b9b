"""Reads every block in use from the disk itself, past the cache, and checks it.

A block is judged only if it was at home when its checksum was looked up, and nobody touched it
before it had been read. Any other has just been written, and is passed over.
"""

from collections.abc import AsyncIterator

from fsserver.jobs.sweep import table_of, written_groups
from fsserver.storage.store import Store
from fsserver.views.checks import fault_in, read_each, watching
from fsserver.views.findings import Findings
from fsserver.views.held import HeldWalk, tagged_pieces
from fsserver.views.owners import OwnerSearch
from fsserver.views.pieces import Piece
from protocol.views.maintenance import ScrubReport

_FIXED_AT_ONCE = 256
_MAX_REMEMBERED = 1 << 16


class Scrubber:
    def __init__(self, store: Store) -> None:
        self.done = self.total = 0
        self.result: ScrubReport | None = None
        self._store = store
        self._owners = OwnerSearch(store)
        self._sound_slices: set[int] = set()
        """Sliced blocks that have passed, and need not be read again for their other files."""
        self._findings = Findings(store)

    async def steps(self) -> AsyncIterator[None]:
        if not self._store.committer.failure:
            await self._store.committer.checkpoint()
        fixed = self._fixed_pieces()
        self.total = len(fixed) + self._allocated_blocks()
        for at in range(0, len(fixed), _FIXED_AT_ONCE):
            await self._check(fixed[at : at + _FIXED_AT_ONCE])
            yield
        async for batch in self._owners.pieces():
            await self._check(batch)
            yield
        async for batch in tagged_pieces(self._store):
            await self._check(batch)
            yield
        # After the live tree, so that a block which becomes kept meanwhile is met in one or both.
        async for blocks in HeldWalk(self._store, self._findings).steps():
            self.done += blocks
            yield
        async for _ in self._findings.name_files():
            yield
        self.result = self._findings.report(self.done)

    def _fixed_pieces(self) -> list[Piece]:
        """The logs are empty after a checkpoint, so they hold nothing to check."""
        superblock = self._store.superblock
        pieces = [Piece("superblock", 0, 0), Piece("superblock", 0, superblock.blocks)]
        for zone in range(superblock.zones):
            pieces.append(Piece("marker", 0, superblock.marker_block(zone)))
            pieces.append(Piece("table", 0, superblock.table_block(zone)))
        for group in written_groups(self._store):
            if table_of(self._store, superblock.entry_of(group)[0]):
                pieces.append(Piece("bitmap", 0, superblock.bitmap_block(group)))
        return sorted(pieces, key=lambda piece: piece.block)

    def _allocated_blocks(self) -> int:
        superblock, count = self._store.superblock, 0
        for group in written_groups(self._store):
            zone, index = superblock.entry_of(group)
            if table := table_of(self._store, zone):
                count += len(superblock.allocatable(group)) - table.free_blocks[index]
        return count

    async def _check(self, batch: list[Piece]) -> None:
        """The batch is true at this moment."""
        store, last = self._store, self._store.superblock.blocks
        due = [
            (number, piece)
            for piece in batch
            if not (piece.kind == "slices" and piece.block in self._sound_slices)
            for number in range(piece.block, piece.block + piece.blocks)
            if piece.damage or not store.committer.find(number)
        ]
        with watching(store) as touched:
            found = await read_each(store, sorted({number for number, _ in due if number <= last}))
        self.done += len(found)
        if len(self._sound_slices) > _MAX_REMEMBERED:
            self._sound_slices.clear()
        for number, piece in due:
            if number in touched or (piece.kind == "slices" and number in self._sound_slices):
                continue
            raw = found.get(number, "something points at it, outside the volume")
            cause = raw if isinstance(raw, str) else fault_in(raw, number, piece, store.superblock)
            if cause := cause or piece.damage:
                await self._findings.add_live(piece, number, cause)
            elif piece.kind == "slices":
                self._sound_slices.add(number)
