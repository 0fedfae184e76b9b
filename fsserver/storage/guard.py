"""Keeps a second server off a volume whose device cannot: multiple-mount protection.

The holder rewrites the guard sector every second. A newcomer that finds it held watches it, and
takes over only if it stands still. A holder that has been silent for a while reads the sector
before it writes anything else. This is no lock: docs/deployment.md says what it cannot promise.
"""

import asyncio
import errno
import logging
import os
import socket
import time
from collections.abc import Sequence
from contextlib import suppress

from fsserver.devices.device import Device, Extent, Layered, is_bad_sector
from fsserver.format.block import SECTORS_PER_BLOCK
from fsserver.format.guard import NOBODY, Guard
from fsserver.format.superblock import GUARD_BLOCK, MIN_DISK_BYTES
from protocol.errors import printable
from protocol.units import SECTOR_BYTES

BEAT_S = 1.0
LEASE_BEATS = 2
TAKEOVER_BEATS = 5
_SECTOR = GUARD_BLOCK * SECTORS_PER_BLOCK

log = logging.getLogger(__name__)


class Guarded(Layered):
    def __init__(self, inner: Device, beat_s: float = BEAT_S) -> None:
        super().__init__(inner)
        self._beat_s = beat_s
        self._mine = Guard(os.urandom(16), 0, socket.gethostname().encode()[:64])
        self._renewed_at = 0.0
        self._renewing = asyncio.Lock()
        self._flushing = asyncio.Lock()
        self._flush_failure: OSError | None = None
        self._heartbeat: asyncio.Task[None] | None = None
        self._lost_to: Guard | None = None

    async def peek(self) -> Guard | None:
        try:
            return Guard.decode((await self.inner.read([(_SECTOR, 1)]))[0])
        except OSError as error:
            if is_bad_sector(error) and self.inner.exclusive:  # It can do without a guard.
                return None
            raise

    async def outwait_holder(self) -> bool:
        """Fail if a live server holds the volume. Returns whether a dead one did."""
        before = await self.peek()
        if not before or before.holder == NOBODY:
            return False
        log.info("the volume was in use on %s: watching its guard", printable(before.host))
        for _ in range(TAKEOVER_BEATS):
            await asyncio.sleep(self._beat_s)
            after = await self.peek()
            if after and after.holder == NOBODY:
                return False
            if after != before:
                raise _in_use(after or before)
        return True

    async def claim(self) -> None:
        """Call before the first write. On a device with a single writer it only waits its turn."""
        if self._heartbeat:
            return
        if await self.outwait_holder():
            await self._put(Guard())
        if self.inner.exclusive:
            return
        await self._put(self._mine)
        await asyncio.sleep(self._beat_s / 4)  # Of two that start at once, the later write wins.
        await self._renew()
        self._heartbeat = asyncio.create_task(self._keep_beating())

    async def is_blank(self) -> bool:
        """A server that died between claiming a blank disk and formatting it left only a guard."""
        if await self.inner.is_blank():
            return True
        if self.geometry.size_bytes < MIN_DISK_BYTES or not await self.peek():
            return False
        (start,) = await self.inner.read([(0, MIN_DISK_BYTES // SECTOR_BYTES)])
        rest = start[: _SECTOR * SECTOR_BYTES] + start[(_SECTOR + 1) * SECTOR_BYTES :]
        return not rest.strip(b"\0")

    async def write(self, extents: Sequence[Extent]) -> None:
        await self._check_lease()
        await self.inner.write(extents)

    async def flush(self) -> None:
        await self._flush()
        await self._check_lease()  # A commit counts only if nobody took over before it landed.

    async def close(self) -> None:
        if self._heartbeat:
            async with self._renewing:
                self._heartbeat.cancel()
            with suppress(OSError):
                await self._renew()
                await self._put(Guard())
        await self.inner.close()

    async def _check_lease(self) -> None:
        silent_s = time.monotonic() - self._renewed_at
        if self._lost_to or (self._heartbeat and silent_s > LEASE_BEATS * self._beat_s):
            await self._renew()

    async def _keep_beating(self) -> None:
        while not self._lost_to:
            await asyncio.sleep(self._beat_s)
            with suppress(OSError):  # The next write renews the lease, and reports why it cannot.
                await self._renew()

    async def _renew(self) -> None:
        async with self._renewing:
            started = time.monotonic()
            if not self._lost_to:
                found = await self.peek()
                if found and found.holder != self._mine.holder:
                    self._lost_to = found
            if self._lost_to:
                raise _in_use(self._lost_to)
            self._mine = self._mine._replace(beat=self._mine.beat + 1)
            await self._put(self._mine)
            self._renewed_at = started

    async def _put(self, guard: Guard) -> None:
        await self.inner.write([(_SECTOR, guard.encode())])
        await self._flush()

    async def _flush(self) -> None:
        """A device may report lost writes only once, and the heartbeat must not use that up."""
        async with self._flushing:
            if self._flush_failure:
                raise self._flush_failure
            try:
                await self.inner.flush()
            except OSError as error:
                self._flush_failure = error if self._heartbeat else None
                raise


def _in_use(guard: Guard) -> OSError:
    where = f" on {printable(guard.host)}" if guard.host else ""
    return OSError(errno.EBUSY, f"the volume is in use by another file-system server{where}")
