"""Finding one path in both trees, and walking two directories side by side."""

import errno
from collections.abc import AsyncGenerator
from itertools import accumulate
from stat import S_ISDIR, S_ISLNK
from typing import Any, NamedTuple

from client.streams import to_stat
from protocol import fs
from protocol.calls import Sender
from protocol.errors import printable
from protocol.snapshots import DIRECTORY, INODE_MASK


class Pair(NamedTuple):
    """What one path named in the snapshot, and what it names now."""

    path: bytes
    then: fs.Stat | None
    now: fs.Stat | None

    @property
    def name(self) -> bytes:
        return self.path.rpartition(b"/")[2]

    @property
    def is_one_file(self) -> bool:
        """Whether it is the same inode, and not another under the same name."""
        then, now = self.then, self.now
        if then is None or now is None:
            return False
        return (then.inode & INODE_MASK, then.generation) == (now.inode, now.generation)


def is_directory(found: fs.Stat | None) -> bool:
    return found is not None and S_ISDIR(found.mode)


async def trace(link: Sender, snapshot: bytes, path: bytes) -> list[Pair]:
    """The pairs from the root down to `path`.

    The server would follow an absolute symbolic link out of the snapshot, so those on the way are
    followed here. A path under /.snapshots/NAME stands for the same place in the live tree.
    """
    if not path.startswith(b"/"):
        path = await link.send(fs.Getcwd()) + b"/" + path
    way = [Pair(b"/", await _root_of(link, snapshot), to_stat(await link.send(fs.Lookup(b"/"))))]
    pending, hops = _names_last_first(path), 0
    if pending[-1:] == [DIRECTORY]:
        pending = _within(snapshot, pending)
    while pending:
        name = pending.pop()
        if name == b"..":
            del way[max(len(way) - 1, 1) :]
            continue
        pair = await pair_in(link, way[-1], name)
        found = pair.now or pair.then
        if found is None:
            hint = "; give one path, not a pattern" if b"*" in name or b"?" in name else ""
            raise OSError(errno.ENOENT, f"{printable(pair.path)}: no such file, then or now{hint}")
        if pending and S_ISLNK(found.mode):
            hops += 1
            if hops > fs.MAX_SYMLINK_HOPS:
                raise OSError(errno.ELOOP, f"{printable(path)}: too many levels of symbolic links")
            target = await link.send(fs.Readlink(b"", found.node))
            pending += _names_last_first(target)
            way = way[:1] if target.startswith(b"/") else way
        else:
            way.append(pair)
    return way


def _within(snapshot: bytes, names: list[bytes]) -> list[bytes]:
    """The names, last first, that follow /.snapshots/NAME. Any other place there is a slip, which
    must not be taken for the live root."""
    depths = accumulate(-1 if name == b".." else 1 for name in reversed(names[:-2]))
    if names[-2:-1] != [snapshot] or min(depths, default=0) < 0:
        cause = f"that is not in /.snapshots/{printable(snapshot)}: give the live path"
        raise OSError(errno.EINVAL, cause)
    return names[:-2]


async def pair_in(link: Sender, parent: Pair, name: bytes) -> Pair:
    then, now = await _child(link, parent.then, name), await _child(link, parent.now, name)
    return Pair(_join(parent.path, name), then, now)


async def children(link: Sender, parent: Pair) -> AsyncGenerator[Pair | bytes, None]:
    """In name order. A name comes alone if the listing had no Stat for it: ask `pair_in` why."""
    thens, nows = _entries(link, parent.then), _entries(link, parent.now)
    then, now = await anext(thens, None), await anext(nows, None)
    while then or now:
        name = min(entry[0] for entry in (then, now) if entry)
        both = [entry if entry and entry[0] == name else None for entry in (then, now)]
        if any(entry and not entry[3] for entry in both):
            yield name
        else:
            yield Pair(_join(parent.path, name), *[to_stat(e[3]) if e else None for e in both])
        then = await anext(thens, None) if both[0] else then
        now = await anext(nows, None) if both[1] else now


async def _entries(
    link: Sender, directory: fs.Stat | None
) -> AsyncGenerator[tuple[Any, ...], None]:
    after, more = b"", is_directory(directory)
    while directory and more:
        entries, more, *_ = await link.send(fs.List(b"", directory.node, after, stat=True))
        for entry in entries:
            after = entry[0]
            yield entry


async def _root_of(link: Sender, snapshot: bytes) -> fs.Stat:
    found = None
    if snapshot not in (b"", b".", b"..") and b"/" not in snapshot:
        listed = await _child(link, to_stat(await link.send(fs.Lookup(b"/"))), DIRECTORY)
        if listed and listed.inode > 1:
            cause = "a real /.snapshots hides the snapshots: move it away"
            raise OSError(errno.EEXIST, cause)
        found = await _child(link, listed, snapshot)
    if found is None:
        raise OSError(errno.ENOENT, f"there is no snapshot called {printable(snapshot[:256])}")
    return found


async def _child(link: Sender, directory: fs.Stat | None, name: bytes) -> fs.Stat | None:
    if not (directory and is_directory(directory)):
        return None
    try:
        return to_stat(await link.send(fs.Lookup(name, directory.node, False)))
    except FileNotFoundError:
        return None


def _join(path: bytes, name: bytes) -> bytes:
    return path.rstrip(b"/") + b"/" + name


def _names_last_first(path: bytes) -> list[bytes]:
    return [name for name in path.split(b"/")[::-1] if name not in (b"", b".")]
