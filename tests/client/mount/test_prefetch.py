"""Files that the mount has fetched before they were opened are never shown out of date."""

import errno
import os

import pytest

import platterfs
from tests.client.mount.relay import counted_mount
from tests.client.mount.test_delegation import become_the_holder
from tests.mounting import failure
from tests.stack import Stack

pytestmark = pytest.mark.needs("fuse")

NAMES = [f"{index:02}" for index in range(40)]
FIRST_NAMES = [f"-{index:02}" for index in range(12)]


def contents(name):
    return name.encode() * (1 + 97 * max(int(name), 0) ** 2)


@pytest.fixture
def alone(tmp_path):
    """Servers on which no other mount can recall the delegation, and a client in /d."""
    with Stack(tmp_path) as stack, platterfs.connect(stack.socket) as fs:
        fs.mkdir("/d")
        fs.chdir("/d")
        for name in FIRST_NAMES + NAMES:
            fs.write_file(name, contents(name))
        yield stack, fs


def list_as_the_holder(top, stack):
    become_the_holder(top, stack)
    os.statvfs(top)  # By its answer the mount has heard of the grant.
    return sorted(os.listdir(top))


def begin_reading(top, stack, counts):
    """The files that follow the first ones are fetched, and not yet opened."""
    assert list_as_the_holder(top, stack) == FIRST_NAMES + NAMES
    for name in FIRST_NAMES:
        assert (top / name).read_bytes() == contents(name)
    assert counts["read_files"]


def test_changes_by_the_mount_and_by_others_show(alone):
    stack, fs = alone
    expected = {name: contents(name) for name in FIRST_NAMES + NAMES}
    with counted_mount(stack) as (mount, counts):
        top = mount.path / "d"
        begin_reading(top, stack, counts)
        with open(top / "04", "r+b") as file:
            file.write(b"mine")
        expected["04"] = b"mine" + contents("04")[4:]
        with open(top / "03", "wb") as file:
            file.write(contents("03")[::-1])
        expected["03"] = contents("03")[::-1]
        os.truncate(top / "05", 3)
        expected["05"] = b"050"
        os.rename(top / "07", top / "06")
        expected["06"] = expected.pop("07")
        for name in ("03", "04", "05", "06"):
            assert (top / name).read_bytes() == expected[name]
        fs.write("08", 0, b"theirs")
        expected["08"] = b"theirs" + contents("08")[6:]
        names = list_as_the_holder(top, stack)
        assert (top / "08").read_bytes() == expected["08"]
        assert {name: (top / name).read_bytes() for name in names} == expected


def test_a_file_that_the_account_may_not_read_is_not_had_that_way_and_spoils_no_other(alone):
    stack, fs = alone
    for name in {".", *FIRST_NAMES, *NAMES} - {"09"}:
        fs.chown(name, 7, 7)  # A mount fetches ahead only when it opens a file of its account's.
    fs.chmod("09", 0o600)
    with counted_mount(stack, "--user", 7) as (mount, counts):
        top = mount.path / "d"
        begin_reading(top, stack, counts)
        for name in NAMES:
            if name == "09":
                assert failure((top / name).read_bytes) == errno.EACCES
            else:
                assert (top / name).read_bytes() == contents(name)


def test_guesses_that_keep_failing_are_given_up(tmp_path):
    """Only a directory's last 4,096 names count as neighbours, and those are never opened."""
    names = [f"{index:04}" for index in range(4500)]
    with Stack(tmp_path) as stack:
        stack.answers("mkdir /d\n" + "".join(f"mk /d/{n}\nw /d/{n} 4 {n}\n" for n in names))
        with counted_mount(stack) as (mount, counts):
            assert list_as_the_holder(mount.path / "d", stack) == names
            for name in names[:400]:
                assert (mount.path / "d" / name).read_text() == name
            assert 0 < counts["read_files"] <= 200
