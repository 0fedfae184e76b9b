"""The file-system server's requests about quotas.

A change that would take a file's owner past a limit fails with EDQUOT, whoever makes it.
"""

from typing import Annotated, NamedTuple

from protocol.fs import CATALOG, MAX_PAGE_ENTRIES
from protocol.schema import U32, U63

DEFAULT, KEEP = "default", "keep"

NAME_BYTES = 256
"""What each name of a file costs its owner. It pays for the directory entry and the inode."""


class Quota(NamedTuple):
    """What a user has, and may have."""

    uid: int | None
    """None for the default limits themselves."""
    used_bytes: int
    max_bytes: int | None
    """None if there is no limit."""
    files: int
    max_files: int | None
    max_bytes_is_default: bool
    """Whether that limit follows the default, because the user has none of their own."""
    max_files_is_default: bool


class LimitedUsage(NamedTuple):
    """What Statfs returns to a user with a limit on files: a Usage, and one more field."""

    block_bytes: int
    total_blocks: int
    free_blocks: int
    available_blocks: int
    inodes: int
    """The user's own files."""
    available_inodes: int


@CATALOG.request("get_quota")
class GetQuota(NamedTuple):
    """Returns a Quota: your own, that of "default" or, for the superuser, any user's."""

    uid: U32 | str | None = None


@CATALOG.request("list_quotas")
class ListQuotas(NamedTuple):
    """Returns the Quotas of the next users from `first` on who own a file or have a limit.

    A page with fewer than `limit` is the last. Superuser only.
    """

    first: U63 = 0
    limit: Annotated[int, range(1, MAX_PAGE_ENTRIES + 1)] = MAX_PAGE_ENTRIES


@CATALOG.request("set_quota")
class SetQuota(NamedTuple):
    """Set the limits of a user, or of "default". Superuser only.

    A limit is a number, nil for none, "default" to follow the default, or "keep" to leave it as it
    is. The first one is answered once the volume has been counted; other clients go on meanwhile.
    """

    uid: U32 | str
    max_bytes: U63 | str | None = KEEP
    max_files: U63 | str | None = KEEP
