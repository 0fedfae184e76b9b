"""An open directory. It resumes from a name, so entries that come and go disturb no others.

Each page is fetched when the kernel asks for it. The kernel caches the attributes that it is
handed, and a page fetched ahead could bring back a name that has been removed since.
"""

import stat

import pyfuse3

from client.mount.inodes import Inode, Inodes, name_only, number_of, unreadable
from client.streams import to_stat
from protocol import fs
from protocol.link import Link

_FIRST_PAGE_ENTRIES = 200
_DOTS = (b".", b"..")


class Listing:
    def __init__(self, link: Link, inodes: Inodes, directory: Inode) -> None:
        self._link, self._inodes, self._directory = link, inodes, directory
        self._after: list[bytes] = []
        """For each offset that the kernel may come back with, the name before it."""
        self._end: int | None = None
        self._page_entries = _FIRST_PAGE_ENTRIES

    async def read(self, offset: int, token: pyfuse3.ReaddirToken) -> None:
        if not offset:
            self._after, self._end = [b""] * (len(_DOTS) + 1), None
        if offset == self._end or not 0 <= offset < len(self._after):
            return
        directory = self._directory
        request = fs.List(b"", directory.stat.node, self._after[offset], self._page_entries, True)
        entries, more, *_ = await self._link.send(request)
        for index, inode in list(enumerate((directory, directory.parent or directory)))[offset:]:
            dot = name_only(inode.number, stat.S_IFDIR)
            if not pyfuse3.readdir_reply(token, _DOTS[index], dot, index + 1):
                return
        for taken, (name, number, kind, fields, *_) in enumerate(entries):
            known = fields and to_stat(fields)
            if known:
                entry = self._inodes.attributes(number_of(known), known)
            else:
                entry = unreadable(number, kind)
            if not pyfuse3.readdir_reply(token, name, entry, len(self._after)):
                self._page_entries = taken + 1  # About what the kernel's buffer holds.
                return
            self._after.append(name)
            if known:
                self._inodes.enter(directory, name, known)
        if more:
            self._page_entries = min(self._page_entries * 5 // 4 + 1, fs.MAX_PAGE_ENTRIES)
        else:
            self._end = len(self._after) - 1 if entries else max(offset, len(_DOTS))
