"""A private Ceph cluster on loopback: one monitor, and three OSDs with their data in memory."""

import subprocess
import time
import uuid
from contextlib import ExitStack

from tests.system.backends import NbdkitStack, free_port

OSDS = 3


class Cluster:
    def __init__(self, folder):
        self.folder, self.conf = folder, folder / "ceph.conf"
        self.osds = {}
        self._running = ExitStack()

    def tool(self, name, *arguments):
        command = [name, "-c", self.conf, *map(str, arguments)]
        return subprocess.run(
            command, check=True, capture_output=True, text=True, timeout=180
        ).stdout

    def _daemon(self, name, identity):
        command = [name, "-c", self.conf, "-f", "-i", str(identity)]
        process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        self._running.callback(process.wait)
        self._running.callback(process.kill)
        return process

    def __enter__(self):
        with ExitStack() as on_failure:
            on_failure.push(self)
            self._start()
            on_failure.pop_all()
        return self

    def __exit__(self, *_):
        self._running.close()

    def _start(self):
        fsid, monitor = uuid.uuid4(), f"v2:127.0.0.1:{free_port()}"
        self.conf.write_text(
            f"""[global]
            fsid = {fsid}
            mon host = {monitor}
            public addr = 127.0.0.1
            cluster addr = 127.0.0.1
            auth cluster required = none
            auth service required = none
            auth client required = none
            osd objectstore = memstore
            osd crush chooseleaf type = 0
            osd pool default size = {OSDS}
            osd pool default min size = 2
            mon data avail crit = 1
            run dir = {self.folder}
            admin socket =
            log file = {self.folder}/$name.txt
            mon cluster log file = {self.folder}/cluster.txt
            crash dir = {self.folder}
            mon data = {self.folder}/$name
            osd data = {self.folder}/$name
            """.replace("            ", "")
        )
        monmap = self.folder / "monmap"
        self.tool("monmaptool", "--create", "--addv", "a", f"[{monitor}]", "--fsid", fsid, monmap)
        self.tool("ceph-mon", "--mkfs", "-i", "a", "--monmap", monmap)
        self._daemon("ceph-mon", "a")
        for _ in range(OSDS):
            number = int(self.tool("ceph", "osd", "create"))
            (self.folder / f"osd.{number}").mkdir()
            self.tool("ceph-osd", "--mkfs", "-i", number)
            self.osds[number] = self._daemon("ceph-osd", number)
        self.tool("ceph", "osd", "pool", "create", "rbd", 8)
        self.wait_for_osds(OSDS)

    def wait_for_osds(self, count):
        deadline = time.monotonic() + 120
        while f"{count} up" not in self.tool("ceph", "osd", "stat"):
            assert time.monotonic() < deadline, f"there never were {count} OSDs up"
            time.sleep(0.5)


class CephStack(NbdkitStack):
    """The file-system server on a new RBD image, behind qemu-nbd."""

    def __init__(self, folder, cluster):
        super().__init__(folder)
        self.cluster, self.name = cluster, uuid.uuid4().hex
        cluster.tool("rbd", "create", "--size", "64M", "--image-feature", "layering", self.name)

    def command(self):
        image = f"rbd:rbd/{self.name}:conf={self.cluster.conf}"
        return ["qemu-nbd", "-b", "127.0.0.1", "-p", self.port, "-t", "-e", 4, "-f", "raw", image]

    def fsck(self):
        self.stop()
        self.cluster.tool("rbd", "export", self.name, self.image)
        super().fsck()
