"""What one sector is, whose it is, and whether its block's checksum holds.

Its place, the bitmap and the inodes say what it is. Its own bytes are believed only when none of
those can be read, since any file may hold bytes that look like metadata.
"""

from contextlib import suppress

from fsserver.format.block import BLOCK_BYTES, HEADER, SECTORS_PER_BLOCK
from fsserver.format.errors import Damaged, NewerFormat
from fsserver.format.groups import GROUP_HAS_BITMAP
from fsserver.format.guard import GUARD_KIND, Guard
from fsserver.format.log import COMMIT, COMMIT_KIND, MARKER_KIND, Commit
from fsserver.format.slices import (
    SLICE_BYTES,
    SLICE_HEADER,
    SLICES_PER_BLOCK,
    slice_mask,
    slices_for,
)
from fsserver.format.snapshots import COPIED_KINDS, decode_copy
from fsserver.format.superblock import Superblock
from fsserver.jobs.sweep import cause_of, table_of
from fsserver.storage.disk import Disk
from fsserver.storage.store import Store
from fsserver.views.checks import fault_in, watching
from fsserver.views.fields import annotate
from fsserver.views.found import Found, allocated_kind
from fsserver.views.holders import name_holders
from fsserver.views.owners import OwnerSearch
from fsserver.views.pieces import Piece
from fsserver.views.places import (
    BLOCK_TYPES,
    KIND_OF_TYPE,
    fixed_kind,
    place,
    sector_number,
)
from platterfs_shared.display.styles import count
from platterfs_shared.image import LABEL_MAGIC
from protocol.units import SECTOR_BYTES
from protocol.views import KINDS
from protocol.views.sector import Owner, SectorView

_ATTEMPTS = 4
_BY_MAGIC = {block_type.KIND: kind for kind, block_type in BLOCK_TYPES.items()}
_BY_MAGIC |= {MARKER_KIND: "marker", COMMIT_KIND: "log", GUARD_KIND: "guard"}
_BY_MAGIC[LABEL_MAGIC[: len(COMMIT_KIND)]] = "superblock"


async def inspect_sector(disk: Disk, store: Store | None, cylinder: int, sector: int) -> SectorView:
    """`store` is None for a disk with no volume that can be opened."""
    number, index = divmod(sector_number(disk.device.geometry, cylinder, sector), SECTORS_PER_BLOCK)
    if store is None:
        found = await _without_volume(disk, number)
    else:
        for _ in range(_ATTEMPTS):
            with watching(store) as touched:
                found = await _examine(store, number)
            if not (found.damage and number in touched):
                break
        else:
            found.checked, found.damage = False, None
            found.notes.append("Clients keep changing this block, so it could not be checked.")
        search = OwnerSearch(store, found.snapshot)
        paths = await search.paths([owner["inode"] for owner in found.owners])
        for owner in found.owners:
            owner["path"] = paths.get(owner["inode"])
    start = found.skip + index * SECTOR_BYTES
    shape = found.kind if found.has_fields else "free"
    view: SectorView = {
        "cylinder": cylinder,
        "sector": sector,
        "block": number,
        "sector_in_block": index,
        "group": number // store.superblock.group_blocks if store else None,
        "kind": found.aside or found.kind,
        "sound": False if found.damage else found.checked or None,
        "damage": found.damage,
        "notes": found.notes,
        "owners": found.owners,
        "used_slices": _used_slices(found),
        "fields": annotate(shape, found.raw, found.home, start) if found.raw else [],
    }
    if store:
        name_holders(view, store, found.holders)
    if found.aside and found.kind != "unknown":
        view["original"] = {"kind": found.kind, **place(disk.device.geometry, found.home)}
    return view


async def _read(disk: Disk, number: int, found: Found) -> None:
    first = number * SECTORS_PER_BLOCK
    sectors = min(SECTORS_PER_BLOCK, disk.device.geometry.total_sectors - first)
    disk.head = number
    try:
        found.raw = (await disk.device.read([(first, sectors)]))[0].ljust(BLOCK_BYTES, b"\0")
    except OSError as error:
        found.damage = cause_of(error)


async def _without_volume(disk: Disk, number: int) -> Found:
    found = Found(
        notes=["With no volume to ask, only the block's own first bytes say what it is."],
        home=number,
    )
    await _read(disk, number, found)
    found.kind = _BY_MAGIC.get(found.raw[: len(COMMIT_KIND)], "unknown")
    if found.raw[: len(COMMIT_KIND)] in COPIED_KINDS:
        found.kind = "copy"
    if found.kind == "superblock":
        found.checked = True
        try:
            with suppress(NewerFormat):  # It is raised only once the checksum has held.
                Superblock.decode(found.raw, number)
        except Damaged as damage:
            found.damage = cause_of(damage)
    return found


async def _examine(store: Store, number: int) -> Found:
    superblock, found = store.superblock, Found(home=number)
    kind = fixed_kind(superblock, number) or await allocated_kind(store, number, found)
    if newest := store.committer.find(number):
        volume_id = superblock.volume_id
        found.raw = newest if isinstance(newest, bytes) else newest.encode(volume_id, number)
        found.notes.append(
            "This is the block's newest version. It goes through the log, and reaches this sector"
            " at the next checkpoint."
        )
    else:
        await _read(store.disk, number, found)
    found.kind = kind
    is_owned = kind in ("unknown", "slices") and (found.snapshot or not found.aside)
    pieces = await _owners(store, found.home, found) if is_owned else []
    if pieces:
        found.kind = pieces[0].kind
    if found.kind == "inodes":
        slots = _used_slices(found) or []
        found.owners = [
            _in_slices(found.home * SLICES_PER_BLOCK + n, n, SLICE_BYTES) for n in slots
        ]
    if not found.raw:
        return found
    if found.kind == "log":
        await _find_commit(store, number, found)
    elif found.aside == "copy" and found.home != number:
        found.checked = True
        try:
            copied = decode_copy(found.raw, superblock.volume_id, found.home, number)
            found.kind = KIND_OF_TYPE[type(copied)]
        except Damaged as damage:
            found.damage = cause_of(damage)
    elif note := _why_unchecked(store, number, found):
        found.has_fields = False
        found.notes.append(note)
    else:
        piece = pieces[0] if pieces else Piece(found.kind, 0, number)
        found.checked = True
        if found.kind != "guard":
            found.damage = fault_in(found.raw, number, piece, superblock) or piece.damage
    return found


async def _owners(store: Store, number: int, found: Found) -> list[Piece]:
    """The search starts nearby, and ends once all of the block is accounted for."""
    pieces: list[Piece] = []
    wanted = _used_mask(found.raw) & ~1 if found.raw else -1
    async for batch in OwnerSearch(store, found.snapshot).pieces(near=number):
        for piece in batch:
            if not piece.holds(number):
                continue
            pieces.append(piece)
            if piece.kind != "slices":
                found.owners += [_in_block(piece, number)] if piece.inode else []
                return pieces[-1:]
            first = piece.within // SLICE_BYTES
            found.owners.append(_in_slices(piece.inode, first, piece.length))
            wanted ^= slice_mask(first, slices_for(piece.length))
        if pieces and not wanted:
            break
    found.owners.sort(key=lambda owner: owner["first_slice"])
    return pieces


def _in_block(piece: Piece, number: int) -> Owner:
    if piece.kind == "directory":
        return {"inode": piece.inode, "path": None}
    skipped = (number - piece.block) * BLOCK_BYTES
    length = min(piece.length - skipped, BLOCK_BYTES) if piece.kind == "data" else piece.length
    return {"inode": piece.inode, "offset": piece.offset + skipped, "length": length, "path": None}


def _in_slices(inode: int, first: int, length: int) -> Owner:
    return {
        "inode": inode,
        "first_slice": first,
        "slices": slices_for(length),
        "length": length,
        "path": None,
    }


def _used_mask(raw: bytes) -> int:
    used: int = SLICE_HEADER.unpack_from(raw, HEADER.size)[0]
    return used


def _used_slices(found: Found) -> list[int] | None:
    if found.kind not in ("inodes", "slices") or not found.raw:
        return None
    return [index for index in range(1, SLICES_PER_BLOCK) if _used_mask(found.raw) >> index & 1]


def _why_unchecked(store: Store, number: int, found: Found) -> str | None:
    """None for a block that must have a checksum."""
    superblock = store.superblock
    looks_like = _BY_MAGIC.get(found.raw[: len(COMMIT_KIND)])
    resemblance = f" It starts like this kind: {KINDS[looks_like].title}." if looks_like else ""
    if number > superblock.blocks:
        return "It lies beyond the volume's last block."
    if found.kind == "free":
        stale = any(found.raw)
        return f"Its bytes are left from an earlier use.{resemblance}" if stale else "It is blank."
    if found.kind == "unknown":
        return f"No inode that can be read points at it.{resemblance}"
    if found.kind == "superblock" and 0 < number < superblock.blocks:
        found.notes.append("This backup is as the superblock was when its zone was added.")
    if found.kind == "guard" and not Guard.decode(found.raw):
        return "No server has claimed it: it is needed only on a disk that admits two writers."
    if found.kind == "bitmap":
        zone, index = superblock.entry_of(number // superblock.group_blocks)
        table = table_of(store, zone)
        if not (table.flags[index] & GROUP_HAS_BITMAP if table else looks_like):
            return "Its group has never been used, so it has not been written yet."
    return None


async def _find_commit(store: Store, number: int, found: Found) -> None:
    """A record may span blocks, so the nearest header at or before this one decides."""
    superblock = store.superblock
    zone = superblock.zone_of(number)
    first = superblock.log_start(zone)
    log, start = found.raw, number
    with suppress(OSError):  # A bad sector elsewhere in the log must not hide this one.
        log, start = await store.disk.read_span(first, superblock.log_size(zone)), first
    for head in range(number, start - 1, -1):
        at = (head - start) * BLOCK_BYTES
        names = (field.name for field in COMMIT.fields)
        header = dict(zip(names, COMMIT.unpack_from(log, at + HEADER.size), strict=True))
        if header["volume_id"] != superblock.volume_id:
            continue
        if head + header["log_blocks"] <= number:
            break
        found.raw = log[at : at + header["log_blocks"] * BLOCK_BYTES]
        found.skip, found.checked = (number - head) * BLOCK_BYTES, True
        commit = Commit.decode(log, at, superblock.volume_id, head)
        if commit is None:
            found.damage = "wrong checksum"
            found.notes.append("A commit that was cut short looks like this too, and does no harm.")
        else:
            live = commit.epoch == store.committer.journal.epoch
            fate = "Recovery would replay it." if live else "A checkpoint has since retired it."
            found.notes.append(
                f"Commit {commit.sequence} of epoch {commit.epoch} starts in block {head},"
                f" and holds new contents for {count(len(commit.blocks), 'block')}. {fate}"
            )
        return
    found.has_fields = False
    found.notes.append("This part of the log holds no commit.")
