"""The life of a mount: log in, mount, serve, unmount, commit. Status 0 means all is on the disk."""

import asyncio
import contextlib
import errno
import logging
import os
import signal
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import pyfuse3

from client.mount import driver
from client.mount.account import log_in, watching
from client.mount.files import Files
from client.mount.inodes import TRANSFER_BYTES, Inodes
from client.mount.operations import Operations
from client.streams import to_stat
from platterfs_shared.process.program import EXIT_FAILED
from protocol import fs
from protocol.errors import error_message, printable
from protocol.link import Link

log = logging.getLogger(__name__)


class Settings(NamedTuple):
    directory: str
    uid: int
    allow_other: bool
    suid: bool
    dev: bool

    def fuse_options(self) -> set[str]:
        options = {"default_permissions", "noatime", "fsname=platterfs", "subtype=platterfs"}
        options |= {"suid" if self.suid else "nosuid", "dev" if self.dev else "nodev"}
        return options | {"allow_other"} if self.allow_other else options


async def serve(socket: str, settings: Settings) -> int:
    """Returns the exit status."""
    with contextlib.closing(await log_in(socket, settings.uid)) as link:
        inodes = Inodes(to_stat(await link.send(fs.Lookup(b"/"))), settings.uid)
        async with watching(socket, link):
            await _stay_mounted(link, inodes, settings)
            try:
                await link.send(fs.Sync())
            except OSError as error:
                log.error("the last changes may not be on the disk: %s", error_message(error))
                return EXIT_FAILED
    return 0


async def _stay_mounted(link: Link, inodes: Inodes, settings: Settings) -> None:
    loop, stop = asyncio.get_running_loop(), asyncio.Event()
    # Not left to first use: an import that searched the mount would wait for this very thread.
    loop.set_default_executor(ThreadPoolExecutor(1))
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # As by nohup.
            loop.add_signal_handler(number, stop.set)
    operations = Operations(link, inodes, for_others=settings.allow_other)
    try:
        pyfuse3.init(operations, settings.directory, settings.fuse_options())
    except RuntimeError:  # libfuse has printed the cause.
        raise OSError(errno.EPERM, "cannot mount here", settings.directory) from None
    attendant = asyncio.create_task(_attend(settings.directory, operations.files, stop))
    try:
        await driver.run()
    finally:
        attendant.cancel()
        pyfuse3.close(unmount=True)


async def _attend(directory: str, files: Files, stop: asyncio.Event) -> None:
    """Calls into the mount run in a thread, since this one has to answer them."""
    try:
        with contextlib.suppress(OSError):
            await asyncio.to_thread(_widen_read_ahead, directory)
        with contextlib.suppress(BrokenPipeError):
            print("ready", printable(directory), flush=True)
        await stop.wait()
        for number in files.open_inodes():  # Pages changed through mmap are still in the kernel.
            with contextlib.suppress(OSError):
                await asyncio.to_thread(pyfuse3.invalidate_inode, number)
    except Exception as error:
        log.error("unmounting after an error: %s", error)
    pyfuse3.terminate()


def _widen_read_ahead(directory: str) -> None:
    """The kernel reads 128 KiB at a time unless root raises this, for each mount."""
    root = os.stat(directory)
    if root.st_ino != pyfuse3.ROOT_INODE or os.major(root.st_dev):
        return  # Already unmounted, and the setting would be another file system's.
    with open(f"/sys/class/bdi/0:{os.minor(root.st_dev)}/read_ahead_kb", "w") as knob:
        knob.write(str(TRANSFER_BYTES >> 10))
