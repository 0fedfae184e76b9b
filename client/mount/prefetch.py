"""Attributes asked for before the kernel wants them: of a changed directory, and of siblings.

Each answer is used once, only while it is young, and never after this mount could have changed it.
Its age is taken off the time for which the kernel may keep it.
"""

import asyncio
import contextlib
import stat
import time
from typing import Any, NamedTuple

from client.mount.inodes import CACHE_S, Inode
from client.streams import to_stat
from protocol import fs
from protocol.link import Link
from protocol.schema import Request

_MAX_AGE_S = CACHE_S / 2
_ENTRIES_PER_LOOKUP = 2
"""Each lookup pays for this many entries, which bounds the waste when they come in no order."""
_MIN_PAGE_ENTRIES = 16
_MAX_PAGE_ENTRIES = 256


class Aged(NamedTuple):
    stat: fs.Stat
    cache_s: float


class _Asked(NamedTuple):
    directory: Inode
    at_s: float
    reply: asyncio.Future[Any]


class Prefetcher:
    def __init__(self, link: Link) -> None:
        self._link = link
        self._changed: _Asked | None = None
        self._page: _Asked | None = None
        self._siblings: dict[bytes, Any] | None = None
        """The page by name, once it has been needed."""
        self._unlinked: set[bytes] = set()
        self._visited: Inode | None = None
        self._credit_entries = 0

    def change(self, request: Request, directory: Inode | None = None) -> asyncio.Future[Any]:
        """Send a change. The kernel will want the attributes of `directory` straight after."""
        if (
            isinstance(request, fs.Unlink)
            and self._page
            and len(self._unlinked) < _MAX_PAGE_ENTRIES
        ):
            self._unlinked.add(request.path)
        else:
            self._page = None
        reply = self._link.send(request)
        if not isinstance(request, fs.Write):
            self._changed = self._ask(directory, directory.lookup()) if directory else None
        return reply

    async def getattr(self, inode: Inode) -> Aged:
        asked = self._changed
        if asked and asked.directory is inode:
            self._changed = None
            if (age_s := time.monotonic() - asked.at_s) < _MAX_AGE_S:
                return Aged(to_stat(await asked.reply), CACHE_S - age_s)
        return Aged(to_stat(await self._link.send(inode.lookup())), CACHE_S)

    async def lookup(self, directory: Inode, name: bytes, *, afresh: bool) -> Aged:
        if afresh:
            self._page = None
        page = self._page
        if page and page.directory is directory and (found := await self._take(page, name)):
            self._credit_entries += _ENTRIES_PER_LOOKUP
            return found
        known = to_stat(await self._link.send(fs.Lookup(name, directory.stat.node, False)))
        if not stat.S_ISDIR(known.mode):
            self._note_miss(directory, name)
        return Aged(known, CACHE_S)

    async def _take(self, page: _Asked, name: bytes) -> Aged | None:
        with contextlib.suppress(OSError):
            entries = (await page.reply)[0]
            age_s = time.monotonic() - page.at_s
            if page is self._page and age_s < _MAX_AGE_S and name not in self._unlinked:
                if self._siblings is None:
                    self._siblings = {entry[0]: entry[3] for entry in entries}
                fields = self._siblings.pop(name, None)
                known = fields and to_stat(fields)
                # A directory, or a file with other names, can change without being named.
                if known and known.links == 1 and not stat.S_ISDIR(known.mode):
                    return Aged(known, CACHE_S - age_s)
        return None

    def _note_miss(self, directory: Inode, name: bytes) -> None:
        if directory is not self._visited:
            self._visited, self._credit_entries = directory, 0
        self._credit_entries += _ENTRIES_PER_LOOKUP
        if self._credit_entries >= _MIN_PAGE_ENTRIES:
            limit, self._credit_entries = min(self._credit_entries, _MAX_PAGE_ENTRIES), 0
            self._page = self._ask(directory, fs.List(b"", directory.stat.node, name, limit, True))
            self._siblings, self._unlinked = None, set()

    def _ask(self, directory: Inode, request: Request) -> _Asked:
        reply = self._link.send(request)
        reply.add_done_callback(asyncio.Future.exception)  # It may never be awaited.
        return _Asked(directory, time.monotonic(), reply)
