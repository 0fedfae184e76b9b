"""What a mount remembers from earlier must not mislead it later."""

import errno
import os
import time

import pytest

from tests.client.mount.test_delegation import become_the_holder
from tests.diskserver.running import eventually
from tests.mounting import Mount, acting_as, clients, failure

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


@pytest.mark.needs("root")
def test_a_write_drops_a_setuid_bit_that_another_client_has_set_since_the_open(here, python):
    python.write_file("f", b"")
    python.chmod("f", 0o777)
    with acting_as(1002), open(here / "f", "wb", buffering=0) as file:
        file.write(b"before")
        python.chmod("f", 0o4777)
        time.sleep(1)
        file.write(b"after")
    assert python.stat("f").mode & 0o7777 == 0o777


@pytest.mark.needs("root")
def test_a_sparse_file_that_is_filled_and_given_away_takes_up_the_quota(volume, here, python):
    python.set_quota(1077, 3 << 20)
    with open(here / "theirs", "wb", 0) as theirs, open(here / "filled", "wb", 0) as filled:
        os.fchown(theirs.fileno(), 1077, 1077)
        filled.truncate(4 << 20)
        become_the_holder(here, volume)
        for _ in range(64):
            theirs.write(b"x")
            filled.write(bytes(64 << 10))
            os.statvfs(here)  # Meanwhile the mount is told of more room.
        os.fchown(filled.fileno(), 1077, 1077)
        assert failure(theirs.write, bytes(9000)) == errno.EDQUOT
