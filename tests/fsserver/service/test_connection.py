"""Raw frames against a real server: order, halting, limits and strangers."""

import os
import socket
import struct
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest

from fsserver.service import listener
from tests.fsserver.service.wire import Wire, framed
from tests.stack import Stack

NOBODY = 65534


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with Stack(tmp_path_factory.mktemp("wire"), fs_args=["--socket-mode", "666"]) as running:
        yield running
        running.fsck()


@pytest.fixture
def wire(server):
    with Wire(server.socket) as connected:
        assert connected.call("format", True) == [None, None]
        yield connected


def resident_bytes(server):
    pages = Path(f"/proc/{server.fs.process.pid}/statm").read_text().split()[1]
    return int(pages) * os.sysconf("SC_PAGESIZE")


def as_stranger(path, **options):
    """The kernel notes who connects, so only that needs the other identity."""
    os.seteuid(NOBODY)
    try:
        return Wire(path, **options)
    finally:
        os.seteuid(0)


def test_a_connection_starts_with_hello(server):
    with Wire(server.socket, hello=False) as wire:
        assert wire.call("stat", b"/")[0] == "EPROTO"
        assert wire.call("hello", 99, "a later field")[1]["version"] == 1


@pytest.mark.parametrize(
    ("request_", "error", "cause"),
    [
        (("explode",), "ENOSYS", "explode"),
        (("stat",), "EINVAL", "path, at, follow"),
        (("stat", "text"), "EINVAL", "path"),
        (("stat", b"/", None, True, 0), "EINVAL", "path, at, follow"),
        (("read", b"f", None, -1, 1), "EINVAL", "offset"),
        (("read", b"", 131105, 0, 1), "EBADF", "131105"),
        (("create", b"f", None, 0o100644, [1]), "EINVAL", "owner"),
    ],
)
def test_a_bad_request_is_refused_by_name_and_the_connection_goes_on(wire, request_, error, cause):
    found, message = wire.call(*request_)
    assert found == error and cause in message
    assert wire.call("whoami") == [None, 1]


@pytest.mark.parametrize(
    "junk",
    [
        b"POST / HTTP/1.1\r\n\r\n",
        struct.pack(">I", 5) + b"\xdd\xff\xff\xff\xff",
        struct.pack(">I", 100_001) + b"\x91" * 100_000 + b"\x00",
        struct.pack(">I", 1) + b"\xc1",
        framed(1, "stat", [[[0] * 4000] * 200]),
        framed("id", "stat", []),
    ],
    ids=["http", "huge array", "deep", "invalid", "many items", "id"],
)
def test_a_broken_frame_ends_only_its_own_connection(server, wire, junk):
    with Wire(server.socket) as rude:
        rude.socket.sendall(junk)
        assert rude.receive()[:2] == [0, "EPROTO"]
        assert rude.receive() is None
    assert wire.call("whoami") == [None, 1]


def test_requests_run_in_order_across_waits_and_are_answered_after_a_half_close(wire):
    script = [("replace", [b"f", None, b"", 0o644])]
    for index in range(100):
        script += [("write", [b"f", None, None, b"%099d\n" % index])]
        script += [("drop_caches" if index % 10 else "sync", [])]
    script += [("read", [b"f", None, 0, 99_999])]
    wire.socket.sendall(b"".join(framed(n, *request) for n, request in enumerate(script, 1)))
    wire.socket.shutdown(socket.SHUT_WR)
    replies = {reply[0]: reply[1:] for reply in iter(wire.receive, None)}
    assert len(replies) == len(script)
    assert replies[len(script)] == [None, b"".join(b"%099d\n" % index for index in range(100))]


def test_a_failure_halts_what_was_sent_behind_it_until_resume(wire):
    wire.socket.sendall(
        framed(1, "unlink", [b"missing"], ["EFBIG"])
        + framed(2, "create", [b"a"], True)
        + framed(3, "create", [b"a"], True)
        + framed(4, "create", [b"b"])
        + framed(5, "resume", [])
        + framed(6, "create", [b"b"])
    )
    errors = [wire.receive()[1] for _ in range(6)]
    assert errors == ["ENOENT", None, "EEXIST", "ECANCELED", None, None]


@pytest.mark.parametrize("request_", [("read", [b"f", None, 0, 1 << 20]), ("sync", [])])
def test_a_client_that_never_reads_is_stopped_and_starves_nobody(server, wire, request_):
    wire.call("replace", b"f", None, bytes(1 << 20), 0o644)
    before = resident_bytes(server)
    with Wire(server.socket) as greedy:
        greedy.socket.settimeout(1)
        with pytest.raises(TimeoutError):
            for _ in range(2000):
                greedy.socket.sendall(framed(1, *request_) * 1000)
        assert wire.call("create", b"other")[0] is None
        assert resident_bytes(server) - before < 32 << 20


def test_connections_past_the_limit_are_told_so(server, wire):
    with ExitStack() as opened:
        for _ in range(listener.MAX_CONNECTIONS - 1):
            assert opened.enter_context(Wire(server.socket)).greeting[0] is None
        with Wire(server.socket, hello=False) as extra:
            assert extra.receive() == [0, "EMFILE", "the server already has 512 connections"]
    while True:
        with suppress(OSError, TypeError), Wire(server.socket) as later:
            if later.greeting[0] is None:
                break


@pytest.mark.needs("root")
def test_another_system_user_starts_logged_out_and_needs_a_password(server, wire):
    wire.call("passwd", b"secret", 7)
    with as_stranger(server.socket) as stranger:
        assert stranger.greeting[1]["uid"] is None
        for request in (
            ("list", b"/"),
            ("format",),
            ("login", 1),
            ("login", 8),
            ("login", 7, b"no"),
        ):
            assert stranger.call(*request)[0] == "EACCES"
        assert stranger.call("hello", 1)[1]["uid"] is None
        assert stranger.call("login", 7, b"secret") == [None, None]
        assert stranger.call("create", b"mine")[0] is None
        assert stranger.call("create", b"claimed", None, 0o100644, [1, 1])[0] == "EPERM"
        assert stranger.call("login", 1)[0] == "EACCES"


@pytest.mark.needs("root")
def test_another_system_user_cannot_use_up_the_connections(server, wire):
    with ExitStack() as opened:
        for _ in range(listener.MAX_CONNECTIONS_PER_STRANGER + 1):
            last = opened.enter_context(as_stranger(server.socket, hello=False))
        assert last.receive()[1] == "EMFILE"
        assert opened.enter_context(Wire(server.socket)).greeting[1]["uid"] == 1


@pytest.mark.needs("root")
def test_by_default_another_system_user_cannot_connect_at_all(stack):
    with pytest.raises(PermissionError):
        as_stranger(stack.socket)


def test_a_format_among_busy_clients_leaves_a_clean_volume_and_answers_everyone(server, wire):
    with Wire(server.socket) as busy:
        requests = [("replace", [b"/f%d" % n, None, b"x" * 5000, 0o644]) for n in range(300)]
        busy.socket.sendall(b"".join(framed(1, *r) + framed(2, "sync", []) for r in requests[:30]))
        wire.socket.sendall(framed(1, "format", [True]))
        busy.socket.sendall(b"".join(framed(1, *request) for request in requests[30:]))
        assert [busy.receive()[1] for _ in range(330)] == [None] * 330
    assert wire.receive() == [1, None, None]
    assert wire.call("drop_caches") == [None, None]


@pytest.mark.parametrize("tail", [["ENOENT"], [1], [[b"ENOENT"]], [True, 0]])
def test_a_malformed_halt_on_is_refused_and_the_request_does_not_run(wire, tail):
    wire.socket.sendall(framed(1, "create", [b"f"], *tail))
    assert wire.receive()[1] == "EINVAL"
    wire.call("resume")
    assert wire.call("stat", b"f")[0] == "ENOENT"


def test_a_format_erases_files_only_when_forced(wire):
    wire.call("create", b"f")
    assert wire.call("format")[0] == "ENOTEMPTY"
