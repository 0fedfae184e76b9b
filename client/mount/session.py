"""The life of a mount: log in, mount, serve, unmount, commit. Status 0 means all is on the disk."""

import contextlib
import errno
import logging
import os
import signal
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from client.mount import device, kernel
from client.mount.account import Account
from client.mount.dispatch import Dispatcher
from client.mount.inodes import Inodes
from client.mount.loop import Loop, start
from client.mount.remote import Remote
from client.streams import to_stat
from platterfs_shared.process.program import EXIT_FAILED
from protocol import fs, mounts
from protocol.errors import error_message, printable

_IDLE_S = 1.0

log = logging.getLogger(__name__)


class Settings(NamedTuple):
    directory: str
    uid: int
    allow_other: bool
    suid: bool
    dev: bool
    read_only: bool
    source: str

    def fuse_options(self) -> list[str]:
        source = self.source.replace("\\", "\\\\").replace(",", "\\,")
        options = ["default_permissions", "noatime", f"fsname={source}", "subtype=platterfs"]
        options += ["suid" if self.suid else "nosuid", "dev" if self.dev else "nodev"]
        return options + ["ro"] * self.read_only + ["allow_other"] * self.allow_other


def serve(reach: Callable[[], str], settings: Settings) -> int:
    """Returns the exit status."""
    loop = Loop()
    with contextlib.closing(Account(loop, reach, settings.uid)) as account:
        loop.run(account.log_in())
        inodes = Inodes(to_stat(loop.run(account.link.call(fs.Lookup(b"/")))))
        remote = Remote(loop, account.link, inodes, settings.uid)
        _Session(account, remote, settings).stay_mounted()
        status: int = loop.run(_commit(account, remote))
        return status


async def _commit(account: Account, remote: Remote) -> int:
    try:
        if not account.is_logged_in:
            await account.log_in_again()
        remote.delegation.give_back()
        await remote.sync()
    except OSError as error:
        log.error("the last changes may not be on the disk: %s", error_message(error))
        return EXIT_FAILED
    if remote.has_lost_changes:
        log.error("some earlier changes may not be on the disk")
        return EXIT_FAILED
    return 0


class _Session:
    """Calls into the mount itself run in a thread, since this one has to answer them."""

    def __init__(self, account: Account, remote: Remote, settings: Settings) -> None:
        self._account, self._remote, self._loop = account, remote, remote.loop
        self._directory = settings.directory
        self._stop = self._loop.until_signalled(_stopping_signals())
        self._device = device.mount(settings.directory, settings.fuse_options())
        self._dispatcher = Dispatcher(self._device, account, remote, settings.allow_other)

    def stay_mounted(self) -> None:
        link = self._account.link
        link.on_notice, link.on_loss = self._on_notice, self._on_loss
        try:
            self._loop.watch(self._device.descriptor, self._dispatcher.take_calls)
            start(self._attend())
            start(self._settle_when_idle())
            self._loop.run(self._dispatcher.ended)
        finally:
            self._loop.unwatch(self._device.descriptor)
            self._device.close()
            if not self._device.has_ended:
                device.unmount(self._directory)

    async def _attend(self) -> None:
        await self._dispatcher.agreed
        with contextlib.suppress(OSError):
            await self._loop.in_thread(partial(_widen_read_ahead, self._directory))
        with contextlib.suppress(BrokenPipeError):
            print("ready", printable(self._directory), flush=True)
        await self._stop
        # Pages that were changed through a mapping are still in the kernel.
        await self._forget(
            [], [f.inode.node_id for f in self._dispatcher.files.open_files.values()]
        )
        self._dispatcher.ended.settle()

    async def _settle_when_idle(self) -> None:
        """Give back the spares, and learn that all is on the disk, which by then it is."""
        remote, changed_at = self._remote, 0
        while True:
            await self._loop.after(_IDLE_S)
            if remote.delegation.term and not remote.delegation.is_held:
                remote.delegation.give_back()
            if not remote.delegation.is_held:
                self._dispatcher.files.prefetcher.clear()
            if remote.synced_at < remote.changed_at == changed_at:
                with contextlib.suppress(OSError):
                    await remote.sync()
            changed_at = remote.changed_at

    def _on_notice(self, name: str) -> None:
        if name == "recall":
            self._remote.delegation.give_back()
        elif name == "reset":
            start(self._reset())

    async def _reset(self) -> None:
        """After a rollback or a format, the kernel must show nothing of the abandoned state."""
        remote, inodes = self._remote, self._remote.inodes
        names, held = list(inodes.root.children), self._held_by_kernel()
        self._end_login()
        inodes.abandon()
        remote.synced_at = remote.changed_at
        await self._forget(names, held)
        remote.link.send(mounts.ResetDone())

    def _on_loss(self) -> None:
        remote = self._remote
        if not self._account.is_logged_in or self._device.descriptor < 0:
            self._account.is_logged_in = False
            remote.abandon_behind()
            return
        self._account.is_logged_in = False
        log.error("lost the file-system server; calls fail until it is back")
        self._dispatcher.files.note_lost_server()
        for inode in remote.inodes.by_id.values():
            if inode.changed_at > remote.synced_at:
                remote.note_loss(inode, errno.EIO)
        remote.synced_at = remote.changed_at
        self._end_login()
        remote.abandon_behind()
        start(self._forget([], self._held_by_kernel()))

    def _end_login(self) -> None:
        self._remote.end_login()
        self._dispatcher.paths.forget_handles()

    def _held_by_kernel(self) -> list[int]:
        inodes = self._remote.inodes
        return [i.node_id for i in inodes.by_id.values() if i.lookups > 0 or i is inodes.root]

    async def _forget(self, top_names: list[bytes], node_ids: list[int]) -> None:
        def forget() -> None:
            for name in top_names:
                with contextlib.suppress(OSError):
                    self._device.forget_name(kernel.ROOT_ID, name)
            for node_id in node_ids:
                with contextlib.suppress(OSError):
                    self._device.forget_pages(node_id)

        await self._loop.in_thread(forget)


def _stopping_signals() -> list[int]:
    hangs_up = signal.getsignal(signal.SIGHUP) != signal.SIG_IGN  # As it is under nohup.
    return [signal.SIGINT, signal.SIGTERM, *[signal.SIGHUP] * hangs_up]


def _widen_read_ahead(directory: str) -> None:
    """The kernel reads 128 KiB at a time unless root raises this, for each mount."""
    root = os.stat(directory)
    if root.st_ino != kernel.ROOT_ID or os.major(root.st_dev):
        return  # Already unmounted, and the setting would be another file system's.
    with open(f"/sys/class/bdi/0:{os.minor(root.st_dev)}/read_ahead_kb", "w") as knob:
        knob.write(str(kernel.TRANSFER_BYTES >> 10))
