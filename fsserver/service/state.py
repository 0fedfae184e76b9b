"""What all connections share: the disk, the volume on it, and the tasks at work on them."""

import asyncio
import errno
import logging
from collections.abc import AsyncIterator, Callable, Coroutine
from contextlib import asynccontextmanager, suppress
from typing import Any, Self

from fsserver.devices.device import Device
from fsserver.format.superblock import Superblock
from fsserver.jobs.orphans import free_in_background
from fsserver.operations import paths
from fsserver.operations.session import OpenFiles
from fsserver.service.delegation import Delegation
from fsserver.service.locktable import LockTable
from fsserver.service.passwords import Passwords
from fsserver.service.peer import Peer
from fsserver.storage.disk import Disk
from fsserver.storage.guard import Guarded
from fsserver.storage.label import Label, read_label
from fsserver.storage.store import Settings
from fsserver.volume import ONLY_TRACES, Volume
from platterfs_shared.process.polling import Poller
from protocol import mounts
from protocol.errors import error_message

NOT_OURS = "the disk does not hold PlatterFS; the superuser can erase and format it with f"

log = logging.getLogger(__name__)


class Service:
    def __init__(self, device: Guarded, settings: Settings) -> None:
        self.disk = Disk(device)
        self.open_files = OpenFiles()
        self.passwords = Passwords()
        self.peers: set[Peer] = set()
        self.locks = LockTable()
        self.delegation = Delegation(self.peers, self._close_spares)
        self.poller = Poller()
        self.paused = False
        """While this is set, no request starts."""
        self.lost_volume = False
        """Whether a format or a rollback gave up the old volume, and could not open the new."""
        self._device = device
        self._settings = settings
        self._volume: Volume | None = None
        self._no_volume = NOT_OURS
        self._tasks: set[asyncio.Task[None]] = set()
        self._after_pause: list[Callable[[], None]] = []
        self._resetting = asyncio.Lock()

    @classmethod
    async def attach(cls, device: Device, settings: Settings) -> Self:
        """Open the volume, or format a blank disk. Any other disk is left untouched."""
        service = cls(device if isinstance(device, Guarded) else Guarded(device), settings)
        try:
            await service._open()
        except BaseException:
            await service._device.close()
            raise
        return service

    @property
    def has_volume(self) -> bool:
        return self._volume is not None

    @property
    def volume(self) -> Volume:
        if self._volume is None:
            raise OSError(errno.ENODEV, self._no_volume)
        return self._volume

    def spawn(self, work: Coroutine[Any, Any, None]) -> None:
        """Tasks are never cancelled: a client that leaves cannot cut a commit short."""
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    def when_unpaused(self, action: Callable[[], None]) -> None:
        if self.paused:
            self._after_pause.append(action)
        else:
            action()

    @asynccontextmanager
    async def exclusively(self) -> AsyncIterator[None]:
        """The requests under way finish first, and no other starts until the caller is done.

        If the caller replaces the volume, this ends only once the mounts show nothing of the old.
        """
        async with self.delegation.withheld():
            async with self._resetting:  # A pause would keep the mounts from answering.
                before = self._volume
            try:
                async with self._alone():
                    yield
            finally:
                if self._volume is not before and not self.paused:
                    async with self._resetting:
                        await self._reset_mounts()

    @asynccontextmanager
    async def _alone(self) -> AsyncIterator[None]:
        if self.paused:
            cause = "the disk is being formatted or rolled back, or the server is stopping"
            raise OSError(errno.EBUSY, cause)
        try:
            await self._pause()
            yield
        finally:
            self.paused = False
            waiting, self._after_pause = self._after_pause, []
            for action in waiting:
                asyncio.get_running_loop().call_soon(self.when_unpaused, action)

    async def format(self, by: Peer, *, force: bool) -> None:
        """Nothing else runs meanwhile, and no handle or directory of the old volume survives."""
        if not force:
            await self._check_empty()  # A refusal should not have to wait for other clients.
        Superblock.plan(self._device.geometry)  # A disk that is too small is refused untouched.
        async with self.exclusively():
            if not force:
                await self._check_empty()  # A request that was under way may have made a file.
            await self._device.claim()
            await self._replace_volume(by)

    async def reopen(self) -> None:
        """Open the volume again, as a start does, which finishes a rollback that has begun."""
        old, self._volume = self.volume.store, None
        try:
            await old.close()
            self._volume = await Volume.open(self.disk, Label(old.superblock, []), self._settings)
            await self._volume.store.committer.sync()
        except OSError as error:
            self._no_volume = f"{error_message(error)}; restart the server to recover"
            raise
        finally:
            self.lost_volume = self._volume is None
            for peer in self.peers:
                peer.go_stale()

    async def close(self) -> None:
        """Finish the requests under way, and leave everything on the disk."""
        try:
            async with self.delegation.withheld():
                while self._tasks:  # A format among them would lift the pause.
                    await self._pause()
                self.paused = True
            if self._volume:
                for peer in list(self.peers):
                    await free_in_background(self._volume.store, peer.become(None, None))
                await self._volume.store.close()
            elif self.lost_volume:
                raise OSError(errno.EIO, self._no_volume)
        finally:
            await self._device.close()

    async def _reset_mounts(self) -> None:
        answers = []
        for peer in self.delegation.mounts:
            if peer.notify is not None:
                answers.append(asyncio.Event())
                peer.resets.append(answers[-1])
                peer.notify(mounts.Reset())
        with suppress(TimeoutError):  # By then a stopped mount's names and attributes have expired.
            async with asyncio.timeout(mounts.RESET_WAIT_S):
                for answer in answers:
                    await answer.wait()

    def _close_spares(self, peer: Peer) -> None:
        peer.may_have_spares = False
        if orphans := [inode for handle in list(peer.spares) for inode in peer.close(handle)]:
            free_in_background(self.volume.store, orphans)

    async def _open(self) -> None:
        label = await read_label(self.disk)
        if not (label.is_certain if label else await self._device.is_blank()):
            self._no_volume = ONLY_TRACES if label else NOT_OURS
            log.warning("%s", self._no_volume)
            return
        Superblock.plan(self._device.geometry)  # A disk that is too small is refused untouched.
        await self._device.claim()
        if label := await read_label(self.disk):  # Its last holder may have changed it.
            self._volume = await Volume.open(self.disk, label, self._settings)
        else:
            log.info("formatting a blank disk")
            self._volume = await Volume.format(self.disk, self._settings)

    async def _pause(self) -> None:
        self.paused = True
        self.passwords.closed.set()
        while others := self._tasks - {asyncio.current_task()}:
            await asyncio.wait(others)
        self.passwords.closed.clear()

    async def _check_empty(self) -> None:
        if self._volume is None:
            foreign = "the disk holds something that is not PlatterFS"
            raise OSError(
                errno.ENOTEMPTY, ONLY_TRACES if self._no_volume is ONLY_TRACES else foreign
            )
        if (await self._volume.store.run(paths.root)).size:
            raise OSError(errno.ENOTEMPTY, "the disk holds files")
        if self._volume.store.snapshots.ids:
            raise OSError(errno.ENOTEMPTY, "the disk holds snapshots")

    async def _replace_volume(self, by: Peer) -> None:
        old, self._volume = self._volume, None
        try:
            if old:
                with suppress(OSError):  # Formatting is a way out of a volume that is read-only.
                    await old.store.close()
            self._volume = await Volume.format(self.disk, self._settings)
        except OSError as error:
            self._no_volume = f"formatting failed ({error_message(error)}); try f again"
            raise
        finally:
            self.lost_volume = self._volume is None
            root = self._volume.root if self._volume else None
            for peer in self.peers:
                kept = peer.uid if peer.trusted or peer is by else None
                peer.become(kept, root if peer is by or peer.cwd_path == b"/" else None)
        log.info("the disk has been formatted")
