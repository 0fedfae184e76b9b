"""Mounted file systems, each on a disk server of its own with the same geometry and scheduler."""

import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager

from benchmarks.meter import took
from tests.diskserver.running import Disk, eventually, tool
from tests.fsserver.service.wire import Wire
from tests.mounting import Mount
from tests.stack import Server
from tests.system.backends import free_port

QUIETLY = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}


class Peer:
    """`mounted` starts with cold caches, and ends with everything written home."""

    def __init__(self, folder, geometry, timing=()):
        """`timing` has the disk server's options. With none, nothing takes time."""
        self.folder, self.geometry, self.timing = folder, geometry, timing

    def __enter__(self):
        self.is_new = not (self.folder / "disk.img").exists()
        options = ("--scheduler", "c-look", *self.timing)
        with ExitStack() as self._running:
            disk = Disk(self.folder, *options, geometry=self.geometry, nbd=True)
            self.disk = self._running.enter_context(disk)
            self.disk_pids = [disk.process.pid]
            self.start()
            self._running = self._running.pop_all()
        return self

    def __exit__(self, *_):
        self._running.close()

    def measure(self, workload, *, writes):
        """Mounting is left out, as are an idle unmount and the disk's own processor time."""

        def work():
            workload(path)
            if writes:
                self.write_home()

        with self.mounted() as path:
            self.disk.ask("park")
            self.disk.ask("stats", True)
            times = took(work, without=self.disk_pids)
            return {"cylinders": self.disk.ask("stats")["seek_distance"], **times._asdict()}


class Platter(Peer):
    allocator = "groups"

    def start(self):
        self.socket = self.folder / "fs.sock"
        places = ("--disk", self.disk.address, "--socket", self.socket)
        arguments = (*places, "--allocator", self.allocator)
        self._running.enter_context(
            Server("platterfs-server", *arguments, log=self.folder / "fs.log")
        )

    @contextmanager
    def mounted(self):
        with Mount("--socket", self.socket) as mount, Wire(str(self.socket)) as self._wire:
            self.write_home()
            yield mount.path
            self.write_home()

    def write_home(self):
        assert self._wire.call("drop_caches") == [None, None]


class FirstFit(Platter):
    allocator = "first-fit"


class OnLoopDevice(Peer):
    """A file system of Linux's, on a loop device over the disk server's NBD export."""

    mkfs = ()

    def start(self):
        self.point, export, undo = self.folder / "mnt", self.folder / "export", self._running
        for path in (self.point, export):
            path.mkdir(exist_ok=True)
        command = ["nbdfuse", "-C", "1", export / "disk", self.disk.uri]
        self.disk_pids.append(undo.enter_context(subprocess.Popen(command)).pid)
        undo.callback(subprocess.run, ["umount", "--lazy", export])
        eventually((export / "disk").exists)
        self.loop = tool("losetup", "-f", "--show", "--direct-io=on", export / "disk").strip()
        undo.callback(tool, "losetup", "-d", self.loop)
        with open(f"/sys/block/{self.loop.removeprefix('/dev/')}/queue/scheduler", "w") as knob:
            knob.write("mq-deadline")
        if self.is_new:
            tool(*self.mkfs, self.loop)

    @contextmanager
    def mounted(self):
        tool("blockdev", "--flushbufs", self.loop)
        self.mount()
        try:
            self._wait_until_idle()
            yield self.point
        finally:
            self.write_home()

    def mount(self):
        tool("mount", "-o", "noatime", self.loop, self.point)

    def write_home(self):
        if self.point.is_mount():
            tool("umount", self.point)

    def _wait_until_idle(self):
        """After mounting, ext4 reads its bitmaps in the background. That is not held against it."""
        before = None
        while before != (before := self.disk.ask("stats")["requests"]):
            time.sleep(0.05)


class Ext4(OnLoopDevice):
    mkfs = ("mkfs.ext4", "-q", "-b", 4096, "-m", 0, "-E", "lazy_itable_init=0,lazy_journal_init=0")


class Xfs(OnLoopDevice):
    mkfs = ("mkfs.xfs", "-q")


class Btrfs(OnLoopDevice):
    mkfs = ("mkfs.btrfs", "-q", "-m", "single")


class Fuse2fs(Ext4):
    def mount(self):
        self._daemon = subprocess.Popen(["fuse2fs", self.loop, self.point, "-f"], **QUIETLY)
        eventually(self.point.is_mount)

    def write_home(self):
        super().write_home()
        self._daemon.wait()  # It writes its cache out only after the unmount.


PEERS = {
    "PlatterFS": Platter,
    "first-fit": FirstFit,
    "ext4": Ext4,
    "XFS": Xfs,
    "btrfs": Btrfs,
    "fuse2fs": Fuse2fs,
}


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
    with subprocess.Popen(["fuse2fs", image, point, "-f"], **QUIETLY):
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
