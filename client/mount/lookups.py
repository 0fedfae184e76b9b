"""From a name to a file. With the delegation, directories are read ahead and remembered."""

import errno
import stat
from typing import Any, Final

from client.mount import kernel
from client.mount.inodes import NEVER, Inode, as_stat
from client.mount.kernel import Call
from client.mount.loop import Reply
from client.mount.paths import Paths
from client.mount.remote import Remote
from client.mount.shown import CACHE_NS, Shown
from client.streams import to_stat
from protocol import fs, snapshots

_MISSES_BEFORE_LISTING: Final = 2
_ENTRIES_PER_MISS: Final = 96
"""Each miss pays for this many entries, which bounds the waste in a large directory."""
_HOLD_TRIES: Final = 8


class Entry:
    """A name in a listing. It has no inode if its attributes could not be read."""

    def __init__(self, name: bytes, number: int, kind: int, inode: Inode | None) -> None:
        self.name, self.number, self.kind, self.inode = name, number, kind, inode
        self.is_learned = False


class Lookups:
    def __init__(self, remote: Remote, paths: Paths, shown: Shown) -> None:
        self._remote, self._inodes, self._paths, self._shown = remote, remote.inodes, paths, shown

    async def lookup(self, call: Call, directory: Inode) -> bytes:
        name, remote = call.name, self._remote
        self._paths.note_lookup(call.pid, name)
        known = self.recall(call, directory)
        if known is None and self._may_recall(call) and await self._read_ahead(directory):
            known = self.recall(call, directory)
        if known is not None:
            return known
        for _ in range(_HOLD_TRIES):
            asked_at, answered_behind = self._inodes.clock, remote.answered_behind
            found = await self._ask(call.pid, directory, name)
            if found is None:
                self._paths.note_free(call.pid, name)
                if directory.changed_at <= asked_at:
                    directory.children.pop(name, None)
                    directory.free_name, directory.free_name_at = name, asked_at
                return kernel.NO_ENTRY
            retry = self._paths.retries.get(call.pid)
            is_exposed = retry is not None and stat.S_ISREG(found.mode)
            if retry is None or not is_exposed or await self._paths.hold(retry, found.node):
                break
        assert found is not None
        inode = self._inodes.find(found)
        if retry is not None:
            retry.reach(inode)
        self._place(directory, name, inode, asked_at)
        if inode.last_behind > answered_behind:  # The answer may have passed a write.
            asked_at = self._inodes.clock
            found = await remote.fetch(inode)
        is_fresh = self._inodes.learn(inode, found, asked_at)
        # Only a name that `paths` is going to check may be cached.
        keep_name = retry is None and inode.was_last_seen_at(directory, name)
        return self._shown.entry(inode, found, CACHE_NS if is_fresh else 0, keep_name)

    async def read_page(
        self, directory: Inode, after: bytes, limit: int
    ) -> tuple[list[Entry], bool]:
        """The entries, and whether there are more. All that they tell is kept."""
        inodes, remote = self._inodes, self._remote
        self._paths.is_sure(directory)
        asked_at, answered_behind = inodes.clock, remote.answered_behind
        page = await remote.ask(fs.List(b"", directory.node, after, limit, True), directory)
        entries = [self._enter(directory, row, asked_at, answered_behind) for row in page[0]]
        more: bool = page[1]
        if directory.listed_at < inodes.since:
            directory.listed_to = b""
        listed_to = directory.listed_to
        is_whole = directory.changed_at <= asked_at and all(entry.inode for entry in entries)
        if is_whole and listed_to is not None and after <= listed_to and not directory.in_snapshot:
            directory.listed_at = min(directory.listed_at, asked_at) if listed_to else asked_at
            directory.listed_to = max(entries[-1].name, listed_to) if more else None
        return entries, more

    def _enter(
        self, directory: Inode, row: tuple[Any, ...], asked_at: int, answered_behind: int
    ) -> Entry:
        if row[3] is None:
            return Entry(row[0], row[1], row[2], None)
        found = as_stat(row[3])
        inode = self._inodes.find(found)
        entry = Entry(row[0], row[1], row[2], inode)
        if inode.kind == stat.S_IFDIR and _is_held_elsewhere(inode, directory, entry.name):
            inode.path_at = NEVER  # Only a lookup surely makes the kernel drop the old name.
            if directory.changed_at <= asked_at:
                directory.children[entry.name] = inode
        else:
            self._place(directory, entry.name, inode, asked_at)
        if inode.last_behind <= answered_behind:
            entry.is_learned = self._inodes.learn(inode, found, asked_at)
            has_xattrs = len(row) <= 4 or row[4]  # An older server does not say.
            if entry.is_learned and not has_xattrs:
                inode.plain_at = inode.stat_at
        return entry

    def _place(self, directory: Inode, name: bytes, inode: Inode, asked_at: int) -> None:
        if directory.changed_at <= asked_at:
            self._inodes.place(directory, name, inode, asked_at)
        elif name not in directory.children:
            self._inodes.place(directory, name, inode, NEVER)

    def _may_recall(self, call: Call) -> bool:
        return self._remote.delegation.is_held and call.pid not in self._paths.retries

    def recall(self, call: Call, directory: Inode) -> bytes | None:
        """The reply to a lookup, if it is known."""
        remote, name = self._remote, call.name
        if not (self._may_recall(call) and self._paths.is_sure(directory)):
            return None
        inode = directory.children.get(name)
        if inode is None:
            listed_to = directory.listed_to
            is_listed = listed_to is None or name <= listed_to
            is_plain = len(name) <= fs.MAX_NAME_BYTES and name != snapshots.DIRECTORY
            if not (is_listed and is_plain and remote.is_true(directory.listed_at)):
                return None
            directory.free_name, directory.free_name_at = name, directory.listed_at
            return kernel.NO_ENTRY
        is_here = inode.was_last_seen_at(directory, name)
        if is_here and remote.is_true(min(inode.path_at, inode.stat_at)) and not inode.is_rough:
            return self._shown.entry(inode, inode.stat)
        return None

    async def _read_ahead(self, directory: Inode) -> bool:
        """After a miss. Returns whether more is known now."""
        if directory.in_snapshot or not self._paths.is_sure(directory):
            return False
        is_begun = self._remote.is_true(directory.listed_at)
        after = directory.listed_to if is_begun else b""
        directory.misses += 1
        if after is None or directory.misses < _MISSES_BEFORE_LISTING:
            return False
        limit = min(directory.misses * _ENTRIES_PER_MISS, fs.MAX_PAGE_ENTRIES)
        directory.misses = 0
        try:
            await self.read_page(directory, after, limit)
        except OSError:  # A lookup needs less permission, and less of the directory to be whole.
            return False
        return True

    async def _ask(self, pid: int, directory: Inode, name: bytes) -> fs.Stat | None:
        asked_at, check = self._inodes.clock, self._paths.begin_check(directory)
        reply = self._remote.ask(fs.Lookup(name, directory.node, False), directory)
        if check is None or await self._paths.end_check(directory, check, asked_at):
            return await _unless_absent(reply)
        # The kernel does not try again if the lookup for a mkdir, link or the like is refused.
        # So a name that is free in both directories is left for that call itself to refuse.
        path, at = self._paths.way_to(directory)
        there = self._remote.link.call(fs.Lookup(path + b"/" + name, at, False))
        if not self._paths.is_second_try(pid, directory):
            if not (await _exists(there) or await _exists(reply)):
                return None
            self._paths.refuse_revalidation(pid, directory, name)
        self._paths.refuse_if_moved(pid, directory)
        return await _unless_absent(reply)


def _is_held_elsewhere(inode: Inode, directory: Inode, name: bytes) -> bool:
    if inode.parent is None or inode.lookups <= 0 or inode.in_snapshot:
        return False
    return not inode.was_last_seen_at(directory, name)


async def _unless_absent(reply: Reply) -> fs.Stat | None:
    try:
        return to_stat(await reply)
    except OSError as error:
        if error.errno != errno.ENOENT:
            raise
    return None


async def _exists(reply: Reply) -> bool:
    try:
        await reply
    except OSError as error:
        return error.errno not in (errno.ENOENT, errno.ENOTDIR, errno.ESTALE)
    return True
