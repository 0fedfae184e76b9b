"""The installed programs, run as real processes for tests and benchmarks."""

import shutil
import signal
import subprocess
import sysconfig
import tempfile
from pathlib import Path


def program(name):
    return str(Path(sysconfig.get_path("scripts")) / name)


def run(name, *args, **options):
    """Run an installed program to its end. Output is text unless `input` is bytes."""
    options.setdefault("input", "")
    options.setdefault("text", isinstance(options["input"], str))
    options.setdefault("timeout", 170)
    return subprocess.run([program(name), *map(str, args)], capture_output=True, **options)


class Server:
    """A server process that has printed its `ready` line. Its standard error goes to `log`."""

    def __init__(self, name, *args, log, **options):
        self.log = Path(log)
        with self.log.open("ab") as errors:
            command = [program(name), *map(str, args)]
            self.process = subprocess.Popen(
                command, stdout=subprocess.PIPE, stderr=errors, text=True, **options
            )
        try:
            self.ready = self.process.stdout.readline()
            assert self.ready.startswith("ready"), f"{name} did not start: {self.log.read_text()}"
        except BaseException:
            self.kill()
            raise

    @property
    def address(self):
        """The first HOST:PORT, or the socket's path, on the `ready` line."""
        return self.ready.split()[1]

    def stop(self, how=signal.SIGTERM):
        """Send the signal and return the exit status."""
        self.process.send_signal(how)
        try:
            return self.process.wait(60)
        finally:
            self.process.kill()
            self.process.stdout.close()

    def kill(self):
        self.stop(signal.SIGKILL)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stop()


class Stack:
    """A disk server and a file-system server on an image in `folder`."""

    def __init__(self, folder, geometry=(1024, 64), disk_args=(), fs_args=(), env=None):
        self.folder = Path(folder)
        self.image = self.folder / "disk.img"
        self.geometry, self.disk_args, self.fs_args = geometry, disk_args, fs_args
        self.env = env
        self._sockets = Path(tempfile.mkdtemp(prefix="pfs"))  # A socket's path must be short.
        self._sockets.chmod(0o755)
        self.socket = str(self._sockets / "fs.sock")
        self.port = 0
        self.disk = self.fs = None

    def start_disk(self):
        arguments = (self.image, *self.geometry, "--port", self.port, *self.disk_args)
        self.disk = Server("platterfs-disk", *arguments, log=self.folder / "disk.log", env=self.env)
        self.port = int(self.disk.address.rpartition(":")[2])

    def start_fs(self):
        arguments = ("--disk", self.disk.address, "--socket", self.socket, *self.fs_args)
        self.fs = Server("platterfs-server", *arguments, log=self.folder / "fs.log", env=self.env)

    def start(self):
        self.port = 0
        self.start_disk()
        self.start_fs()

    def stop(self, how=signal.SIGTERM):
        for server in (self.fs, self.disk):
            if server:
                server.stop(how)

    def restart(self, how=signal.SIGTERM):
        self.stop(how)
        self.start()

    def shell(self, script, *args, **options):
        return run("platterfs", "--socket", self.socket, *args, input=script, **options)

    def answers(self, script):
        """The lines that a script prints."""
        return self.shell(script).stdout.splitlines()

    def fsck(self):
        """Stop both servers and insist on a clean volume."""
        self.stop()
        result = run("platterfs-fsck", self.image, "--data")
        assert result.returncode == 0, result.stdout + result.stderr

    def __enter__(self):
        try:
            self.start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        self.stop()
        shutil.rmtree(self._sockets)
        for log in self.folder.glob("*.log"):
            text = log.read_text()
            assert "Traceback" not in text and "internal error" not in text, text


def peak_memory_bytes(pid):
    """The most that a live process has had resident."""
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return next((int(line.split()[1]) << 10 for line in lines if line.startswith("VmHWM")), 0)
