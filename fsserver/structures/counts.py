"""The volume's running totals. Every change to one goes through this module.

Each total is kept in the table of the zone where the thing that it counts lies, and changes in the
same transaction as that thing, so the two cannot drift apart. A file is counted out before it is
changed and counted in afterwards, and the inode says whose it is. That makes these functions the
place to charge a user for space.
"""

from fsserver.format.groups import GroupTable
from fsserver.format.inode import Inode
from fsserver.storage.transaction import Transaction

IN, OUT = 1, -1


def count_inode(txn: Transaction, inode: Inode, sign: int) -> None:
    table = _table_at(txn, inode.block)
    table.inodes += sign
    if inode.is_user_file:
        table.files += sign


def count_contents(txn: Transaction, inode: Inode, sign: int) -> None:
    if inode.size and inode.is_user_file:
        table = _table_at(txn, inode.block)
        table.file_bytes = (table.file_bytes + sign * inode.size) % (1 << 64)
        if inode.map:
            table.file_blocks += sign * inode.map.data_blocks
        else:
            table.small_files += sign


def count_sliced_block(txn: Transaction, number: int, sign: int) -> None:
    _table_at(txn, number).sliced_blocks += sign


def count_slices(txn: Transaction, number: int, slices: int) -> None:
    """That many more slices of block `number` are in use, or fewer if it is negative."""
    _table_at(txn, number).used_slices += slices


def next_generation(txn: Transaction, number: int) -> int:
    """For a new inode in block `number`. An address always falls in the same zone, so that zone's
    counter tells apart the files that have had it."""
    table = _table_at(txn, number)
    table.next_generation = (table.next_generation + 1) & 0xFFFF_FFFF
    return table.next_generation


def _table_at(txn: Transaction, number: int) -> GroupTable:
    return txn.edit_table(txn.superblock.zone_of(number))
