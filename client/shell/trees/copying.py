"""Copy a tree from any source to any target: the host or the server, on either side.

A source gives Items, parents first. A directory gets its own mode and times only once it is full,
so a read-only one can be copied. Each file is one whole version of its source. The tree as a whole
is not frozen, so a directory that changed meanwhile is reported, as tar does.
"""

import errno
import os
import time
from collections.abc import AsyncGenerator, Callable
from contextlib import aclosing
from stat import S_ISDIR, S_ISGID, S_ISREG, S_ISUID
from typing import NamedTuple, Protocol

from client.failures import Failures
from client.streams import Pieces, size_of

SMALL_FILE_BYTES = 1 << 20
"""Up to this size a file travels whole, in one request."""

Chunks = AsyncGenerator[bytes, None]
Advance = Callable[[int], None]


class Item(NamedTuple):
    path: bytes
    """At the source, for messages."""
    name: bytes
    mode: int
    atime_ns: int
    mtime_ns: int
    device: int
    links: int
    identity: tuple[int, int]
    """The same for all the names of one file."""
    content: bytes | Pieces = b""
    """A file's bytes, or a symbolic link's target."""
    leaving: bool = False
    """Set on a directory's second Item, which follows its entries."""
    owner: tuple[int, int] | None = None
    """The uid and gid to give the copy, if it is not to be the copier's."""


class Target(Protocol):
    """Builds the copy. Each call acts in the directory that was last entered."""

    async def enter(self, name: bytes, item: Item) -> None: ...

    async def leave(self, item: Item) -> None: ...

    async def add(self, name: bytes, item: Item) -> bytes:
        """Make anything but a directory. Returns what `link` needs to find it again."""

    async def link(self, name: bytes, item: Item, first: bytes) -> None: ...


def mode_to_keep(mode: int, *, own: bool) -> int:
    """The copy is the copier's, so it must not run as them on another owner's say."""
    return mode if own or not S_ISREG(mode) else mode & ~(S_ISUID | S_ISGID)


def spare_name(path: bytes) -> bytes:
    """A free name beside `path`."""
    return os.path.join(os.path.dirname(path), b".platterfs-" + os.urandom(8).hex().encode())


def check_unchanged(path: bytes, first_ns: int, last_ns: int, started_ns: int) -> None:
    """Takes a directory's ctime before and after its entries were copied.

    A change even before its turn counts: a file may have moved from it to where the copy had been.
    """
    if first_ns != last_ns or started_ns < last_ns <= time.time_ns():
        cause = "changed while it was being copied, so the copy may lack a file"
        raise OSError(errno.EBUSY, cause, path)


async def counted(pieces: Pieces, advance: Advance) -> Pieces:
    async with aclosing(pieces):
        async for piece in pieces:
            yield piece
            advance(size_of(piece))


async def copy_tree(
    items: AsyncGenerator[Item, None],
    target: Target,
    top: bytes,
    failures: Failures,
    advance: Advance,
) -> None:
    """The first item becomes `top`."""
    linked: dict[tuple[int, int], bytes] = {}
    depth = skipped_depth = 0
    async with aclosing(items):
        async for item in items:
            step = 0 if not S_ISDIR(item.mode) else -1 if item.leaving else 1
            if skipped_depth:
                skipped_depth += step
                continue
            name = item.name if depth else top
            try:
                if step > 0:
                    await target.enter(name, item)
                    depth += 1
                elif step < 0:
                    depth -= 1
                    await target.leave(item)
                elif item.identity in linked:
                    await target.link(name, item, linked[item.identity])
                else:
                    made = await target.add(name, _reporting(item, advance))
                    if item.links > 1:
                        linked[item.identity] = made
            except OSError as error:
                if not depth:
                    raise
                failures.add(error)
                skipped_depth = max(step, 0)


def _reporting(item: Item, advance: Advance) -> Item:
    if isinstance(item.content, bytes):
        advance(len(item.content))
        return item
    return item._replace(content=counted(item.content, advance))
