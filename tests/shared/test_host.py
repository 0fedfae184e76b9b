import errno
import fcntl
import os
import resource
import socket
import threading

import pytest

from platterfs_shared import host
from protocol.errors import error_from_wire, error_name

MEBIBYTE = 1 << 20


def refusing(number):
    def refuse(*_):
        raise OSError(number, os.strerror(number))

    return refuse


@pytest.fixture(params=[3, 1100])
def pair(request):
    """Two connected sockets, whose descriptors are no lower than the parameter."""
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(limits[0], 2048), limits[1]))
    low = socket.socketpair()
    ends = [socket.socket(fileno=fcntl.fcntl(end, fcntl.F_DUPFD, request.param)) for end in low]
    for end in low:
        end.close()
    yield ends
    for end in ends:
        end.close()
    resource.setrlimit(resource.RLIMIT_NOFILE, limits)


def test_data_and_a_hang_up_make_a_descriptor_readable(pair):
    ours, theirs = pair
    both = [ours.fileno(), theirs.fileno()]
    assert host.wait_readable(both, 0) == host.wait_readable(both, 0.01) == []
    theirs.send(b"x")
    assert host.wait_readable(both) == [ours.fileno()]
    ours.recv(1)
    theirs.close()
    assert host.wait_readable(both[:1]) == both[:1]


def test_a_full_socket_is_waited_for_until_it_takes_more(pair):
    ours, theirs = pair
    ours.setblocking(False)
    sent = 0
    with pytest.raises(BlockingIOError):
        while True:
            sent += ours.send(bytes(4096))
    reader = threading.Timer(0.05, theirs.recv, (sent, socket.MSG_WAITALL))
    reader.start()
    host.wait_writable(ours.fileno())
    assert ours.send(b"x") == 1
    reader.join()


@pytest.fixture
def sparse(tmp_path):
    """A hole, a mebibyte of data, and a hole."""
    with (tmp_path / "sparse").open("w+b", buffering=0) as file:
        file.truncate(3 * MEBIBYTE)
        os.pwrite(file.fileno(), b"x" * MEBIBYTE, MEBIBYTE)
        yield file.fileno()


def test_runs_cover_exactly_the_range(sparse):
    assert list(host.file_runs(sparse, 5, 3 * MEBIBYTE - 5)) == [
        (5, MEBIBYTE, True),
        (MEBIBYTE, 2 * MEBIBYTE, False),
        (2 * MEBIBYTE, 3 * MEBIBYTE - 5, True),
    ]


@pytest.mark.parametrize("lseek", [None, refusing(errno.EINVAL), lambda *_: 0])
def test_all_is_data_where_the_host_cannot_find_holes(sparse, monkeypatch, lseek):
    if lseek:
        monkeypatch.setattr(os, "lseek", lseek)
    else:
        monkeypatch.delattr(os, "SEEK_DATA")
        monkeypatch.delattr(os, "SEEK_HOLE")
    assert list(host.file_runs(sparse, 0, 3 * MEBIBYTE)) == [(0, 3 * MEBIBYTE, False)]


def test_fsync_stands_in_for_a_full_flush_that_is_not_offered_but_not_for_one_that_failed(
    sparse, monkeypatch
):
    synced = []
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(os, "fsync", synced.append)
    monkeypatch.setattr(fcntl, "fcntl", refusing(errno.ENOTSUP))
    host.sync_file(sparse)
    monkeypatch.setattr(fcntl, "fcntl", refusing(errno.EIO))
    with pytest.raises(OSError, match="Input/output"):
        host.sync_file(sparse)
    assert synced == [sparse]


def test_errors_have_linuxs_names_on_the_wire_whatever_the_host_calls_them(monkeypatch):
    monkeypatch.delattr(errno, "ENOKEY")
    monkeypatch.setattr(errno, "errorcode", {93: "ENOATTR", 102: "EOPNOTSUPP"})  # As on macOS.
    names = [error_name(OSError(number, "why")) for number in (host.ENOKEY, 93, 102)]
    assert names == ["ENOKEY", "ENODATA", "ENOTSUP"]
    assert error_from_wire("ENOKEY", "why").errno == host.ENOKEY
