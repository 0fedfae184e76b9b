"""Reads every block in use from the disk itself, past the cache, and checks it.

A block is judged only if it was at home when its checksum was looked up, and nobody touched it
before it had been read. Any other has just been written, and is passed over.
"""

from collections.abc import AsyncIterator

from fsserver.format.slices import SLICES_PER_BLOCK
from fsserver.jobs.sweep import cause_of, table_of, written_groups
from fsserver.storage.store import Store
from fsserver.views.checks import fault_in, watching
from fsserver.views.owners import OwnerSearch
from fsserver.views.pieces import Piece
from fsserver.views.places import place
from protocol.errors import printable
from protocol.views import MAX_FINDINGS
from protocol.views.maintenance import DamagedFile, Finding, ScrubReport

_FIXED_AT_ONCE = 256
_MAX_REMEMBERED = 1 << 16
_MAX_PATH_CHARACTERS = 4096


class Scrubber:
    def __init__(self, store: Store) -> None:
        self.done = self.total = 0
        self.result: ScrubReport | None = None
        self._store = store
        self._owners = OwnerSearch(store)
        self._sound_slices: set[int] = set()
        """Sliced blocks that have passed, and need not be read again for their other files."""
        self._structures: dict[int, Finding] = {}
        """Findings by block."""
        self._files: dict[int, DamagedFile] = {}
        """Findings by inode."""
        self._complete = True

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
        async for _ in self._blame_inode_blocks():
            yield
        paths = await self._owners.paths([n for n, file in self._files.items() if not file["path"]])
        for number, file in self._files.items():
            file["path"] = (file["path"] or paths.get(number, ""))[-_MAX_PATH_CHARACTERS:] or None
        self.result = {
            "checked_blocks": self.done,
            "structures": sorted(self._structures.values(), key=lambda found: found["block"]),
            "files": sorted(self._files.values(), key=lambda file: file["path"] or "~"),
            "complete": self._complete,
        }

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
            found = await self._read(sorted({number for number, _ in due if number <= last}))
        self.done += len(found)
        if len(self._sound_slices) > _MAX_REMEMBERED:
            self._sound_slices.clear()
        for number, piece in due:
            if number in touched or (piece.kind == "slices" and number in self._sound_slices):
                continue
            raw = found.get(number, "something points at it, outside the volume")
            cause = raw if isinstance(raw, str) else fault_in(raw, number, piece, store.superblock)
            if cause := cause or piece.damage:
                self._report(piece, number, cause)
            elif piece.kind == "slices":
                self._sound_slices.add(number)

    async def _read(self, numbers: list[int]) -> dict[int, bytes | str]:
        """Each block, or why it cannot be read. A bad sector is narrowed down by halves."""
        try:
            return dict(await self._store.disk.read(numbers)) if numbers else {}
        except OSError as error:
            if len(numbers) == 1:
                return {numbers[0]: cause_of(error)}
        half = len(numbers) // 2
        return await self._read(numbers[:half]) | await self._read(numbers[half:])

    def _report(self, piece: Piece, number: int, cause: str) -> None:
        where = place(self._store.disk.device.geometry, number)
        found: Finding = {"kind": piece.kind, **where, "cause": cause}
        if piece.inode:
            if file := self._file(piece.inode, found):
                file["damaged_blocks"] += 1
        elif len(self._structures) < MAX_FINDINGS:
            self._structures[number] = found
        else:
            self._complete = False

    def _file(self, inode: int, first_damage: Finding) -> DamagedFile | None:
        if inode not in self._files and len(self._files) >= MAX_FINDINGS:
            self._complete = False
            return None
        fresh: DamagedFile = {"path": None, "inode": inode, "damaged_blocks": 0, **first_damage}
        return self._files.setdefault(inode, fresh)

    async def _blame_inode_blocks(self) -> AsyncIterator[None]:
        """Only the directories can say which files a damaged inode block held."""
        blocks = {n: found for n, found in self._structures.items() if found["kind"] == "inodes"}
        if not blocks:
            return
        async for named in self._owners.names():
            for path, inode in named:
                found = blocks.get(inode // SLICES_PER_BLOCK)
                if found and (file := self._file(inode, found)) and not file["path"]:
                    file["path"] = printable(path)
                    file["damaged_blocks"] += 1
            yield
