"""What a mount remembers from earlier must not mislead it later."""

import os

import pytest

from tests.client.mount.test_delegation import become_the_holder
from tests.diskserver.running import eventually
from tests.mounting import Mount, clients

pytestmark = pytest.mark.needs("fuse")


def test_spares_from_before_a_restart_are_not_used(stack):
    def holds_it():
        """Unlike `statfs`, a listing leaves the spares alone."""
        return os.listdir(mount.path) and any(c["has_delegation"] for c in clients(stack))

    with Mount("--socket", stack.socket) as mount:
        become_the_holder(mount.path, stack)
        for index in range(8):
            (mount.path / f"old{index}").write_bytes(b"old")
        folder = os.open(mount.path, os.O_RDONLY)
        os.fsync(folder)
        os.close(folder)
        stack.fs.kill()
        stack.start_fs()
        eventually(holds_it)
        for index in range(8):
            (mount.path / f"new{index}").write_bytes(b"new")
        assert [file.read_bytes() for file in sorted(mount.path.iterdir())] == (
            [b"new"] * 8 + [b"old"] * 8
        )
        assert mount.unmount() == 0


def test_a_listing_that_starts_with_a_seek_has_the_names_that_the_mount_made(here):
    for name in "abcd":
        (here / name).touch()
    folder = os.open(here, os.O_RDONLY)
    os.lseek(folder, 3, os.SEEK_SET)  # Past the two dots and one name.
    try:
        assert os.listdir(folder) == ["b", "c", "d"]
    finally:
        os.close(folder)
