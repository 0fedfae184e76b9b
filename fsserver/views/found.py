"""What `inspect` learns about one block, starting with what the bitmaps and the index say."""

from dataclasses import dataclass, field
from functools import partial

from fsserver.format.groups import TAG_COPY, TAG_INODES, TAG_KEPT, TAG_SLICED
from fsserver.jobs.sweep import step, tags_of
from fsserver.storage.store import Store
from fsserver.structures import groups
from fsserver.views.holders import Holders, copy_in
from fsserver.views.places import (
    BLOCK_TYPES,
    KIND_OF_TAG,
    fixed_kind,
)
from protocol.views.sector import Owner


@dataclass
class Found:
    kind: str = "unknown"
    raw: bytes = b""
    """The block, or for a commit its whole record. Empty if it cannot be read."""
    skip: int = 0
    """Bytes of `raw` that come before the block."""
    has_fields: bool = True
    checked: bool = False
    damage: str | None = None
    notes: list[str] = field(default_factory=list)
    owners: list[Owner] = field(default_factory=list)
    """Their paths are looked up last, all in one search."""
    aside: str | None = None
    """Either "kept" or "copy" if snapshots alone hold it. Then `kind` is what it is to them."""
    home: int = 0
    """The number by which its tree knows it."""
    holders: list[int] = field(default_factory=list)

    @property
    def snapshot(self) -> int:
        """The tree in which to look for its owners."""
        return self.holders[-1] if self.aside and self.holders else 0


async def allocated_kind(store: Store, number: int, found: Found) -> str:
    """As far as the bitmap tells: "unknown" is for the block's owner to settle."""
    group, index = divmod(number, store.superblock.group_blocks)
    try:
        bitmap = await step(store, partial(groups.read_bitmap, group=group))
    except OSError:
        found.notes.append("Its group's bitmap or table is damaged, and cannot say if it is free.")
        return "unknown"
    if not bitmap.used[index]:
        return "free"
    tag = bitmap.tags[index]
    if tag in (TAG_KEPT, TAG_COPY):
        found.aside = KIND_OF_TAG[tag]
    elif KIND_OF_TAG.get(tag) in BLOCK_TYPES:
        return KIND_OF_TAG[tag]
    try:
        await _find_holders(store, number, found)
        if kind := fixed_kind(store.superblock, found.home):
            return kind
        if found.snapshot:
            group, index = divmod(found.home, store.superblock.group_blocks)
            tag = (await step(store, partial(tags_of, group), found.snapshot))[index]
    except (OSError, IndexError):
        found.notes.append("Damage elsewhere hides what it is to the snapshots.")
    return "inodes" if tag & TAG_INODES else "slices" if tag & TAG_SLICED else "unknown"


async def _find_holders(store: Store, number: int, found: Found) -> None:
    if store.snapshots.damage:
        raise store.snapshots.damage.with_traceback(None)
    if found.aside != "copy":
        found.holders = await step(store, lambda txn: Holders(txn).of_block(number))
    elif copy := await copy_in(store, number):
        found.home = copy.home
        found.holders = await step(store, lambda txn: Holders(txn).of_copy(copy))
    if found.aside and not found.holders:
        found.notes.append("No snapshot needs it any more, so it is about to be freed.")
