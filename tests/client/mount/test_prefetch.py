"""Files that the mount has fetched before they were opened are never shown out of date."""

import errno
import os

import pytest

import platterfs
from tests.client.mount.test_delegation import become_the_holder
from tests.mounting import Mount, failure
from tests.stack import Stack

pytestmark = pytest.mark.needs("fuse")

NAMES = [f"{index:02}" for index in range(40)]


def contents(name):
    return name.encode() * (1 + 97 * int(name) ** 2)


def begin_reading(top, stack, fs):
    """The files after the first few are fetched, and not yet opened."""
    for name in NAMES:
        fs.write_file(name, contents(name))
    become_the_holder(top, stack)
    assert sorted(os.listdir(top)) == NAMES
    for name in NAMES[:4]:
        assert (top / name).read_bytes() == contents(name)


def test_changes_by_the_mount_and_by_others_show(here, volume, python):
    begin_reading(here, volume, python)
    expected = {name: contents(name) for name in NAMES}
    with open(here / "04", "r+b") as file:
        file.write(b"mine")
    expected["04"] = b"mine" + contents("04")[4:]
    os.truncate(here / "05", 3)
    expected["05"] = b"050"
    os.rename(here / "07", here / "06")
    expected["06"] = expected.pop("07")
    for name in ("04", "05", "06"):
        assert (here / name).read_bytes() == expected[name]
    python.write("08", 0, b"theirs")
    expected["08"] = b"theirs" + contents("08")[6:]
    become_the_holder(here, volume)
    assert {name: (here / name).read_bytes() for name in os.listdir(here)} == expected


def test_a_file_that_the_account_may_not_read_is_not_had_that_way_and_spoils_no_other(tmp_path):
    with Stack(tmp_path) as stack, platterfs.connect(stack.socket) as fs:
        for name in NAMES:
            fs.write_file(name, contents(name))
        fs.chmod("09", 0o600)
        with Mount("--socket", stack.socket, "--user", 7) as mount:
            become_the_holder(mount.path, stack)
            for name in sorted(set(os.listdir(mount.path)) & set(NAMES)):
                if name == "09":
                    assert failure((mount.path / name).read_bytes) == errno.EACCES
                else:
                    assert (mount.path / name).read_bytes() == contents(name)
