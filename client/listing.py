"""Listings, which take one request for each 1,024 names."""

import errno
from collections.abc import AsyncGenerator
from contextlib import aclosing
from typing import Any, NamedTuple

from client.streams import TRIES, naming, pinned, to_stat
from protocol import fs
from protocol.calls import Sender


class Listed(NamedTuple):
    """A directory entry as the server sends it."""

    name: bytes
    inode: int
    kind: int
    stat: fs.Stat | None


async def list_pages(
    link: Sender, path: bytes, at: fs.At = None, *, stat: bool = False, strict: bool = True
) -> AsyncGenerator[list[Listed], None]:
    """One directory in name order, even if it is moved meanwhile.

    A name that comes or goes meanwhile may or may not be listed. If `strict`, a rename within the
    directory is EBUSY, since the file could be missed or listed twice.
    """
    entries, more, *_ = await link.send(fs.List(path, at, stat=stat))
    if not more:
        yield _page(entries)
        return
    async with pinned(link, fs.Pin(path, at)) as pin:
        pages = _pages(link, pin.handle if strict else pin.stat.node, stat)
        with naming(path):
            async with aclosing(pages):
                async for page in pages:
                    yield page


async def list_whole(link: Sender, path: bytes, *, stat: bool = False) -> list[Listed]:
    """A directory as it was at one moment. One that never holds still is read by `list_pages`."""
    entries, more, *_ = await link.send(fs.List(path, stat=stat))
    if not more:
        return _page(entries)
    for _ in range(TRIES - 1):
        async with pinned(link, fs.Pin(path)) as pin:
            try:
                with naming(path):
                    found = [one async for page in _pages(link, pin.handle, stat) for one in page]
                    now = to_stat(await link.send(fs.Lookup(b"", pin.handle)))
                if now.ctime_ns == pin.stat.ctime_ns:
                    return found
            except OSError as error:
                if error.errno != errno.EBUSY:
                    raise
    return [one async for page in list_pages(link, path, stat=stat) for one in page]


async def _pages(link: Sender, directory: fs.At, stat: bool) -> AsyncGenerator[list[Listed], None]:
    """The next page is fetched while the caller uses this one."""
    ahead = link.send(fs.List(b"", directory, stat=stat))
    try:
        more = True
        while more:
            entries, more, *_ = await ahead
            if more:
                ahead = link.send(fs.List(b"", directory, entries[-1][0], stat=stat))
            yield _page(entries)
    finally:
        ahead.cancel()


def _page(entries: list[tuple[Any, ...]]) -> list[Listed]:
    return [
        Listed(name, inode, kind, known and to_stat(known))
        for name, inode, kind, known, *_ in entries
    ]
