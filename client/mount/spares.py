"""Spare files, which let the mount create a file without waiting.

The kernel has to be told a new file's inode number at once, and only the server can choose it. So
the server makes unnamed files ahead of time, where the directory's next files belong. To create a
file is then to give a spare its name, which can be sent behind.
"""

from collections import deque
from typing import Final

from client.mount.inodes import Inode
from client.mount.loop import Reply, start
from client.mount.remote import Remote
from client.streams import to_stat
from protocol import fs, mounts

_MAX_POOLS: Final = 512
_MAX_FILES: Final = 2048


class Pool:
    """For one directory and one owner."""

    def __init__(self) -> None:
        self.files: deque[tuple[int, fs.Stat]] = deque()
        self.created = 0
        self.coming: Reply | None = None


class Spares:
    def __init__(self, remote: Remote) -> None:
        self._remote = remote
        self._pools: dict[tuple[int, fs.Owner], Pool] = {}
        self._term = 0
        self._made = 0
        """How many are in the pools."""
        remote.close_spares = self.close_all

    def pool(self, directory: Inode, owner: fs.Owner) -> Pool:
        """For a file that is about to be created, under the delegation."""
        delegation, key = self._remote.delegation, (directory.node_id, owner)
        if self._term != delegation.term:  # The server has closed them.
            self._term, self._pools, self._made = delegation.term, {}, 0
        pool = self._pools.pop(key, None) or Pool()
        self._pools[key] = pool
        while len(self._pools) > _MAX_POOLS or (self._made > _MAX_FILES and len(self._pools) > 1):
            self._close(self._pools.pop(next(iter(self._pools))))
        return pool

    def take(self, directory: Inode, owner: fs.Owner) -> tuple[int, fs.Stat] | None:
        pool = self.pool(directory, owner)
        spare = pool.files.popleft() if pool.files else None
        self._made -= spare is not None
        pool.created += 1
        self._refill(pool, directory, owner, pool.created)
        return spare

    def prepare(self, directory: Inode, owner: fs.Owner) -> None:
        """A directory that has just been made is likely to get files."""
        if self._remote.delegation.is_held:
            self._refill(self.pool(directory, owner), directory, owner, 2)

    def _refill(self, pool: Pool, directory: Inode, owner: fs.Owner, wanted: int) -> None:
        """A directory gets about as many spares as it has had files, so few go unused."""
        affordable = self._remote.delegation.room_bytes // mounts.CHANGE_BYTES // 4
        count = min(wanted, affordable, mounts.MAX_SPARES)
        if count > 1 and pool.coming is None and len(pool.files) <= count // 2:
            request = mounts.MakeSpares(directory.node, count, owner)
            start(self._fetch((directory.node_id, owner), pool, request))

    def close(self, directory: Inode) -> None:
        for key in [key for key in self._pools if key[0] == directory.node_id]:
            self._close(self._pools.pop(key))

    async def close_all(self) -> bool:
        """So that they take no space and no quota. Returns whether there were any."""
        pools, self._pools = self._pools, {}
        had_any = any(pool.files or pool.coming for pool in pools.values())
        for pool in pools.values():
            self._close(pool)
            if pool.coming is not None:
                await pool.coming
        return had_any

    async def _fetch(
        self, key: tuple[int, fs.Owner], pool: Pool, request: mounts.MakeSpares
    ) -> None:
        delegation, term = self._remote.delegation, self._term
        delegation.room_bytes -= request.number * mounts.CHANGE_BYTES
        delegation.handles -= request.number
        pool.coming = coming = Reply()
        try:
            made = await self._remote.link.call(request)
        except OSError:
            made = ()
        if term == delegation.term:
            pool.files.extend((handle, to_stat(fields)) for handle, fields in made)
            self._made += len(made)
            if self._pools.get(key) is not pool:
                self._close(pool)
        pool.coming = None
        coming.settle()

    def _close(self, pool: Pool) -> None:
        while pool.files and self._term == self._remote.delegation.term:
            self._made -= 1
            self._remote.close(pool.files.pop()[0])
