"""Holes, fallocate, copying inside the server, unnamed files and birth time."""

import ctypes
import errno
import os
import subprocess

import pytest

from tests.mounting import failure

pytestmark = pytest.mark.needs("fuse")

KEEP_SIZE, PUNCH, ZERO = 1, 3, 16
MIB = 1 << 20
_libc = ctypes.CDLL(None, use_errno=True)


def fallocate(descriptor, mode, offset, size):
    if _libc.fallocate(descriptor, mode, ctypes.c_int64(offset), ctypes.c_int64(size)):
        raise OSError(ctypes.get_errno(), "fallocate")


@pytest.fixture
def file(here):
    descriptor = os.open(here / "f", os.O_RDWR | os.O_CREAT)
    yield descriptor
    os.close(descriptor)
    os.unlink(here / "f")


def test_seeking_finds_data_and_holes(file):
    os.pwrite(file, b"x" * 8192, MIB)
    os.ftruncate(file, 3 * MIB)
    assert [os.lseek(file, at, os.SEEK_DATA) for at in (0, MIB + 5)] == [MIB, MIB + 5]
    assert [os.lseek(file, at, os.SEEK_HOLE) for at in (7, MIB)] == [7, MIB + 8192]
    assert failure(os.lseek, file, MIB + 8192, os.SEEK_DATA) == errno.ENXIO
    for at in (-1, 3 * MIB):
        assert failure(os.lseek, file, at, os.SEEK_HOLE) == errno.ENXIO
    os.pwrite(file, b"end", 3 * MIB)
    assert os.lseek(file, 3 * MIB, os.SEEK_HOLE) == 3 * MIB + 3


@pytest.mark.parametrize("options", [[], ["--sparse=always"], ["--reflink=never"]])
def test_a_sparse_file_is_copied_with_its_holes(here, file, options):
    for index in range(16):
        os.pwrite(file, b"x" * 4096, index * MIB)
    subprocess.run(["cp", *options, here / "f", here / "copy"], check=True)
    assert (here / "copy").stat().st_blocks * 512 == 64 << 10
    assert (here / "copy").read_bytes() == (here / "f").read_bytes()


def test_each_mode_of_fallocate(file):
    def state():
        found = os.fstat(file)
        return found.st_size, found.st_blocks * 512

    fallocate(file, 0, 0, 2 * MIB + 4096)
    assert state() == (2 * MIB + 4096, 2 * MIB + 4096)
    os.pwrite(file, b"x" * 20_000, 0)
    fallocate(file, PUNCH, 100, 12_288)
    assert state() == (2 * MIB + 4096, 2 * MIB - 4096)
    fallocate(file, ZERO, 19_000, 10)
    assert os.pread(file, 20_000, 0) == b"".join(
        (b"x" * 100, bytes(12_288), b"x" * 6612, bytes(10), b"x" * 990)
    )
    fallocate(file, KEEP_SIZE, 0, 3 * MIB)
    assert state() == (2 * MIB + 4096, 2 * MIB + 4096)
    for mode in (0, KEEP_SIZE):
        assert failure(fallocate, file, mode, 0, 1 << 40) == errno.ENOSPC
    assert state() == (2 * MIB + 4096, 2 * MIB + 4096)


def test_an_unnamed_file_can_be_given_a_name_and_is_otherwise_discarded(here, python):
    before = python.statfs().inodes
    for name in ("kept", None):
        file = os.open(here, os.O_TMPFILE | os.O_RDWR, 0o640)
        os.write(file, b"whole")
        assert os.fstat(file).st_nlink == 0
        if name:
            os.link(f"/proc/self/fd/{file}", here / name, src_dir_fd=file, follow_symlinks=True)
            assert os.fstat(file).st_nlink == 1
        os.close(file)
    assert os.listdir(here) == ["kept"] and python.read("kept") == b"whole"
    assert any(python.statfs().inodes == before + 1 for _ in range(1000))


def test_birth_time_is_the_servers(here, python):
    for name in "abcde":
        (here / name).write_text(name)
    shown = subprocess.check_output(["stat", "-c", "%.9W", here / "e"], text=True)
    assert int(shown.replace(".", "")) == python.stat("e").birthtime_ns
