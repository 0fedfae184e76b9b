"""Keeps what the newest snapshot uses, as the last part of every change to the file tree.

An operation edits and frees as if there were no snapshots. Then `preserve` looks at what it did:

- A block that it edited is copied aside, the first time.
- A block that it freed is kept where it is. So file data, which is never edited, is never copied.

Older snapshots need nothing more, since the newest uses every live block that they use. A block
that any snapshot knows by its number stays allocated, so a rollback always has somewhere to go.
"""

from functools import partial

from bitarray import bitarray

from fsserver.format.block import Block
from fsserver.format.errors import needs_repair
from fsserver.format.groups import TAG_COPY, TAG_KEPT, Bitmap, GroupTable
from fsserver.format.slices import SlicedBlock
from fsserver.format.snapshots import as_copy, copy_key
from fsserver.storage.transaction import Transaction
from fsserver.structures import allocator, groups, snapshot_index


def preserve(txn: Transaction) -> None:
    snapshots = txn.snapshots
    if damage := snapshots.damage:
        cause = f"{damage.strerror}, and a change could spoil the snapshots"
        raise needs_repair(cause)
    if not snapshots.newest or txn.is_bookkeeping:
        return
    private, fresh = snapshots.private, txn.fresh
    edited = [number for number in txn.changed if number not in private and number not in fresh]
    kept = [blocks for held in txn.held for blocks in shared_among(txn, held)]
    if not edited and not kept:
        return
    edited = [number for number in edited if _holds_news(txn, number)]
    to_copy = [number for number in edited if _needs_copy(txn, number)]
    txn.on_success.append(partial(snapshots.note_private, edited))
    if not to_copy and not kept:
        return

    # 1. Take back the freed blocks.
    root = snapshot_index.edit_root(txn)
    root.changed = True
    if kept:
        _keep(txn, kept)

    # 2. The reserve pays for the copies, but for those of sliced blocks.
    sliced = [number for number in to_copy if isinstance(txn.before(number), SlicedBlock)]
    unreserved = len(sliced) - txn.gained_blocks
    txn.may_use_reserve = True
    for number in to_copy:
        _set_aside(txn, number)
    if unreserved > 0:
        txn.may_use_reserve = False
        allocator.check_half_the_reserve_is_left(txn, allocator.room_for_copies(root))


def shared_among(txn: Transaction, blocks: range) -> list[range]:
    """Those of some live blocks, all of one group, that a snapshot uses."""
    if not txn.snapshots.newest:
        return []
    group, first = divmod(blocks.start, txn.superblock.group_blocks)
    return groups.stretches(_shared(txn, group)[first : first + len(blocks)], blocks.start)


def _shared(txn: Transaction, group: int) -> bitarray:
    snapshots = txn.snapshots
    blocks = snapshots.shared.get(group)
    if blocks is None:
        blocks = snapshot_index.used_by(txn, snapshots.newest, group)
        snapshots.note_shared(group, blocks)
    return blocks


def _holds_news(txn: Transaction, number: int) -> bool:
    """A snapshot needs only a table's counts. The rest follows from the bitmaps."""
    old, new = txn.before(number), txn.changed[number]
    if isinstance(old, GroupTable) and isinstance(new, GroupTable):
        return old.counts() != new.counts()
    return True


def _needs_copy(txn: Transaction, number: int) -> bool:
    is_fixed = isinstance(txn.changed[number], Bitmap | GroupTable)
    if not is_fixed and not shared_among(txn, range(number, number + 1)):
        return False
    return snapshot_index.copy_for(txn, txn.snapshots.newest, number) is None


def _keep(txn: Transaction, kept: list[range]) -> None:
    numbers = {number for blocks in kept for number in blocks}
    still_held = []
    for held in txn.held:
        still_held += groups.stretches(bitarray([n not in numbers for n in held]), held.start)
    txn.take_back(numbers, still_held)
    root = snapshot_index.edit_root(txn)
    root.blocks += len(numbers)
    for blocks in kept:
        allocator.keep(txn, blocks)
        groups.set_tags(txn, blocks, TAG_KEPT)
        for number in blocks:
            if isinstance(txn.before(number), Block):
                _keep_metadata(txn, number)


def _keep_metadata(txn: Transaction, number: int) -> None:
    """If it has been copied, nobody needs what it holds now, and the copy can have its place."""
    copies = snapshot_index.copies_of(txn, number, txn.snapshots.newest - 1)
    if len(copies) == 1:  # With more, deleted snapshots are being cleared up, and so will this be.
        snapshot_index.move_home(txn, copies[0])
    elif not copies:
        _note_safe(txn, number)


def _set_aside(txn: Transaction, number: int) -> None:
    old, place = txn.before(number), 0
    if isinstance(old, Block) and not _is_empty_bitmap(txn, number, old):
        place = allocator.allocate_reserved(txn, number, 1)[0].start
        txn.put_fresh(place, [as_copy(old.encode(txn.superblock.volume_id, number))])
        groups.set_tag(txn, place, TAG_COPY)
        snapshot_index.edit_root(txn).blocks += 1
        _note_safe(txn, number)
    snapshot_index.insert(txn, copy_key(number, txn.snapshots.newest), place)


def _is_empty_bitmap(txn: Transaction, number: int, block: Block) -> bool:
    fixed_blocks = number % txn.superblock.group_blocks + 1
    return isinstance(block, Bitmap) and block.tree_blocks().count() == fixed_blocks


def _note_safe(txn: Transaction, number: int) -> None:
    """The reserve need no longer hold a block for a copy of this one.

    It never held one for a sliced block, nor for the table of a zone that had no files.
    """
    root, old = snapshot_index.edit_root(txn), txn.before(number)
    is_unused_table = isinstance(old, GroupTable) and not any(old.counts())
    if root.exposed and not is_unused_table and not isinstance(old, SlicedBlock):
        root.exposed -= 1
