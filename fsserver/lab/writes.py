"""Records the writes that a command makes, and works out what they would be with no journal."""

import errno
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import groupby

from fsserver.devices.memory import MemoryDisk
from fsserver.format.block import BLOCK_BYTES, HEADER, SECTORS_PER_BLOCK, Block
from fsserver.format.errors import Damaged
from fsserver.format.log import MARKER, MARKER_KIND, Commit
from fsserver.format.quotas import QuotaNode
from fsserver.format.snapshots import COPIED_KINDS
from fsserver.format.superblock import Superblock
from fsserver.service.scratch import MAX_DISK_BYTES
from fsserver.views.places import BLOCK_TYPES, fixed_kind, place
from platterfs_shared.display.styles import size
from protocol.units import SECTOR_BYTES, Geometry
from protocol.views.crash import WriteView

_TYPES: dict[str, type[Block]] = {**BLOCK_TYPES, "quota": QuotaNode}


@dataclass
class Write:
    """A commit, a run of file data, or one block of any other kind."""

    operation: int | None
    kind: str
    block: int
    data: bytes
    geometry: Geometry
    """Of the disk, once this is done."""
    logged: list["Write"] = field(default_factory=list)
    """For a commit, the writes that would put its blocks home."""
    flushed: bool = False

    @property
    def first_sector(self) -> int:
        return self.block * SECTORS_PER_BLOCK

    @property
    def blocks(self) -> range:
        return range(self.block, self.block + len(self.data) // BLOCK_BYTES)

    def view(self) -> WriteView:
        return {
            "operation": self.operation,
            "kind": self.kind,
            **place(self.geometry, self.block),
            "sectors": len(self.data) // SECTOR_BYTES,
            "holds": [write.kind for write in self.logged for _ in write.blocks],
            "flushed": self.flushed,
        }


class RecordingDisk(MemoryDisk):
    def __init__(self, geometry: tuple[int, int], blocks: Mapping[int, bytes]) -> None:
        super().__init__(geometry, blocks)
        self.writes: list[Write] = []
        self.operation: int | None = 1
        """The one that is under way."""
        self._superblock = Superblock.decode(self.blocks[0], 0)

    def write_now(self, first: int, data: bytes) -> None:
        super().write_now(first, data)
        number, superblock = first // SECTORS_PER_BLOCK, self._superblock
        is_in_log = fixed_kind(superblock, number) == "log"
        if is_in_log and (commit := Commit.decode(data, 0, superblock.volume_id, number)):
            blocks = {n: raw.ljust(BLOCK_BYTES, b"\0") for n, raw in commit.blocks.items()}
            logged = list(self._by_kind(blocks))
            self.writes.append(Write(self.operation, "log", number, data, self.geometry, logged))
            return
        if number == 0:  # A format or a growth moves things.
            self._superblock = Superblock.decode(data, 0)
        starts = enumerate(range(0, len(data), BLOCK_BYTES), number)
        self.writes += self._by_kind({n: data[at : at + BLOCK_BYTES] for n, at in starts})

    def flush_now(self) -> None:
        super().flush_now()
        if self.writes:
            self.writes[-1].flushed = True

    async def grow(self, size_bytes: int) -> None:
        if size_bytes > MAX_DISK_BYTES:
            cause = f"the crash lab takes a disk of up to {size(MAX_DISK_BYTES)}"
            raise OSError(errno.EFBIG, cause)
        sectors = self.geometry.sectors
        cylinders = -(-size_bytes // (sectors * SECTOR_BYTES))
        if cylinders > self.geometry.cylinders:
            end = self.geometry.size_bytes // BLOCK_BYTES
            self.geometry = Geometry(cylinders, sectors)
            self.writes.append(Write(self.operation, "growth", end, b"", self.geometry))

    def _by_kind(self, blocks: Mapping[int, bytes]) -> Iterator[Write]:
        def run_of(item: tuple[int, int]) -> tuple[str, int]:
            """The same for neighbouring blocks of data, and for no others."""
            index, number = item
            kind = self._kind_of(number, blocks[number])
            return kind, number - index if kind == "data" else number

        for (kind, _), run in groupby(enumerate(sorted(blocks)), run_of):
            numbers = [number for _, number in run]
            data = b"".join(blocks[number] for number in numbers)
            yield Write(self.operation, kind, numbers[0], data, self.geometry)

    def _kind_of(self, number: int, raw: bytes) -> str:
        superblock = self._superblock
        for kind, block_type in _TYPES.items():
            if raw.startswith(block_type.KIND):
                with suppress(Damaged):
                    block_type.decode(raw, superblock.volume_id, number)
                    return kind
        if fixed_kind(superblock, number):  # It lies in a fixed place, or beyond the old end.
            return "marker" if raw.startswith(MARKER_KIND) else "superblock"
        return "copy" if raw[:4] in COPIED_KINDS else "data"


def without_journal(writes: list[Write]) -> list[Write]:
    """The blocks of each commit go straight home, and so no checkpoint is left anything to do."""
    direct: list[Write] = []
    logged: set[int] = set()
    for write in writes:
        if write.kind == "log":
            direct += [*write.logged[:-1], replace(write.logged[-1], flushed=True)]
            logged.update(number for home in write.logged for number in home.blocks)
        elif write.kind == "marker" and _ends_a_checkpoint(write):
            logged.clear()
        elif write.operation is not None and not (logged and logged.issuperset(write.blocks)):
            direct.append(write)
    return direct


def _ends_a_checkpoint(marker: Write) -> bool:
    """The first marker of a new zone does not. It has epoch 0."""
    epoch, *_ = MARKER.unpack_from(marker.data, HEADER.size)
    return bool(epoch)
