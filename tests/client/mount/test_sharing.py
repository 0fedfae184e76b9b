"""Two mounts at work in one directory, and listings of a directory that changes."""

import ctypes
import errno
import os
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.mounting import acting_as, failure

pytestmark = pytest.mark.needs("fuse")


@pytest.mark.parametrize("mode", ["ab", "a+b"])
def test_appends_from_two_mounts_stay_whole(here, there, mode):
    def append(top, letter):
        with open(top / "log", mode, buffering=0) as file:
            for _ in range(300):
                file.write(letter * 99 + b"\n")

    (here / "log").touch()
    with ThreadPoolExecutor() as pool:
        list(pool.map(append, [here, there], [b"a", b"b"]))
    assert sorted((here / "log").read_bytes().split()) == [b"a" * 99] * 300 + [b"b" * 99] * 300


def test_time_never_runs_backwards(here, there):
    (here / "stamp").touch()
    for top in [here] * 20 + [there] * 20:
        (here / "source").write_text("new")
        written = (here / "source").stat()
        os.utime(top / "stamp")
        assert (top / "stamp").stat().st_mtime_ns > written.st_mtime_ns


CALLS = {
    "create": lambda logs: (logs / "today").touch(),
    "mkdir": lambda logs: (logs / "today").mkdir(),
    "symlink": lambda logs: (logs / "today").symlink_to("f"),
    "link": lambda logs: os.link(logs / "f", logs / "today"),
    "rename": lambda logs: (logs / "f").rename(logs / "today"),
    "unlink": lambda logs: (logs / "f").unlink(),
    "chmod": lambda logs: (logs / "f").chmod(0o600),
    "truncate": lambda logs: os.truncate(logs / "f", 0),
    "setxattr": lambda logs: os.setxattr(logs / "f", "user.a", b"1"),
}


@pytest.mark.parametrize("call", CALLS)
def test_a_change_lands_in_the_directory_that_has_the_name_now(here, there, python, call):
    def state(name):
        return [(entry.name, entry.stat) for entry in python.scandir(name, stat=True)]

    (here / "logs").mkdir()
    (here / "logs/f").write_text("old")
    (there / "logs").rename(there / "old")
    (there / "logs").mkdir()
    (there / "logs/f").write_text("new")
    old, new = state("old"), state("logs")
    CALLS[call](here / "logs")
    assert state("old") == old and state("logs") != new


def test_a_working_directory_that_is_moved_takes_new_files_still(here, python):
    (here / "d/e").mkdir(parents=True)
    held = os.open(here / "d/e", os.O_RDONLY)
    python.rename("d", "moved")
    os.mkdir("new", dir_fd=held)
    os.close(held)
    assert python.listdir("moved/e") == ["new"]


def test_a_position_in_a_listing_outlasts_a_rewind(here, python):
    libc = ctypes.CDLL(None)
    libc.opendir.restype = libc.readdir.restype = ctypes.c_void_p
    libc.telldir.restype = ctypes.c_long

    def next_name():
        return ctypes.string_at(libc.readdir(stream) + 19)

    for index in range(1100):
        os.close(os.open(here / f"{index:04}", os.O_CREAT))
    stream = ctypes.c_void_p(libc.opendir(bytes(here)))
    seen = [(libc.telldir(stream), next_name()) for _ in range(1102)]
    for position, name in (seen[0], seen[900], seen[0], seen[1101], seen[1], seen[2]):
        libc.seekdir(stream, ctypes.c_long(position))
        assert next_name() == name
    libc.closedir(stream)

    renamed = 0
    for entry in os.scandir(here):  # This directory takes more than one page from the server.
        renamed += 1
        if entry.name.endswith("0"):
            os.rename(entry, here / f"x{entry.name}")
    assert renamed == 1100


@pytest.mark.needs("root")
def test_an_attribute_is_created_on_a_file_that_may_only_be_written(here):
    (here / "f").touch()
    (here / "f").chmod(0o222)
    with acting_as(1001):
        os.setxattr(here / "f", "user.a", b"1", os.XATTR_CREATE)
        assert failure(os.setxattr, here / "f", "user.a", b"2", os.XATTR_CREATE) == errno.EEXIST


@pytest.mark.needs("root")
@pytest.mark.parametrize("mode", ["ab", "r+b"])
def test_a_program_that_is_written_to_loses_its_capabilities(here, mode):
    (here / "f").touch()
    os.setxattr(here / "f", "security.capability", bytes([1, 0, 0, 2, 1]) + bytes(15))
    with open(here / "f", mode) as file:
        file.write(b"changed")
    assert os.listxattr(here / "f") == []
