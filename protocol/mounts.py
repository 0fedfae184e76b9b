"""What a mount needs beyond other clients: requests out of order, notices, and the delegation.

The *delegation* is a lease on the whole volume. While a mount holds it, the server runs nobody
else's requests. So all that the mount has learned stays true, and it can tell that a change will
succeed. It puts such a change in the socket and answers its own caller at once: it *sends behind*.
"""

from typing import Annotated, Final, NamedTuple

from protocol.fs import CATALOG, At, Owner, Permissions
from protocol.schema import U32, U63, Catalog

LEASE_S: Final = 1.0
"""A delegation ends this long after it was last asked for."""
RESET_WAIT_S: Final = 5.0
"""How long a rollback or a format waits for a mount to empty the kernel's caches."""
OVERTAKE: Final = 0
"""As a request's fifth element: it need not wait for those that were sent behind."""
MAY_GO_BEHIND: Final = ("write", "setattr", "unlink", "link", "name_spare", "reopen")
MAX_BEHIND: Final = 1024
"""With more than this unanswered, a mount's caller waits. Others may have to wait for all that was
sent behind, so it is only so many requests, and only of the kinds that are soon done."""
FIRST_OWN_HANDLE: Final = 1 << 62
MAX_SPARES: Final = 31
MAX_SLICED_BYTES: Final = 31 * 128
CHANGE_BYTES: Final = 64 << 10
"""What a mount counts against its room for each change or spare, beyond the data."""

NOTICES = Catalog()


def packed_bytes(size: int) -> int:
    """The `used_bytes` of a file that has only ever been appended to."""
    unit = 128 if size <= MAX_SLICED_BYTES else 4096
    return -(-size // unit) * unit


class Grant(NamedTuple):
    """The terms of a delegation."""

    term: int
    """Stays the same for as long as the delegation is only renewed."""
    changes: int
    """Stays the same for as long as nobody else may have changed the volume."""
    room_bytes: int
    """How much can be written for certain, by the free space and by the owners' quotas."""
    handles: int
    """How many more can be opened for certain."""


@CATALOG.request("mount")
class Mount(NamedTuple):
    """From now on this connection is a mount's: it gets notices, and its requests may overlap.

    Each entry of its listings ends in one more field: false if the file has no extended attributes.
    """


@CATALOG.request("delegate")
class Delegate(NamedTuple):
    """Ask for the delegation, or renew it. Returns a Grant, or nil while others are at work.

    `owners` are the users whose files the mount means to write.
    """

    owners: tuple[U32, ...] = ()


@CATALOG.request("give_back")
class GiveBack(NamedTuple):
    """End the delegation, and close the spare files."""


@CATALOG.request("reset_done")
class ResetDone(NamedTuple):
    """Answers the notice `reset`: the mount shows nothing from before it any more."""


@CATALOG.request("reopen")
class Reopen(NamedTuple):
    """Open a regular file under a handle of the mount's choosing, from 2^62 up."""

    at: At
    flags: Annotated[int, range(1, 4)]
    handle: Annotated[int, range(FIRST_OWN_HANDLE, 1 << 63)]


@CATALOG.request("make_spares")
class MakeSpares(NamedTuple):
    """Returns `number` of [handle, Stat]: unnamed files, placed for the directory `at`.

    They tell the holder of the delegation which inodes its next files will have, and end with it.
    """

    at: At
    number: Annotated[int, range(1, MAX_SPARES + 1)]
    owner: Owner = None


@CATALOG.request("name_spare")
class NameSpare(NamedTuple):
    """Turn a spare into a file that has just been created under a free name, and is open."""

    path: bytes
    at: At
    handle: U63
    mode: Permissions


@CATALOG.request("read_files")
class ReadFiles(NamedTuple):
    """The whole contents of each of these files, fetched in one sweep of the head.

    A file that cannot be read gives nil, and so does one that would take the reply past 4 MiB.
    But if the disk fails on a sector, the whole request does.
    """

    nodes: tuple[bytes, ...]


@CATALOG.request("rename_whiteout")
class RenameWhiteout(NamedTuple):
    """Rename, and leave a whiteout under the old name: the character device 0:0. Superuser only."""

    path: bytes
    at: At
    new_path: bytes
    new_at: At = None
    replace: bool = True
    owner: Owner = None


@CATALOG.request("check_past")
class CheckPast(NamedTuple):
    """Fail with EACCES if the rules of snapshots keep user `uid` from this file. Superuser only.

    A mount that acts for several users asks this, since its kernel judges only the mode. It is
    about reading the file, or with `entering` about passing through a directory.
    """

    at: At
    uid: U32
    entering: bool = False


@NOTICES.request("recall")
class Recall(NamedTuple):
    """Somebody waits for the delegation to be given back."""


@NOTICES.request("reset")
class Reset(NamedTuple):
    """The volume has been rolled back or formatted. Every node, handle and lock has ended."""
