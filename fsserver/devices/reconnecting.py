"""Rides out an outage of the disk: callers see a pause, or an error once it has lasted too long.

A write is kept until a flush has covered it, and is sent again on each new link. No new link is
used before the disk has proved to be the same one, with nobody else's writes on it. It may
have grown.
"""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable, Sequence
from typing import Self, TypeVar

from fsserver.devices.device import Costs, Device, DiskGone, Extent, Layered, Span
from protocol.errors import error_message
from protocol.units import SECTOR_BYTES, Geometry

OUTAGE_S = 30.0
_RETRY_S = 0.1
_SECOND_LINK_S = 3.0

T = TypeVar("T")
Connect = Callable[[], Awaitable[Device]]

log = logging.getLogger(__name__)


class Reconnecting(Layered):
    def __init__(self, inner: Device, connect: Connect, outage_s: float) -> None:
        super().__init__(inner)
        self._geometry = inner.geometry
        self._connect = connect
        self._outage_s = outage_s
        self._unflushed: list[Sequence[Extent]] = []
        self._watched: dict[int, bytes] = {}
        self._last_flushed: dict[int, bytes] = {}
        """One sector of the newest durable write, which an older copy of the image would lack."""
        self._writing = asyncio.Lock()
        self._reconnecting = asyncio.Lock()
        self._lost_at: float | None = None
        self._refusal: str | None = None

    @classmethod
    async def open(cls, connect: Connect, outage_s: float = OUTAGE_S) -> Self:
        return cls(await connect(), connect, outage_s)

    @property
    def geometry(self) -> Geometry:  # type: ignore[override]
        """A disk that comes back larger keeps its old size until `grow`."""
        return self._geometry

    async def watch(self, sectors: Sequence[int]) -> None:
        contents = await self.read([(sector, 1) for sector in sectors])
        self._watched = dict(zip(sectors, contents, strict=True))

    async def read(self, spans: Sequence[Span]) -> list[bytes]:
        return await self._call(lambda device: device.read(spans))

    async def write(self, extents: Sequence[Extent]) -> None:
        async with self._writing:
            self._unflushed.append(extents)
            try:
                await self._call(lambda device: device.write(extents))
            except OSError:
                self._unflushed.pop()
                self._forget(extents)
                raise

    async def flush(self) -> None:
        async with self._writing:
            await self._call(lambda device: device.flush())
            for extents in filter(None, self._unflushed):
                for first, data in extents:
                    if first in self._watched:
                        self._watched[first] = data[:SECTOR_BYTES]
                self._last_flushed = {first: data[:SECTOR_BYTES]}
            self._unflushed = []

    async def is_blank(self) -> bool:
        return await self._call(lambda device: device.is_blank())

    async def stats(self, *, reset: bool = False) -> dict[str, int]:
        return await self._call(lambda device: device.stats(reset=reset))

    async def costs(self, since: int) -> Costs:
        return await self._call(lambda device: device.costs(since))

    async def park(self) -> None:
        await self._call(lambda device: device.park())

    async def grow(self, size_bytes: int) -> None:
        await self._call(lambda device: device.grow(size_bytes))
        if self.inner.learns_size_on_connecting:
            await self.flush()  # If its server has been restarted, this reconnects.
            if self.inner.geometry == self.geometry or self.inner.geometry.size_bytes < size_bytes:
                await self._change_to_a_larger_link()
        self._geometry = self.inner.geometry

    async def _change_to_a_larger_link(self) -> None:
        """The old link is kept until the new one works: some servers end with their last client,
        and some admit only one."""
        try:
            async with asyncio.timeout(_SECOND_LINK_S):
                spare = await self._connect()
        except OSError as error:
            log.info("cannot ask the disk for its size: %s", error_message(error))
            return
        try:
            async with self._writing, self._reconnecting:
                is_larger = spare.geometry.total_sectors > self.inner.geometry.total_sectors
                if is_larger and not await self._difference(self.inner, spare):
                    await self.inner.flush()  # So that no write on the old link can land later.
                    self.inner, spare = spare, self.inner
        finally:
            await spare.close()

    def _forget(self, extents: Sequence[Extent]) -> None:
        """After a write that failed, its sectors may hold anything."""
        for known in (self._watched, self._last_flushed):
            for sector in [sector for sector in known if _versions(sector, [extents])]:
                del known[sector]

    async def _call(self, action: Callable[[Device], Awaitable[T]]) -> T:
        """Once the outage has lasted too long, each call gets one more try on a new link."""
        deadline, late = None, False
        while True:
            device = self.inner
            try:
                return await action(device)
            except ConnectionError as error:
                cause: OSError | None = error
            deadline = deadline or (self._lost_at or time.monotonic()) + self._outage_s
            while cause:
                if late or self._refusal:
                    away = f"the disk has been away for over {self._outage_s:g} s"
                    raise DiskGone(self._refusal or f"{away}: {error_message(cause)}")
                late = time.monotonic() > deadline
                await asyncio.sleep(0 if late else _RETRY_S)
                cause = await self._replace(device, cause)

    async def _replace(self, lost: Device, cause: OSError) -> OSError | None:
        """Try once to put a new link in place of `lost`. Returns why that failed."""
        async with self._reconnecting:
            if self.inner is not lost:
                return None
            if self._lost_at is None:
                self._lost_at = time.monotonic()
                log.warning("%s; trying again for %g s", error_message(cause), self._outage_s)
            try:
                await lost.close()
                self.inner, self._lost_at = await self._resume(lost), None
            except OSError as error:
                return error
            log.info("the disk is back")
            return None

    async def _resume(self, lost: Device) -> Device:
        if self._refusal:
            raise DiskGone(self._refusal)
        device = await self._connect()
        try:
            if difference := await self._difference(lost, device):
                self._refusal = f"the disk came back, but {difference}; restart the server"
                log.error("%s", self._refusal)
                raise DiskGone(self._refusal)
            for extents in list(self._unflushed):
                await device.write(extents)
        except BaseException:
            await device.close()
            raise
        return device

    async def _difference(self, lost: Device, device: Device) -> str | None:
        if device.geometry.total_sectors < self.geometry.total_sectors:
            return "it is smaller"
        if device.foreign_writes > (lost.foreign_writes if device.boot_id == lost.boot_id else 0):
            return "somebody else has written to it"
        known = self._last_flushed | self._watched
        found = await device.read([(sector, 1) for sector in known])
        for (sector, expected), data in zip(known.items(), found, strict=True):
            if data != expected and data not in _versions(sector, self._unflushed):
                return "it holds another volume, or somebody else has used this one"
        return None


def _versions(sector: int, writes: list[Sequence[Extent]]) -> list[bytes]:
    return [
        data[(sector - first) * SECTOR_BYTES :][:SECTOR_BYTES]
        for extents in writes
        for first, data in extents
        if first <= sector < first + len(data) // SECTOR_BYTES
    ]
