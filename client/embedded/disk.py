"""A disk for the disk shell: that of the stack which runs on an image, or else one of its own.

A disk of its own has no file system on top, so every sector can be written.
"""

import contextlib
import errno
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from client.embedded.claim import SECRET_FILE, claimed_folder, last_line
from client.embedded.experiment import arguments
from client.embedded.lease import join, stack_environment
from client.embedded.settings import StackSettings
from platterfs_shared.experiments import DISK_OPTIONS
from platterfs_shared.process.program import PARENT_VARIABLE
from protocol.units import parse_address

_Reached = tuple[tuple[str, int], Path]
"""The disk server's address, and the file that holds its secret."""


@contextlib.contextmanager
def reach_disk(settings: StackSettings) -> Iterator[_Reached]:
    folder = claimed_folder(settings.image) if settings.image else None
    lease = join(folder, settings) if folder else None
    if lease is None:
        with _own_server(settings) as reached:
            yield reached
        return
    try:
        if lease.disk_address is None:
            raise OSError(errno.EBUSY, "its running stack is too old to join", settings.image)
        yield parse_address(lease.disk_address), Path(lease.secret_file)
    finally:
        lease.give_up()


@contextlib.contextmanager
def _own_server(settings: StackSettings) -> Iterator[_Reached]:
    with tempfile.TemporaryDirectory(prefix="platterfs-disk-") as folder:
        secret = Path(folder, SECRET_FILE)
        command = [
            *(sys.executable, "-P", "-m", "diskserver"),
            settings.image or os.path.join(folder, "disk.img"),
            *map(str, settings.geometry or ()),
            *("--delay", f"{settings.delay_us or 0:f}", "--port", "0", f"--secret-file={secret}"),
            *arguments(settings.experiment, DISK_OPTIONS),
        ]
        with (
            open(Path(folder, "log"), "a+b") as log,
            subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=log,
                env=stack_environment() | {PARENT_VARIABLE: str(os.getpid())},
                start_new_session=True,  # Ctrl-C is for the shell.
            ) as server,
        ):
            try:
                assert server.stdout is not None
                if not (ready := server.stdout.readline().split()):
                    raise OSError(errno.EIO, f"the disk server did not start: {last_line(log)}")
                yield parse_address(ready[1].decode()), secret
            finally:
                server.terminate()
            if server.wait():
                raise OSError(errno.EIO, f"the disk server did not stop cleanly: {last_line(log)}")
