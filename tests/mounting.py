"""`platterfs mount` as a real process, for tests and benchmarks."""

import contextlib
import os
import signal
import subprocess
import tempfile
from pathlib import Path

from tests.fsserver.service.wire import Wire
from tests.stack import Server


class Mount(Server):
    """Mounted on `path`, a new directory that every local user can reach."""

    def __init__(self, *args, on_import_path=False, **options):
        self._folder = tempfile.TemporaryDirectory(prefix="pfs")
        os.chmod(self._folder.name, 0o755)
        self.path = Path(self._folder.name, "mnt")
        self.path.mkdir()
        if on_import_path:
            options["env"] = {**os.environ, "PYTHONPATH": str(self.path)}
        log = self.path.with_name("log")
        super().__init__("platterfs", "mount", self.path, *args, log=log, **options)

    def unmount(self):
        """As a user would. Returns the exit status."""
        subprocess.run(["fusermount3", "-u", self.path], check=True)
        return self.process.wait(60)

    @contextlib.contextmanager
    def stopped(self):
        self.process.send_signal(signal.SIGSTOP)
        try:
            yield
        finally:
            self.process.send_signal(signal.SIGCONT)

    def flags(self):
        """Its options in the kernel's table, or None if it is not there."""
        for line in Path("/proc/self/mounts").read_text().splitlines():
            if line.split()[1] == str(self.path):
                return set(line.split()[3].split(","))
        return None

    def __exit__(self, *_):
        try:
            self.stop(signal.SIGTERM)
        finally:
            if self.flags():
                subprocess.run(["fusermount3", "-uz", self.path], check=True)
            text = self.log.read_text()
            self._folder.cleanup()
        assert "Traceback" not in text and "internal error" not in text, text


def clients(stack):
    """As `top` sees them. Asking recalls nobody."""
    with Wire(stack.socket) as wire:
        return wire.call("activity")[1]["clients"]


def failure(call, *arguments):
    """The errno that a call fails with, or None."""
    try:
        call(*arguments)
    except OSError as error:
        return error.errno
    return None


@contextlib.contextmanager
def acting_as(uid):
    """Root takes on a local user, whose group has the same number."""
    os.setegid(uid)
    os.seteuid(uid)
    try:
        yield
    finally:
        os.seteuid(0)
        os.setegid(0)


FROM_SOURCE = """if True:
    import sys
    from importlib import machinery as m
    loaders = (m.SourceFileLoader, [".py"]), (m.ExtensionFileLoader, m.EXTENSION_SUFFIXES)
    sys.path_hooks.insert(0, m.FileFinder.path_hook(*loaders))
    sys.path_importer_cache.clear()
"""
"""The start of a script that patches the mount's classes, which compiled code would not notice."""
