"""Mounted file systems, each on a disk server of its own with the same geometry and scheduler."""

import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager

from tests.diskserver.running import Disk, eventually, tool
from tests.fsserver.service.wire import Wire
from tests.mounting import Mount
from tests.stack import Server
from tests.system.backends import free_port

DISK_OPTIONS = ("--scheduler", "c-look")


class Peer:
    """`mounted` starts with cold caches, and ends with everything written home."""

    def __init__(self, folder, geometry, delay_us):
        self.folder, self.image = folder, folder / "disk.img"
        self.geometry, self.delay_us = geometry, delay_us

    def __enter__(self):
        self._running = ExitStack()
        self.is_new = not self.image.exists()
        options = ("--delay", self.delay_us, *DISK_OPTIONS)
        disk = Disk(self.folder, *options, geometry=self.geometry, nbd=True)
        self.disk = self._running.enter_context(disk)
        try:
            self.start()
        except BaseException:
            self._running.close()
            raise
        return self

    def __exit__(self, *_):
        self._running.close()

    def measure(self, workload, *, writes):
        """Cylinders crossed and seconds taken. Mounting is left out, as is an idle unmount."""
        with self.mounted() as path:
            self.disk.ask("park")
            self.disk.ask("stats", True)
            started = time.perf_counter()
            workload(path)
            if writes:
                self.write_home()
            seconds = time.perf_counter() - started
            return {"cylinders": self.disk.ask("stats")["seek_distance"], "seconds": seconds}


class Platter(Peer):
    allocator = "groups"

    def start(self):
        self.socket = self.folder / "fs.sock"
        arguments = (
            "--disk",
            self.disk.address,
            "--socket",
            self.socket,
            "--allocator",
            self.allocator,
        )
        self._running.enter_context(
            Server("platterfs-server", *arguments, log=self.folder / "fs.log")
        )

    @contextmanager
    def mounted(self):
        with Mount("--socket", self.socket) as self._mount, Wire(str(self.socket)) as self._wire:
            self.write_home()
            yield self._mount.path
            self.write_home()

    def write_home(self):
        assert self._wire.call("drop_caches") == [None, None]


class FirstFit(Platter):
    allocator = "first-fit"


class Ext4(Peer):
    """The kernel's ext4, on a loop device over the disk server's NBD export."""

    def start(self):
        self.point = self.folder / "mnt"
        self.point.mkdir(exist_ok=True)
        if self.is_new:
            with self._block_device() as loop:
                eager = "lazy_itable_init=0,lazy_journal_init=0"
                tool("mkfs.ext4", "-q", "-b", 4096, "-m", 0, "-E", eager, loop)

    @contextmanager
    def _block_device(self):
        export = self.folder / "export"
        export.mkdir(exist_ok=True)
        with (
            subprocess.Popen(["nbdfuse", "-C", "1", export / "disk", self.disk.uri]),
            ExitStack() as undo,
        ):
            undo.callback(subprocess.run, ["umount", "--lazy", export])
            eventually((export / "disk").exists)
            loop = tool("losetup", "-f", "--show", "--direct-io=on", export / "disk").strip()
            undo.callback(tool, "losetup", "-d", loop)
            with open(f"/sys/block/{loop.removeprefix('/dev/')}/queue/scheduler", "w") as scheduler:
                scheduler.write("mq-deadline")
            yield loop

    @contextmanager
    def mounted(self):
        with self._block_device() as loop:
            tool("mount", "-o", "noatime", loop, self.point)
            try:
                self._wait_until_idle()
                yield self.point
            finally:
                self.write_home()

    def _wait_until_idle(self):
        """After mounting, ext4 reads its bitmaps in the background. That is not held against it."""
        before = None
        while before != (before := self.disk.ask("stats")["requests"]):
            time.sleep(0.1)

    def write_home(self):
        if self.point.is_mount():
            tool("umount", self.point)


PEERS = {"PlatterFS": Platter, "first-fit": FirstFit, "ext4": Ext4}


@contextmanager
def sshfs(folder):
    """With no encryption: straight to the SFTP server over loopback."""
    served, point, port = folder / "served", folder / "sshfs", free_port()
    for path in (served, point):
        path.mkdir(exist_ok=True)
    listen = f"TCP-LISTEN:{port},bind=127.0.0.1,nodelay,reuseaddr"
    with subprocess.Popen(["socat", listen, "EXEC:/usr/lib/openssh/sftp-server"]) as server:
        try:
            eventually(lambda: tool("ss", "-Hltn", f"sport = :{port}"))
            tool("sshfs", "-o", f"directport={port}", f"127.0.0.1:{served}", point)
            try:
                yield point
            finally:
                tool("umount", point)
        finally:
            server.terminate()


@contextmanager
def fuse2fs(folder):
    """ext4 in user space, in C, on a local file."""
    image, point = folder / "ext4.img", folder / "fuse2fs"
    if not image.exists():
        point.mkdir()
        tool("mkfs.ext4", "-q", "-b", 4096, image, "2G")
    quietly = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(["fuse2fs", image, point, "-f"], **quietly):
        eventually(point.is_mount)
        try:
            yield point
        finally:
            tool("umount", point)


@contextmanager
def null_file_system(folder, *, has_files):
    point = folder / "null"
    point.mkdir(exist_ok=True)
    command = [sys.executable, "-m", "benchmarks.null_fs", point, *["--has-files"] * has_files]
    with subprocess.Popen(command):
        eventually(point.is_mount)
        try:
            yield point
        finally:
            tool("umount", point)
