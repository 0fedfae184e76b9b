"""Whether a block's bytes are what they should be, and when it is fair to ask."""

from collections.abc import Iterator
from contextlib import contextmanager
from zlib import crc32

from fsserver.format.block import BLOCK_BYTES, unseal
from fsserver.format.errors import Damaged, NewerFormat
from fsserver.format.filemap import CHECKSUM_BYTES
from fsserver.format.log import MARKER_KIND
from fsserver.format.superblock import Superblock
from fsserver.jobs.sweep import cause_of
from fsserver.storage.store import Store
from fsserver.storage.transaction import Transaction
from fsserver.views.pieces import Piece
from fsserver.views.places import BLOCK_TYPES
from protocol.units import SECTOR_BYTES


def fault_in(raw: bytes, number: int, piece: Piece, superblock: Superblock) -> str | None:
    """What is wrong with block `number` of a piece, if anything is."""
    if piece.kind == "data":
        at = (number - piece.block) * CHECKSUM_BYTES
        expected = int.from_bytes(piece.checksums[at : at + CHECKSUM_BYTES], "little")
        return None if crc32(raw) == expected else "wrong checksum"
    try:
        if piece.kind == "superblock" and 0 < number < superblock.blocks:
            is_ours = Superblock.decode(raw, number).volume_id == superblock.volume_id
            return None if is_ours else "it is another volume's"
        if piece.kind == "superblock":
            same = Superblock.decode(raw, number) == superblock and raw == superblock.encode()
            return None if same else "it differs from the superblock in use"
        if piece.kind == "marker":
            for at in range(0, BLOCK_BYTES, SECTOR_BYTES):
                unseal(MARKER_KIND, raw[at : at + SECTOR_BYTES], superblock.volume_id, number)
        else:
            BLOCK_TYPES[piece.kind].decode(raw, superblock.volume_id, number)
    except Damaged as damage:
        return cause_of(damage)
    except NewerFormat as error:
        return error.strerror
    return None


async def read_each(store: Store, numbers: list[int]) -> dict[int, bytes | str]:
    """Each block from the disk, or why it cannot be read. A bad sector is found by halves."""
    try:
        return dict(await store.disk.read(numbers)) if numbers else {}
    except OSError as error:
        if len(numbers) == 1:
            return {numbers[0]: cause_of(error)}
    half = len(numbers) // 2
    return await read_each(store, numbers[:half]) | await read_each(store, numbers[half:])


@contextmanager
def watching(store: Store) -> Iterator[set[int]]:
    """The blocks that clients change or free meanwhile. What was known of them is out of date."""
    touched: set[int] = set()

    def note(txn: Transaction) -> None:
        touched.update(txn.changed, txn.freed)

    store.observers.append(note)
    try:
        yield touched
    finally:
        store.observers.remove(note)
