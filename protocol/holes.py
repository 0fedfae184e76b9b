"""Requests that make holes, fill them, copy around them, and make a file with no name."""

from typing import Annotated, NamedTuple

from protocol.fs import CATALOG, At, Owner, Permissions
from protocol.schema import U63


@CATALOG.request("punch")
class Punch(NamedTuple):
    """Turn `size` bytes from `offset` into a hole. The file keeps its size."""

    path: bytes
    at: At
    offset: U63
    size: U63


@CATALOG.request("allocate")
class Allocate(NamedTuple):
    """Fill the holes in a range with blocks of zeros. Returns how many bytes it has dealt with.

    Ask again for the rest. The file grows to cover the range. With `keep_size` it does not, and the
    part beyond its end is only checked to fit in the space that is free now.
    """

    path: bytes
    at: At
    offset: U63
    size: U63
    keep_size: bool = False


@CATALOG.request("copy_range")
class CopyRange(NamedTuple):
    """Copy up to `size` bytes from one file to another, holes as holes. Returns how many.

    Ask again for the rest. It returns 0 at the end of the source.
    """

    path: bytes
    at: At
    offset: U63
    new_path: bytes
    new_at: At
    new_offset: U63
    size: U63


@CATALOG.request("open_unnamed")
class OpenUnnamed(NamedTuple):
    """Returns [handle, Stat] of a new file with no name, made as if in the directory `path`.

    Link can give it a name. If it has none when its last handle closes, it is discarded.
    """

    path: bytes
    at: At = None
    flags: Annotated[int, range(1, 4)] = 3
    mode: Permissions = 0o600
    owner: Owner = None
