"""What POSIX programs expect, beyond what the state machine can compare with the host."""

import ctypes
import errno
import mmap
import os
import signal
import socket
import stat
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.client.mount.machine import WHITEOUT, renameat2
from tests.client.mount.test_delegation import become_the_holder
from tests.mounting import acting_as

pytestmark = pytest.mark.needs("fuse")


def test_a_file_stays_usable_after_unlink_and_then_returns_its_space(here):
    free = os.statvfs(here).f_bfree
    with open(here / "f", "w+b", buffering=0) as file:
        os.unlink(here / "f")
        file.write(b"x" * (2 << 20))
        file.truncate(1 << 20)
        assert os.fstat(file.fileno()).st_nlink == 0
        with open(f"/proc/self/fd/{file.fileno()}", "rb") as again:
            assert again.read() == b"x" * (1 << 20)
        assert os.statvfs(here).f_bfree <= free - 256
    assert any(os.statvfs(here).f_bfree >= free - 2 for _ in range(1000))  # Release is not awaited.


def test_a_hole_reads_as_zeros_and_takes_no_space(here):
    with open(here / "f", "w+b", buffering=0) as file:
        os.pwrite(file.fileno(), b"end", 1 << 40)
        assert os.pread(file.fileno(), 9, (1 << 40) - 2) == b"\0\0end"
    assert (here / "f").stat().st_blocks <= 16


def test_times_keep_their_nanoseconds_and_saturate_beyond_64_bits(here):
    (here / "f").touch()
    os.utime(here / "f", ns=(-1, 1_234_567_890_123_456_789))
    found = (here / "f").stat()
    assert (found.st_atime_ns, found.st_mtime_ns) == (-1, 1_234_567_890_123_456_789)
    os.utime(here / "f", (0, 1 << 40))
    assert (here / "f").stat().st_mtime_ns == (1 << 63) - 1


def test_a_directory_shows_each_change_to_it_at_once(here):
    seen = [here.stat()]
    for change in ((here / "d").mkdir, (here / "f").touch, (here / "d").rmdir):
        change()
        seen.append(here.stat())
    assert [(each.st_nlink, each.st_size) for each in seen] == [(2, 0), (3, 1), (3, 2), (2, 1)]
    assert [each.st_mtime_ns for each in seen] == sorted({each.st_mtime_ns for each in seen})


def test_fifos_and_sockets_carry_data(here):
    os.mkfifo(here / "fifo")
    pipe = os.open(here / "fifo", os.O_RDWR)
    os.unlink(here / "fifo")
    os.write(pipe, b"through")
    assert os.read(pipe, 99) == b"through"
    assert os.fstat(pipe).st_nlink == 0
    os.close(pipe)
    with socket.socket(socket.AF_UNIX) as listener, socket.socket(socket.AF_UNIX) as caller:
        listener.bind(str(here / "socket"))
        listener.listen()
        assert caller.connect_ex(str(here / "socket")) == 0


@pytest.mark.needs("root")
def test_a_device_node_keeps_its_number_and_cannot_be_opened(here):
    os.mknod(here / "null", stat.S_IFCHR | 0o666, os.makedev(1, 3))
    assert (here / "null").stat().st_rdev == os.makedev(1, 3)
    with pytest.raises(PermissionError):
        os.open(here / "null", os.O_RDONLY)


@pytest.mark.needs("root")
def test_another_user_owns_what_they_create_and_is_held_to_the_modes(here):
    here.chmod(0o777)
    (here / "private").touch(0o600)
    with acting_as(1001):
        (here / "theirs").touch()
        with pytest.raises(PermissionError):
            (here / "private").read_bytes()
    assert ((here / "theirs").stat().st_uid, (here / "theirs").stat().st_gid) == (1001, 1001)


@pytest.mark.needs("root")
@pytest.mark.parametrize("flags", [os.O_TRUNC, os.O_APPEND])
def test_a_program_that_another_user_changes_loses_setuid(here, flags):
    (here / "f").write_bytes(b"program")
    (here / "f").chmod(0o6777)
    with acting_as(1001), open(os.open(here / "f", os.O_WRONLY | flags), "wb") as file:
        file.write(b"" if flags == os.O_TRUNC else b"more")
    assert stat.S_IMODE((here / "f").stat().st_mode) == 0o777


def test_a_mapping_writes_in_place_even_through_an_appending_descriptor(here):
    (here / "f").write_bytes(b"0123456789")
    with open(here / "f", "a+b") as file, mmap.mmap(file.fileno(), 0) as mapped:
        mapped[2:4] = b"xx"
        mapped.flush()
    assert (here / "f").read_bytes() == b"01xx456789"


def test_a_long_listing_gives_each_name_once_while_names_are_removed(here):
    names = [f"{index:04}" + "x" * (index % 200) for index in range(700)]
    for name in names:
        os.mknod(here / name)
    assert os.listdir(here) == names
    seen = []
    for entry in os.scandir(here):
        seen.append(entry.name)
        os.unlink(entry)
    assert seen == names
    assert subprocess.check_output(["ls", "-a", here]).split() == [b".", b".."]


def test_a_rewound_directory_shows_new_names(here):
    descriptor = os.open(here, os.O_RDONLY)
    assert os.listdir(descriptor) == []
    (here / os.fsdecode(b"\xff\n[")).touch()
    assert os.listdir(descriptor) == [os.fsdecode(b"\xff\n[")]
    os.close(descriptor)


def test_more_callers_than_workers_are_all_served(here, volume):
    def work(index):
        (here / str(index)).write_text(str(index))
        return (here / str(index)).read_text()

    with ThreadPoolExecutor(100) as pool:
        volume.fs.process.send_signal(signal.SIGSTOP)
        try:
            waiting = [pool.submit(os.statvfs, here) for _ in range(100)]
        finally:
            volume.fs.process.send_signal(signal.SIGCONT)
        assert all(each.result().f_namemax == 255 for each in waiting)
        assert list(pool.map(work, range(200))) == [str(index) for index in range(200)]


def test_an_open_that_races_with_replacements_gets_one_whole_version(here):
    def replace(name):
        for _ in range(150):
            (here / name).write_text(name * 3)
            (here / name).rename(here / "target")

    def read():
        seen = set()
        while not all(each.done() for each in writers):
            seen.add((here / "target").read_text())
        return seen

    (here / "target").write_text("aaa")
    with ThreadPoolExecutor(4) as pool:
        writers = [pool.submit(replace, name) for name in "ab"]
        readers = [pool.submit(read) for _ in range(2)]
        assert [each.result() for each in writers] == [None, None]
        assert readers[0].result() | readers[1].result() == {"aaa", "bbb"}


def test_an_access_list_is_refused_as_unsupported(here):
    with pytest.raises(OSError) as refusal:
        os.getxattr(here, "system.posix_acl_access")
    assert refusal.value.errno == errno.ENOTSUP


def test_a_rename_can_leave_a_whiteout(here):
    (here / "f").write_text("moved")
    renameat2(here / "f", here / "g", WHITEOUT)
    assert (here / "g").read_text() == "moved"
    assert ((here / "f").stat().st_mode, (here / "f").stat().st_rdev) == (stat.S_IFCHR, 0)


def test_an_open_after_a_direct_write_keeps_no_page(here, volume):
    """A reader may have filled any of them with old bytes while that write was under way."""
    (here / "f").write_bytes(bytes(1 << 20))
    become_the_holder(here, volume)
    assert (here / "f").read_bytes() == bytes(1 << 20)
    direct = os.open(here / "f", os.O_RDWR | os.O_DIRECT)
    os.write(direct, mmap.mmap(-1, 4096))
    os.close(direct)
    # Python's own mmap would stat the file first, and the kernel would drop the pages for that.
    libc, size, resident = ctypes.CDLL(None), ctypes.c_size_t(1 << 20), (ctypes.c_ubyte * 256)()
    libc.mmap.restype = ctypes.c_void_p
    file = os.open(here / "f", os.O_RDONLY)
    start = ctypes.c_void_p(
        libc.mmap(None, size, mmap.PROT_READ, mmap.MAP_PRIVATE, file, ctypes.c_long(0))
    )
    outcome = libc.mincore(start, size, resident)
    libc.munmap(start, size)
    os.close(file)
    assert outcome == 0 and not any(resident)
