"""The file-system server's requests about snapshots.

A snapshot is read with the ordinary requests, under /.snapshots/NAME. Changing anything there fails
with EROFS, and a handle or node in a snapshot that has been deleted gives ESTALE.
"""

from typing import Final, NamedTuple

from protocol.fs import CATALOG

DIRECTORY: Final = b".snapshots"
MAX_SNAPSHOTS: Final = 4096
MAX_NAME_BYTES: Final = 128
ID_SHIFT: Final = 37
"""In a snapshot, a Stat's `inode` has the snapshot's number from this bit up."""
INODE_MASK: Final = (1 << ID_SHIFT) - 1


@CATALOG.request("take_snapshot")
class TakeSnapshot(NamedTuple):
    """Freeze the whole volume as it is now, durably. Superuser only."""

    name: bytes


@CATALOG.request("delete_snapshot")
class DeleteSnapshot(NamedTuple):
    """Delete a snapshot. Its space comes back in the background. Superuser only."""

    name: bytes


@CATALOG.request("list_snapshots")
class ListSnapshots(NamedTuple):
    """Returns [name, time_ns, unique_bytes, automatic, damaged] for each, oldest first.

    `unique_bytes` is the space that deleting that one alone would free.
    """


@CATALOG.request("rollback")
class Rollback(NamedTuple):
    """Return the whole volume to a snapshot, durably. Superuser only.

    Newer snapshots are deleted with `force`, and are otherwise a refusal (ENOTEMPTY). Logins and
    passwords stay as they are. Every handle and node, on every connection, gives ESTALE afterwards.
    """

    name: bytes
    force: bool = False
