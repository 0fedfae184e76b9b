"""The files that the mount knows, and since when it has known each thing about them.

Time here is a counter, `Inodes.clock`, which moves on at each change that the mount makes. A fact
is stamped with the clock at which the server was *asked* for it. While the mount holds the
delegation, a fact is still true if its stamp is at least `Inodes.since`.
"""

import errno
import stat
from collections.abc import Sequence
from typing import Any, Final

from client.mount.kernel import ROOT_ID
from client.mount.loop import Reply
from client.streams import to_stat
from protocol import fs, snapshots

NEVER: Final = -1
MAX_UNUSED: Final = 100_000
"""How many files are remembered beyond those that the kernel holds."""

_GENERATION_SHIFT: Final = 40
_STAT_FIELDS: Final = len(fs.Stat._fields)
_SNAPSHOT_LIST: Final = 1
_TOP_BIT: Final = 1 << 63


class Inode:
    def __init__(self, node_id: int, number: int, known: fs.Stat, login: int) -> None:
        self.node_id = node_id
        """The kernel's name for it. It is never used for another file."""
        self.number = number
        """Its st_ino."""
        self.kind = stat.S_IFMT(known.mode)
        self.in_snapshot = _is_in_snapshot(known)
        self.node = known.node
        self.login = login
        """The login that `node` was given to. NEVER if the file belongs to an abandoned state."""
        self.lookups = 0
        """The kernel's references."""
        self.opens = 0

        self.stat = known
        self.stat_at = NEVER
        self.is_rough = False
        """Whether a write has left the used space in `stat` a guess."""
        self.packed_ctime_ns = 0
        """The last version of the file that is known to have been made by appending alone."""
        self.ahead: Reply | None = None
        self.ahead_at = NEVER
        """The whole contents, asked for at the open of a small file, and when."""
        self.told = known
        """What the kernel was last told."""
        self.fetched_until_s = 0.0
        """If `stat` was fetched ahead of the kernel's asking, until when the kernel may keep it."""
        self.changed_at = NEVER
        self.last_behind = 0
        """The id of the last request that was sent behind for it."""

        self.parent: Inode | None = None
        self.name = b""
        """With `parent`, where it was last seen."""
        self.path_at = NEVER
        """When the whole path to it was seen to lead here."""
        self.has_moved = False
        """Whether that path has been seen to lead elsewhere."""
        self.name_until_s = self.old_name_until_s = 0.0
        """Until when the kernel may have any name for it cached, and any but the last seen."""
        self.old_path_at = NEVER
        """When those other names were seen to lead here."""
        self.new_name: tuple[Inode, bytes, int] | None = None
        """The last name that the mount itself added for it: the directory, the name, and when."""

        self.pages_ctime_ns = 0
        self.pages_at = NEVER
        """The version of the file that the kernel's pages are of, and when that was checked."""
        self.dropping_opens = 0
        """While an open that was told to drop those pages may not have yet, no other keeps them."""
        self.plain_at = NEVER
        """When it was seen to have no file capabilities."""
        self.failures = self.failures_reported = self.failure = 0
        """How many changes were lost after their callers had been answered, and the last errno."""
        self.lock_owners: set[int] | None = None
        """Those who may hold a lock on some of its bytes."""

        # Of a directory.
        self.children: dict[bytes, Inode] = {}
        self.listed_to: bytes | None = b""
        self.listed_at = NEVER
        """Then `children` had every name up to `listed_to`, or with None every name."""
        self.misses = 0
        self.free_name, self.free_name_at = b"", NEVER
        """The last name that a lookup found to be free, which a creation is likely to take."""

    def path(self) -> tuple[bytes, "Inode"]:
        """A path to it, and where that starts: at the root, if the way there is known."""
        names, length, top = [], 0, self
        while top.parent is not None:
            length += len(top.name) + 1
            if length >= fs.MAX_PATH_BYTES - 1:
                break
            names.append(top.name)
            top = top.parent
        return b"/".join(names[::-1]), top

    def was_last_seen_at(self, directory: "Inode", name: bytes) -> bool:
        return self.parent is directory and self.name == name

    def is_same_file(self, found: fs.Stat) -> bool:
        """After a crash, a lost file's number and generation can be given out again."""
        known = self.stat
        return found[:2] == known[:2] and found.birthtime_ns == known.birthtime_ns


class Inodes:
    def __init__(self, root: fs.Stat) -> None:
        self.clock = self.since = self.login = 0
        self.root = Inode(ROOT_ID, ROOT_ID, root, self.login)
        self.by_id = {ROOT_ID: self.root}
        self._by_number: dict[int, Inode] = {}
        self._last_id = ROOT_ID
        self._sweep_at_size = MAX_UNUSED

    def get(self, node_id: int) -> Inode:
        inode = self.by_id.get(node_id)
        if inode is None:
            raise stale()
        return inode

    def doubt_everything(self) -> None:
        self.clock += 1
        self.since = self.clock

    def note_change(self, inode: Inode) -> None:
        self.clock += 1
        inode.changed_at, inode.fetched_until_s = self.clock, 0.0

    def find(self, found: fs.Stat) -> Inode:
        """The one Inode for this file, which is made if need be."""
        number = number_of(found)
        inode = self._by_number.get(number)
        if inode is not None and inode.login != self.login and inode.is_same_file(found):
            inode.node, inode.login = found.node, self.login
        if inode is None or inode.node != found.node:
            self._last_id += 1
            inode = Inode(self._last_id, number, found, self.login)
            self.by_id[self._last_id] = self._by_number[number] = inode
        return inode

    def learn(self, inode: Inode, found: fs.Stat, asked_at: int) -> bool:
        """Keep attributes, unless the mount has changed the file since it asked for them."""
        if inode.changed_at > asked_at:
            return False
        inode.stat, inode.is_rough = found, False
        inode.stat_at = NEVER if inode.in_snapshot else asked_at
        return True

    def place(self, directory: Inode, name: bytes, inode: Inode, seen_at: int) -> None:
        former = directory.children.get(name)
        if former is not None and former is not inode:
            former.path_at = NEVER
        directory.children[name] = inode
        if inode.parent is not None and not inode.was_last_seen_at(directory, name):
            _leave_name(inode)
        inode.parent, inode.name, inode.has_moved = directory, name, False
        inode.path_at = NEVER if inode.in_snapshot else min(seen_at, directory.path_at)

    def place_anew(self, directory: Inode, name: bytes, inode: Inode) -> None:
        """The mount itself has added this name. A file that has another still goes by that."""
        if inode.parent is None:
            self.place(directory, name, inode, self.clock)
        else:
            directory.children[name] = inode
        inode.new_name = directory, name, self.clock

    def displace(self, directory: Inode, name: bytes) -> None:
        """The mount itself has removed this name, so the kernel knows of it too."""
        inode = directory.children.pop(name, None)
        if inode is not None and inode.was_last_seen_at(directory, name):
            inode.parent = None

    def forget(self, node_id: int, count: int) -> None:
        inode = self.by_id.get(node_id)
        if inode is not None and inode is not self.root:
            inode.lookups -= count
            if inode.lookups <= 0 and (not inode.stat.links or inode.login == NEVER):
                self._drop(inode)

    @property
    def is_crowded(self) -> bool:
        return len(self.by_id) > self._sweep_at_size

    def sweep(self) -> None:
        """Drop the files that the kernel does not hold. No call may be under way."""
        self.doubt_everything()
        for inode in list(self.by_id.values()):
            unreported = inode.failures > inode.failures_reported
            if inode.lookups <= 0 and inode is not self.root and not unreported:
                self._drop(inode)
        for inode in self.by_id.values():
            inode.children = {n: child for n, child in inode.children.items() if child.lookups > 0}
        self._sweep_at_size = len(self.by_id) + MAX_UNUSED

    def abandon(self) -> None:
        """The volume has been replaced. Only the root goes on, and has to be found again."""
        for inode in self.by_id.values():
            inode.login, inode.children = NEVER, {}
        self._by_number = {}

    def _drop(self, inode: Inode) -> None:
        del self.by_id[inode.node_id]
        inode.stat_at = inode.path_at = NEVER
        if self._by_number.get(inode.number) is inode:
            del self._by_number[inode.number]


def _leave_name(inode: Inode) -> None:
    """The kernel gives a directory one name at a time, but any other file keeps its old ones."""
    if inode.kind != stat.S_IFDIR:
        is_first = not inode.old_name_until_s
        inode.old_path_at = inode.path_at if is_first else min(inode.old_path_at, inode.path_at)
        inode.old_name_until_s = inode.name_until_s


def as_stat(fields: Sequence[Any]) -> fs.Stat:
    """Like `to_stat`, for the busiest paths. It takes a fraction of the time."""
    return tuple.__new__(fs.Stat, fields) if len(fields) == _STAT_FIELDS else to_stat(tuple(fields))


def number_of(known: fs.Stat) -> int:
    """It is the same on every mount. A file and its past in a snapshot get different ones."""
    if _is_in_snapshot(known):
        return number_without_generation(known.inode)
    return (known.generation << _GENERATION_SHIFT | known.inode) & (_TOP_BIT - 1)


def number_without_generation(inode: int) -> int:
    """No live file has such a number."""
    return _TOP_BIT | inode


def _is_in_snapshot(known: fs.Stat) -> bool:
    """/.snapshots itself counts as that."""
    return known.inode >> snapshots.ID_SHIFT != 0 or known.inode == _SNAPSHOT_LIST


def stale() -> OSError:
    return OSError(errno.ESTALE, "the file is gone")
