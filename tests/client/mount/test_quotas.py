"""A mount that answers before the server has still gives EDQUOT to the call that met the limit."""

import errno
import os

import pytest

from tests.mounting import Mount, failure

pytestmark = pytest.mark.needs("fuse", "fusermount3")


@pytest.fixture
def home(volume):
    script = "quota 21 3M 40\npasswd 21\nsecret\n"
    assert volume.answers(script) == ["Yes"] * 2
    environment = {**os.environ, "PLATTERFS_PASSWORD": "secret"}
    with Mount("--socket", volume.socket, "--user", 21, env=environment) as mount:
        yield mount.path / "21"
    assert volume.answers("rm -r /21\nquota 21 default default\n") == ["Yes"] * 2


def test_every_write_that_was_answered_is_kept_and_statfs_foretells_how_many(home):
    room, written = os.statvfs(home), 0
    assert room.f_blocks * room.f_frsize == 3 << 20
    with open(home / "a", "wb", buffering=0) as file:
        while not (refusal := failure(file.write, bytes(4096))):
            written += 1
        os.fsync(file.fileno())
    assert (refusal, written) == (errno.EDQUOT, room.f_bavail)
    assert len((home / "a").read_bytes()) == written * 4096 and os.statvfs(home).f_bavail == 0


def test_exactly_as_many_files_can_be_made_as_statfs_says(home):
    assert (os.statvfs(home).f_files, os.statvfs(home).f_favail) == (40, 39)
    for number in range(20):
        (home / str(number)).touch()
    for number in range(20, 39):
        (home / str(number)).mkdir()
    assert failure((home / "more").touch) == errno.EDQUOT
    assert len(os.listdir(home)) == 39
