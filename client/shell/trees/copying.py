"""Copy a tree from any source to any target: the host or the server, on either side.

A source gives Items, parents first. A directory gets its own mode and times only once it is full,
so a read-only one can be copied.
"""

from collections.abc import AsyncGenerator, Callable
from contextlib import aclosing
from stat import S_ISDIR, S_ISGID, S_ISREG, S_ISUID
from typing import NamedTuple, Protocol

from client.shell.trees.window import Failures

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
    content: bytes | Chunks = b""
    """A file's bytes, or a symbolic link's target."""
    leaving: bool = False
    """Set on a directory's second Item, which follows its entries."""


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


async def counted(chunks: Chunks, advance: Advance) -> Chunks:
    async with aclosing(chunks):
        async for chunk in chunks:
            yield chunk
            advance(len(chunk))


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
