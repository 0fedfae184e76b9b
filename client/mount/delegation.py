"""The mount's side of the delegation: asking for it, counting the room, and giving it back.

The lease is timed from when it was asked for, so it ends here before it ends at the server.
"""

import time
from typing import Final

from client.mount.inodes import Inodes
from client.mount.link import Link
from client.mount.loop import Loop, start
from protocol import fs, mounts
from protocol.mounts import CHANGE_BYTES

_ASK_AGAIN_S: Final = 0.02
_MAX_OWNERS: Final = 64


class Delegation:
    def __init__(self, loop: Loop, link: Link, inodes: Inodes, uid: int) -> None:
        self.until_s = 0.0
        self.term = 0
        """Its number, or 0 once it has been given back. No number comes twice, though a server
        that restarts counts from 1 again."""
        self._last_term = self._earlier_terms = 0
        self.room_bytes = self.handles = 0
        self.running_bytes = 0
        """What the changes that are waiting for an answer may take."""
        self._loop, self._link, self._inodes = loop, link, inodes
        self._uid = uid
        self._ask_at_s = 0.0
        self._is_asking = False
        self._given_back = 0
        self._changes: int | None = None
        self._low_bytes: int | None = None
        """With less room than this, it is worth asking for more."""
        self._wanted_owners = {uid}
        self._owners: set[int] = set()

    @property
    def is_held(self) -> bool:
        """As of the arrival of the call that is being answered."""
        return self._loop.now_s < self.until_s

    def keep(self) -> None:
        """Called for each call from the kernel, so an idle mount lets the lease run out."""
        is_low = self._low_bytes is not None and self.room_bytes < self._low_bytes
        if (is_low or self._loop.now_s >= self._ask_at_s) and not self._is_asking:
            start(self._ask())

    def has_room(self, owner: int, size_bytes: int) -> bool:
        if owner not in self._owners:
            if self._uid != fs.SUPERUSER and owner != self._uid:
                return False
            if len(self._wanted_owners) >= _MAX_OWNERS:
                self._wanted_owners = set()
            self._wanted_owners.add(owner)
            self._ask_at_s = 0.0
            return False
        return size_bytes + CHANGE_BYTES <= self.room_bytes

    def give_back(self) -> None:
        """It follows all that was sent behind, so the server has run that when it gets there."""
        self._link.send(mounts.GiveBack())
        self._end()

    def lose(self) -> None:
        """The server is another one now, or the volume is."""
        self._changes, self._earlier_terms = None, self._last_term
        self._end()

    def _end(self) -> None:
        self.until_s, self.term, self._low_bytes = 0.0, 0, None
        self._wanted_owners = {self._uid}  # Or one full quota would leave no room for ever.
        self._given_back += 1
        self._ask_at_s = self._loop.now_s + _ASK_AGAIN_S

    async def _ask(self) -> None:
        asked_s, owners, given_back = time.monotonic(), set(self._wanted_owners), self._given_back
        room_before, handles_before = self.room_bytes + self.running_bytes, self.handles
        self._is_asking = True
        try:
            fields = await self._link.call(mounts.Delegate(tuple(owners)))
        except OSError:
            fields = None
        self._is_asking = False
        if fields is None or given_back != self._given_back:
            self._end()
            return
        grant = mounts.Grant(*fields[:4])
        if grant.changes != self._changes:
            self._inodes.doubt_everything()
        self.term = self._last_term = self._earlier_terms + grant.term
        self._changes, self._owners = grant.changes, owners
        # The server has not counted what was sent after the question, or was still running then.
        self.room_bytes = grant.room_bytes - (room_before - self.room_bytes)
        self.handles = grant.handles - (handles_before - self.handles)
        self._low_bytes = grant.room_bytes // 2 if grant.room_bytes > CHANGE_BYTES else None
        self.until_s = asked_s + mounts.LEASE_S
        self._ask_at_s = asked_s + mounts.LEASE_S / 2 if owners == self._wanted_owners else 0.0
