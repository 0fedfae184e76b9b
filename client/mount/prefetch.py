"""Fetching files before they are opened.

A program that reads one file after another, as grep, cp and git do, would wait for the server at
each. So once it has read two in a row, the mount asks for their neighbours, many at a time. It
needs the delegation for that, since only then is what it fetched early still the truth.
"""

from bisect import bisect_left
from itertools import islice
from stat import S_IFREG
from typing import Final

from client.mount.inodes import Inode
from client.mount.loop import Reply, start
from client.mount.remote import Remote
from protocol import mounts

_MAX_FILE_BYTES: Final = 512 << 10
_IN_A_ROW_S: Final = 0.1
_FIRST_WINDOW_BYTES: Final = 256 << 10
_LAST_WINDOW_BYTES: Final = 2 << 20
"""The window is how much one request asks for. It doubles each time that its files are wanted."""
_BYTES_FOR_A_FILE: Final = 8 << 10
"""What a file counts for, on top of its size."""
_MAX_KEPT_BYTES: Final = 32 << 20
_MAX_NEIGHBOURS: Final = 4096
_BYTES_FOR_A_LOOK: Final = 64
"""What it counts for to consider a neighbour."""
_GAIN: Final = 4
"""Guessing costs credit, so that bad guesses cannot multiply the work. A file that is opened earns
its weight times this if it was guessed, and divided by this if it was not."""


class Batch:
    def __init__(self, asked_at: int) -> None:
        self.asked_at = asked_at
        self.is_used = False


class Fetched:
    def __init__(self, batch: Batch, weight_bytes: int) -> None:
        self.batch, self.weight_bytes = batch, weight_bytes
        self.contents = Reply()


class Prefetcher:
    def __init__(self, remote: Remote) -> None:
        self._remote = remote
        self._files: dict[Inode, Fetched] = {}
        """The oldest comes first."""
        self._kept_bytes = 0
        self._credit_bytes = _MAX_KEPT_BYTES
        self._window_bytes = _FIRST_WINDOW_BYTES
        self._last_open_s = 0.0

    def contents_of(self, inode: Inode) -> Reply | None:
        """For a file that is being opened to be read. None if it has to be asked for alone."""
        if not self._is_wanted(inode):
            return None
        now_s = self._remote.loop.now_s
        is_in_a_row, self._last_open_s = now_s < self._last_open_s + _IN_A_ROW_S, now_s
        is_guessed = self._has(inode)
        earned_bytes = _weight(inode) * _GAIN if is_guessed else _weight(inode) // _GAIN
        self._credit_bytes = min(self._credit_bytes + earned_bytes, _MAX_KEPT_BYTES)
        may_guess = self._credit_bytes > 0
        if not is_guessed:
            if not (is_in_a_row and may_guess):
                self._window_bytes = _FIRST_WINDOW_BYTES
                return None
            self._credit_bytes += _weight(inode)  # That one is no guess.
            self._fetch([inode, *self._neighbours(inode)])
            return self._drop(inode).contents
        fetched = self._drop(inode)
        if may_guess and not fetched.batch.is_used:  # The next can come while this one is read.
            fetched.batch.is_used = True
            self._window_bytes = min(2 * self._window_bytes, _LAST_WINDOW_BYTES)
            self._fetch(self._neighbours(inode))
        return fetched.contents

    def clear(self) -> None:
        self._files, self._kept_bytes, self._credit_bytes = {}, 0, _MAX_KEPT_BYTES

    def _is_wanted(self, inode: Inode) -> bool:
        """Whether it is small, the kernel lacks its pages, and no change to it is on its way."""
        known = inode.stat
        return (
            inode.kind == S_IFREG
            and inode.pages_ctime_ns != known.ctime_ns
            and 0 < known.size <= _MAX_FILE_BYTES
            and not inode.opens
            and self._remote.is_true(inode.stat_at)
            and inode.last_behind <= self._remote.answered_behind
        )

    def _has(self, inode: Inode) -> bool:
        found = self._files.get(inode)
        if found is None:
            return False
        asked_at = found.batch.asked_at
        return self._remote.is_true(asked_at) and inode.changed_at <= asked_at

    def _neighbours(self, inode: Inode) -> list[Inode]:
        """The other files of its directory, in the order in which they follow it on the disk."""
        if inode.parent is None:
            return []
        self._credit_bytes -= min(len(inode.parent.children), _MAX_NEIGHBOURS) * _BYTES_FOR_A_LOOK
        known = islice(reversed(inode.parent.children.values()), _MAX_NEIGHBOURS)
        by_place = {
            other.stat.inode: other
            for other in known
            if other is not inode and not self._has(other) and self._is_wanted(other)
        }
        places = sorted(by_place)
        first = bisect_left(places, inode.stat.inode)
        return [by_place[place] for place in places[first:] + places[:first]]

    def _fetch(self, candidates: list[Inode]) -> None:
        batch, room_bytes = Batch(self._remote.inodes.clock), self._window_bytes
        nodes: list[bytes] = []
        replies: list[Reply] = []
        for inode in candidates:
            if room_bytes <= 0:
                break
            if inode in self._files:
                self._drop(inode)
            fetched = self._files[inode] = Fetched(batch, _weight(inode))
            self._kept_bytes += fetched.weight_bytes
            self._credit_bytes -= fetched.weight_bytes
            room_bytes -= fetched.weight_bytes
            nodes.append(inode.node)
            replies.append(fetched.contents)
        while self._kept_bytes > _MAX_KEPT_BYTES:
            self._drop(next(iter(self._files)))
        if nodes:
            start(self._ask(mounts.ReadFiles(tuple(nodes)), replies))

    async def _ask(self, request: mounts.ReadFiles, replies: list[Reply]) -> None:
        """A file that does not come is left for the kernel to read in the usual way."""
        try:
            found = await self._remote.link.call(request, mounts.OVERTAKE)
        except OSError:
            found = [None] * len(replies)
        for reply, contents in zip(replies, found, strict=True):
            reply.settle(contents)

    def _drop(self, inode: Inode) -> Fetched:
        fetched = self._files.pop(inode)
        self._kept_bytes -= fetched.weight_bytes
        return fetched


def _weight(inode: Inode) -> int:
    return inode.stat.size + _BYTES_FOR_A_FILE
