"""Puts a fault of some snapshots into words: which of them, and the path of the file."""

import stat
from collections.abc import Iterator
from contextlib import suppress

from fsserver.format.directory import DirectoryNode, entry_inode, entry_type
from fsserver.format.errors import Damaged
from fsserver.format.inode import InodeBlock
from fsserver.format.slices import SLICES_PER_BLOCK
from fsserver.format.snapshots import Snapshot
from fsserver.offline.snapshots.versions import Fault, Versions
from protocol.errors import printable
from protocol.fs import MAX_PATH_BYTES

_NAMED_SNAPSHOTS = 3
_SEARCHED_SNAPSHOTS = 3
"""To find a path is to walk a whole tree. Files in further snapshots are told by their inodes."""


def named(snapshots: list[Snapshot]) -> str:
    names = [printable(snapshot.name) for snapshot in snapshots]
    if len(names) > _NAMED_SNAPSHOTS:
        return f"the {len(names)} snapshots from {names[0]} to {names[-1]}"
    return f"the snapshot{'s' if names[1:] else ''} {', '.join(names)}"


def describe(
    faults: list[Fault], snapshots: list[Snapshot], versions: Versions, root: int
) -> Iterator[str]:
    paths: dict[int, dict[int, bytes]] = {}
    for fault in faults:
        position, where = fault.snapshots[-1], ""
        if fault.inode:
            if position not in paths and len(paths) < _SEARCHED_SNAPSHOTS:
                wanted = {other.inode for other in faults if other.snapshots[-1] == position}
                found = _walk(versions, position, root)
                paths[position] = {number: path for number, path in found if number in wanted}
            path = paths.get(position, {}).get(fault.inode)
            where = f"{printable(path) if path else f'inode {fault.inode}'} in "
        yield f"{where}{named([snapshots[at] for at in fault.snapshots])}: {fault.cause}"


def _walk(versions: Versions, position: int, root: int) -> Iterator[tuple[int, bytes]]:
    """Every inode that can be reached in one snapshot, with a path."""
    yield root, b"/"
    directories, seen = [(root, b"")], set()
    while directories:
        number, path = directories.pop()
        nodes = []
        with suppress(Damaged):
            home, slot = divmod(number, SLICES_PER_BLOCK)
            inode = versions.read_as(position, home, InodeBlock).slots[slot]
            nodes = [inode.start] if inode and inode.is_directory and inode.start else []
        while nodes and len(path) < MAX_PATH_BYTES:
            if (block := nodes.pop()) in seen:
                continue
            seen.add(block)
            with suppress(Damaged):
                node = versions.read_as(position, block, DirectoryNode)
                if node.height:
                    nodes += node.values
                    continue
                for name, value in zip(node.names, node.values, strict=True):
                    yield entry_inode(value), path + b"/" + name
                    if entry_type(value) == stat.S_IFDIR:
                        directories.append((entry_inode(value), path + b"/" + name))
