"""Open directories. A position stands for a name, so entries that come and go disturb no others.

A name that the mount adds while a directory is being read is left out, as POSIX allows. A program
that renames each entry as it meets it then meets each once.
"""

import errno
import stat
from bisect import bisect_right
from typing import Final

from client.mount import kernel
from client.mount.inodes import NEVER, Inode, number_without_generation
from client.mount.kernel import Call
from client.mount.lookups import Entry, Lookups
from client.mount.paths import Paths
from client.mount.remote import Remote
from client.mount.shown import CACHE_NS, Shown
from protocol import fs

_DOTS: Final = (b".", b"..")
_KEPT_PAGES: Final = 16
_RECORD_BYTES: Final = 152
"""An entry's attributes and fixed fields. Its name follows, padded to a multiple of 8."""


class Page:
    def __init__(self, after: bytes, asked_at: int, asked_s: float) -> None:
        self.after, self.asked_at, self.asked_s = after, asked_at, asked_s
        self.entries: list[Entry] = []
        self.names: list[bytes] = []
        self.has_more = False

    def holds_what_follows(self, name: bytes) -> bool:
        return self.after <= name and (not self.has_more or name < self.names[-1])


class Listing:
    def __init__(self, begun_at: int) -> None:
        self.after: list[bytes] = [b""] * (len(_DOTS) + 1)
        """For each position that the kernel may come back with, the name before it."""
        self.positions: dict[bytes, int] = {}
        self.begun_at = begun_at
        self.pages: list[Page] = []
        """The last few since the rewind, for a reader that seeks."""

    def position_after(self, name: bytes) -> int:
        position = self.positions.get(name)
        if position is None:
            position = self.positions[name] = len(self.after)
            self.after.append(name)
        return position


class Listings:
    def __init__(self, remote: Remote, paths: Paths, shown: Shown, lookups: Lookups) -> None:
        self._remote, self._paths, self._shown, self._lookups = remote, paths, shown, lookups
        self._open: dict[int, Listing] = {}
        self._last_handle = 0

    async def opendir(self, call: Call, directory: Inode) -> bytes:
        """A listing needs no handle on the server."""
        await self._paths.check_as_judged(call.pid, directory)
        self._last_handle += 1
        self._open[self._last_handle] = Listing(self._remote.inodes.clock)
        directory.opens += 1
        return kernel.OPEN_OUT.pack(self._last_handle, 0)

    async def releasedir(self, call: Call, directory: Inode) -> bytes:
        del self._open[call.fields[0]]
        directory.opens -= 1
        return b""

    async def fsyncdir(self, call: Call, directory: Inode) -> bytes:
        await self._remote.sync()
        if directory.failures > directory.failures_reported:
            directory.failures_reported = directory.failures
            raise OSError(directory.failure, "an earlier change to the directory was lost")
        return b""

    async def readdir(self, call: Call, directory: Inode) -> bytes:
        listing, position, room = self._open[call.fields[0]], call.fields[1], call.fields[2]
        if not position:
            listing.pages, listing.begun_at = [], self._remote.inodes.clock
        records = []
        for index in range(position, len(_DOTS)):
            number = ((directory.parent or directory) if index else directory).number
            records.append(_record(kernel.NO_ENTRY, number, index + 1, _DOTS[index], stat.S_IFDIR))
            room -= len(records[-1])
        # A position that this listing has not given out is found by counting up to it.
        to_skip = max(position - len(listing.after) + 1, 0)
        after = listing.after[position - to_skip]
        had = len(records)
        while len(records) == had:
            page = await self._page(listing, directory, after)
            for index in range(bisect_right(page.names, after), len(page.entries)):
                entry = page.entries[index]
                after = entry.name
                if self._is_left_out(listing, page, directory, entry):
                    continue
                if to_skip:
                    to_skip -= 1
                    listing.position_after(after)
                    continue
                room -= _RECORD_BYTES + (len(after) + 7 & ~7)
                if room < 0:
                    return b"".join(records)
                records.append(self._describe(listing, page, directory, entry))
            if not page.has_more:
                break
        return b"".join(records)

    async def _page(self, listing: Listing, directory: Inode, after: bytes) -> Page:
        for page in listing.pages:
            if page.holds_what_follows(after):
                return page
        page = Page(after, self._remote.inodes.clock, self._remote.loop.now_s)
        try:
            page.entries, page.has_more = await self._lookups.read_page(
                directory, after, fs.MAX_PAGE_ENTRIES
            )
        except OSError as error:
            if error.errno != errno.ESTALE or directory.stat.links:
                raise
        page.names = [entry.name for entry in page.entries]
        listing.pages = [page, *listing.pages[: _KEPT_PAGES - 1]]
        return page

    def _is_left_out(self, listing: Listing, page: Page, directory: Inode, entry: Entry) -> bool:
        inode = entry.inode
        if inode is None:
            return False
        if inode.login == NEVER:  # The volume has been rolled back since the page was read.
            return True
        if entry.name not in directory.children and inode.changed_at > page.asked_at:
            # The mount has removed the name, unless it has only swept the file from its memory.
            return not inode.stat.links or inode.node_id in self._remote.inodes.by_id
        added = inode.new_name
        if added is None or added[2] <= listing.begun_at:
            return False
        return added[0] is directory and added[1] == entry.name

    def _describe(self, listing: Listing, page: Page, directory: Inode, entry: Entry) -> bytes:
        """The kernel caches the attributes that it is handed, so only fresh ones are given."""
        inode, remote, position = entry.inode, self._remote, listing.position_after(entry.name)
        if inode is None:
            number = number_without_generation(entry.number)
            return _record(kernel.NO_ENTRY, number, position, entry.name, entry.kind)
        valid_ns = 0
        is_here = directory.children.get(entry.name) is inode
        is_here = is_here and inode.was_last_seen_at(directory, entry.name)
        if is_here and inode.node_id in remote.inodes.by_id:
            if remote.is_true(min(page.asked_at, inode.stat_at)) and not inode.is_rough:
                valid_ns = CACHE_NS
            elif entry.is_learned and inode.changed_at <= page.asked_at:
                valid_ns = CACHE_NS - int((remote.loop.now_s - page.asked_s) * 1e9)
        is_fresh = valid_ns > 0 and not inode.in_snapshot
        attributes = self._shown.entry(inode, inode.stat, valid_ns) if is_fresh else kernel.NO_ENTRY
        return _record(attributes, inode.number, position, entry.name, entry.kind)


def _record(attributes: bytes, number: int, position: int, name: bytes, kind: int) -> bytes:
    fields = kernel.DIRENT.pack(number, position, len(name), kind >> 12)
    return b"".join((attributes, fields, name, bytes(-len(name) % 8)))
