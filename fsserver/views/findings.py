"""The damage that a scrub has found: whose it is, and which snapshots hold it."""

from collections import defaultdict
from collections.abc import AsyncIterator
from contextlib import suppress
from typing import NamedTuple

from fsserver.format.slices import SLICES_PER_BLOCK
from fsserver.format.snapshots import Copy
from fsserver.jobs.sweep import step
from fsserver.storage.store import Store
from fsserver.views.holders import Holders, name_holders, names_of
from fsserver.views.owners import OwnerSearch
from fsserver.views.pieces import Piece
from fsserver.views.places import fixed_kind, place
from protocol.errors import printable
from protocol.snapshots import ID_SHIFT, INODE_MASK
from protocol.views import MAX_FINDINGS
from protocol.views.maintenance import DamagedFile, Finding, ScrubReport

_MAX_PATH_CHARACTERS = 4096
_MAX_UNCLAIMED = 1 << 13
_TREE_KINDS = ("inodes", "directory", "map", "slices", "data")


class _Damage(NamedTuple):
    found: Finding
    holders: range
    """The ids of the snapshots that hold the block, which are always an unbroken row."""


class Findings:
    def __init__(self, store: Store) -> None:
        self.complete = True
        self._store = store
        self._structures: dict[int, _Damage] = {}
        """By block."""
        self._files: dict[int, DamagedFile] = {}
        """By address: the inode's number, below the id of the snapshot that it is named in."""
        self._file_holders: dict[int, set[int]] = defaultdict(set)
        self._holders: set[int] = set()
        """Of all the damage, listed or not."""
        self._unclaimed: dict[int, dict[int, _Damage]] = defaultdict(dict)
        """Damage whose file is still to be found: by the snapshot to look in, and then by home."""

    async def add_live(self, piece: Piece, number: int, cause: str) -> None:
        is_in_tree = piece.kind in _TREE_KINDS and number < self._store.superblock.blocks
        ids = await self._holders_of(number, None) if is_in_tree else []
        damage = self._note(piece.kind, number, cause, ids or [])
        if piece.inode:
            self._add_to_file(piece.inode, damage)
            return
        self._add_structure(damage)
        if piece.kind == "inodes" and number in self._structures:
            self._unclaimed[0][number] = damage

    async def add_held(self, number: int, kind: str, copy: Copy | None, cause: str) -> None:
        """Damage in a copy, or else in a kept block of that kind."""
        ids = await self._holders_of(number, copy)
        if ids == []:
            return  # Its last snapshot has just been deleted.
        damage = self._note("copy" if copy else "kept", number, cause, ids or [])
        home = copy.home if copy else number
        if original := fixed_kind(self._store.superblock, home) if copy else kind:
            damage.found["original_kind"] = original
        if not ids or original in ("table", "bitmap"):
            self._add_structure(damage)
        elif sum(map(len, self._unclaimed.values())) < _MAX_UNCLAIMED:
            self._unclaimed[ids[-1]][home] = damage
        else:
            self.complete = False

    async def name_files(self) -> AsyncIterator[None]:
        """It takes a walk through the live tree, and through each snapshot that names a file."""
        for snapshot in sorted({0, *self._unclaimed}):
            owners, unclaimed = OwnerSearch(self._store, snapshot), self._unclaimed[snapshot]
            if snapshot:
                async for _ in self._claim(owners, unclaimed):
                    yield
            async for _ in self._blame_inode_blocks(owners, unclaimed):
                yield
            unnamed = {
                address & INODE_MASK: file
                for address, file in self._files.items()
                if address >> ID_SHIFT == snapshot and not file["path"]
            }
            for number, path in (await owners.paths(unnamed)).items():
                if number in unnamed:
                    unnamed[number]["path"] = path[-_MAX_PATH_CHARACTERS:]
            yield

    def report(self, checked_blocks: int) -> ScrubReport:
        """What only snapshots held, and they have been deleted since, is left out."""
        store, structures, files = self._store, [], []
        for _, (found, holders) in sorted(self._structures.items()):
            name_holders(found, store, self._alive(holders))
            if "snapshots" in found or not holders or found["kind"] not in ("kept", "copy"):
                structures.append(found)
        for address, file in self._files.items():
            name_holders(file, store, self._file_holders[address])
            if "snapshots" in file or not address >> ID_SHIFT:
                files.append(file)
        report: ScrubReport = {
            "checked_blocks": checked_blocks,
            "structures": structures,
            "files": sorted(files, key=lambda file: file["path"] or "~"),
            "complete": self.complete,
        }
        if names := names_of(store, self._holders):
            report["snapshots"] = names
        return report

    async def _holders_of(self, number: int, copy: Copy | None) -> list[int] | None:
        """None if the index cannot say."""
        if not self._store.snapshots.newest:
            return []
        with suppress(OSError):
            return await step(
                self._store,
                lambda txn: Holders(txn).of_copy(copy) if copy else Holders(txn).of_block(number),
            )
        return None

    def _note(self, kind: str, number: int, cause: str, ids: list[int]) -> _Damage:
        self._holders.update(ids)
        where = place(self._store.disk.device.geometry, number)
        found: Finding = {
            "kind": kind,
            "block": number,
            "cylinder": where["cylinder"],
            "sector": where["sector"],
            "cause": cause,
        }
        holders = range(ids[0], ids[-1] + 1) if ids else range(0)
        return _Damage(found, holders)

    def _alive(self, holders: range) -> list[int]:
        return self._store.snapshots.between(holders.start - 1, holders.stop - 1)

    def _add_structure(self, damage: _Damage) -> None:
        if len(self._structures) < MAX_FINDINGS:
            self._structures[damage.found["block"]] = damage
        else:
            self.complete = False

    def _add_to_file(self, address: int, damage: _Damage) -> DamagedFile | None:
        if address not in self._files and len(self._files) >= MAX_FINDINGS:
            self.complete = False
            return None
        inode = address & INODE_MASK
        fresh: DamagedFile = {"path": None, "inode": inode, "damaged_blocks": 0, **damage.found}
        file = self._files.setdefault(address, fresh)
        file["damaged_blocks"] += 1
        self._file_holders[address].update(self._alive(damage.holders))
        return file

    async def _claim(
        self, owners: OwnerSearch, unclaimed: dict[int, _Damage]
    ) -> AsyncIterator[None]:
        """Give each damaged block to the files that have it in a snapshot."""
        left, has_slices = set(unclaimed), False
        async for batch in owners.pieces(near=min(unclaimed)):
            for piece in batch:
                for home in unclaimed.keys() & range(piece.block, piece.block + piece.blocks):
                    unclaimed[home].found["original_kind"] = piece.kind
                    has_slices |= piece.kind == "slices"  # Any later file may have some too.
                    left.discard(home)
                    if piece.inode:
                        address = owners.snapshot << ID_SHIFT | piece.inode
                        self._add_to_file(address, unclaimed[home])
                    else:
                        self._add_structure(unclaimed[home])
            yield
            if not left and not has_slices:
                break
        for home in left:
            self._add_structure(unclaimed[home])

    async def _blame_inode_blocks(
        self, owners: OwnerSearch, unclaimed: dict[int, _Damage]
    ) -> AsyncIterator[None]:
        """Only the directories can say which files a damaged inode block held."""
        blocks = {
            home: damage
            for home, damage in unclaimed.items()
            if damage.found.get("original_kind", damage.found["kind"]) == "inodes"
        }
        if not blocks:
            return
        async for named in owners.names():
            for path, inode in named:
                damage = blocks.get(inode // SLICES_PER_BLOCK)
                address = owners.snapshot << ID_SHIFT | inode
                if not damage or (address in self._files and self._files[address]["path"]):
                    continue
                if file := self._add_to_file(address, damage):
                    file["path"] = printable(path)[-_MAX_PATH_CHARACTERS:]
            yield
