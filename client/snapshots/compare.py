"""What has been added, removed or changed since a snapshot."""

import errno
from collections.abc import AsyncGenerator
from stat import S_IFMT, S_ISDIR, S_ISLNK, S_ISREG

from client.failures import Failures
from client.snapshots.places import Pair, children, is_directory, pair_in, trace
from client.streams import CHUNK_BYTES
from protocol import fs
from protocol.calls import Sender


async def changes(
    link: Sender, snapshot: bytes, path: bytes
) -> AsyncGenerator[tuple[str, bytes], None]:
    """Each kind of change with its path, parents first. What the caller may not list is left out.

    A directory has changed if its mode, owner or attributes have, and not because its entries did.
    """
    top = (await trace(link, snapshot, path))[-1]
    for kind in await _kinds_of_change(link, top):
        yield kind, top.path
    pending = [(top, children(link, top))]
    with Failures() as failures:
        while pending:
            parent, rest = pending.pop()
            where = parent.path
            try:
                if (found := await anext(rest, None)) is None:
                    continue
                pending.append((parent, rest))
                pair = found if isinstance(found, Pair) else await pair_in(link, parent, found)
                where = pair.path
                kinds = await _kinds_of_change(link, pair)
            except OSError as error:
                if error.errno != errno.EACCES or where == top.path:
                    failures.add(error, where)
                continue
            for kind in kinds:
                yield kind, pair.path
            if is_directory(pair.then) or is_directory(pair.now):
                pending.append((pair, children(link, pair)))


async def _kinds_of_change(link: Sender, pair: Pair) -> list[str]:
    then, now = pair.then, pair.now
    if then and now and S_IFMT(then.mode) == S_IFMT(now.mode):
        try:
            return [] if await is_unchanged(link, pair) else ["changed"]
        except PermissionError:  # It has been touched, and nothing shows that it is the same.
            return ["changed"]
    return ["removed"] * bool(then) + ["added"] * bool(now)


async def is_unchanged(link: Sender, pair: Pair) -> bool:
    """The bytes are read only if the change time has moved, and nothing else shows why."""
    then, now = pair.then, pair.now
    if not (then and now) or (then.mode, then.uid, then.gid) != (now.mode, now.uid, now.gid):
        return False
    if pair.is_one_file and then.ctime_ns == now.ctime_ns:
        return True
    if not S_ISDIR(then.mode) and then.mtime_ns != now.mtime_ns:
        return False
    if await attributes_of(link, then) != await attributes_of(link, now):
        return False
    return S_ISDIR(then.mode) or await has_same_contents(link, then, now)


async def attributes_of(link: Sender, file: fs.Stat) -> dict[bytes, bytes]:
    names = await link.send(fs.Listxattr(b"", file.node))
    return {name: await link.send(fs.Getxattr(b"", file.node, name)) for name in names}


async def has_same_contents(link: Sender, one: fs.Stat, other: fs.Stat) -> bool:
    if (one.size, one.device) != (other.size, other.device):
        return False
    if S_ISLNK(one.mode):
        targets = [await link.send(fs.Readlink(b"", file.node)) for file in (one, other)]
        return bool(targets[0] == targets[1])
    at = 0
    while S_ISREG(one.mode) and at < one.size:
        at = min([await _next_data(link, file, at) for file in (one, other)])
        chunks = [await link.send(fs.Read(b"", f.node, at, CHUNK_BYTES)) for f in (one, other)]
        if chunks[0] != chunks[1]:
            return False
        at += CHUNK_BYTES
    return True


async def _next_data(link: Sender, file: fs.Stat, at: int) -> int:
    """Where the hole at `at` ends, or at least how far it goes."""
    extents, end, *_ = await link.send(fs.Extents(b"", file.node, at))
    return max(int(extents[0][0] if extents else end), at)
