"""Everything that a volume holds, in a form that can be compared."""

import stat
from typing import Any
from zlib import crc32

from fsserver.operations.table import OPERATIONS
from fsserver.service.peer import Peer
from fsserver.service.procedures import PROCEDURES
from fsserver.service.state import Service
from protocol import fs
from protocol.errors import printable
from protocol.framing import MAX_DATA_BYTES
from protocol.quotas import DEFAULT, GetQuota, ListQuotas, Quota
from protocol.schema import Request
from protocol.snapshots import ListSnapshots

Contents = dict[str, object]
"""What there is to know of each path, and of each other thing that a command can change."""


def superuser(service: Service) -> Peer:
    """Logged in with no password, which is safe only because the volume is a copy."""
    peer = Peer(service.open_files, 0, trusted=True)
    peer.greeted = True
    peer.become(fs.SUPERUSER, service.volume.root)
    service.peers.add(peer)
    return peer


async def read_contents(service: Service) -> Contents:
    reader = _Reader(service)
    try:
        return await reader.everything()
    finally:
        service.peers.discard(reader.peer)


def differences(old: Contents, new: Contents) -> list[str]:
    """A directory that has only gained or lost names is left out, since those are listed."""
    come = [name for name in new if name not in old]
    gone = [name for name in old if name not in new]
    parents = {name.rpartition("/")[0] or "/" for name in (*come, *gone) if name[0] == "/"}
    changed = [name for name in old.keys() & new.keys() - parents if old[name] != new[name]]
    found = {"adds": come, "removes": gone, "changes": changed}
    return [f"{verb} {name}" for verb, names in found.items() for name in sorted(names)]


class _Reader:
    def __init__(self, service: Service) -> None:
        self._service = service
        self.peer = superuser(service)

    async def everything(self) -> Contents:
        found: Contents = {"the volume's size": self._service.volume.store.superblock.blocks}
        for name, *_ in await self._ask(ListSnapshots()):
            found[f"the snapshot {printable(name)}"] = True  # What is in it is left to fsck.
        found |= await self._limits()
        waiting = [(b"/", await self._ask(fs.Lookup(b"/")))]
        while waiting:
            path, info = waiting.pop()
            found[printable(path)] = await self._describe(info)
            if stat.S_ISDIR(info.mode):
                for name in await self._names_in(info):
                    child = await self._ask(fs.Lookup(name, info.node, follow=False))
                    waiting.append((path.rstrip(b"/") + b"/" + name, child))
        return found

    async def _ask(self, request: Request) -> Any:
        if type(request) in OPERATIONS:
            return await self._service.volume.execute(self.peer, request)
        return await PROCEDURES[type(request)](self._service, self.peer, request)

    async def _limits(self) -> Contents:
        default = Quota(*await self._ask(GetQuota(DEFAULT)))
        found: Contents = {"the default quota": (default.max_bytes, default.max_files)}
        first = 0
        while page := [Quota(*row) for row in await self._ask(ListQuotas(first))]:
            for quota in page:
                if not (quota.max_bytes_is_default and quota.max_files_is_default):
                    found[f"the quota of user {quota.uid}"] = quota.max_bytes, quota.max_files
            first = (page[-1].uid or 0) + 1
        return found

    async def _names_in(self, directory: fs.Stat) -> list[bytes]:
        names: list[bytes] = []
        more = True
        while more:
            page, more = await self._ask(fs.List(b"", directory.node, names[-1] if names else b""))
            names += [entry[0] for entry in page]
        return names

    async def _describe(self, info: fs.Stat) -> object:
        held = None
        if stat.S_ISREG(info.mode):
            held = await self._digest(info)
        elif stat.S_ISLNK(info.mode):
            held = await self._ask(fs.Readlink(b"", info.node))
        attributes = {
            name: await self._ask(fs.Getxattr(b"", info.node, name))
            for name in await self._ask(fs.Listxattr(b"", info.node))
        }
        return info.mode, info.uid, info.gid, info.links, info.size, info.mtime_ns, held, attributes

    async def _digest(self, file: fs.Stat) -> int:
        """Holes are not read, since a file may have terabytes of them."""
        digest = offset = 0
        while offset < file.size:
            extents, offset = await self._ask(fs.Extents(b"", file.node, offset))
            for start, stop in extents:
                for at in range(start, stop, MAX_DATA_BYTES):
                    size = min(stop - at, MAX_DATA_BYTES)
                    digest = crc32(await self._ask(fs.Read(b"", file.node, at, size)), digest)
        return digest
