import contextlib
import socket
from pathlib import Path

import pytest

from diskserver.service.connection import MAX_LOGGED_REFUSALS
from diskserver.service.host import MAX_CONNECTIONS
from tests.diskserver.running import Disk, eventually, packed, read_to_end, tool, unpacked

HELLO = b"\xc1" + packed(1, "hello", [])


@pytest.mark.needs("cc")
@pytest.mark.parametrize(("style", "geometry"), [("plain", "200 16"), ("yes", "Yes 200 16")])
def test_a_c_client_drives_the_length_prefixed_dialect(tmp_path, style, geometry):
    source, client = Path(__file__).with_name("old_client.c"), tmp_path / "client"
    tool("cc", "-Wall", "-Werror", "-o", client, source)
    with Disk(tmp_path, "--info-reply", style) as server:
        assert tool(client, server.port, geometry) == "4 endings passed\n"


def test_a_health_check_is_silent_and_refusals_are_logged_up_to_a_limit(tmp_path):
    with Disk(tmp_path) as server:
        before = server.log.read_text()
        assert server.say(b"") == b""
        assert server.log.read_text() == before
        assert server.say(b"R 0 99\n" * 1000).count(b"No ") == 1000
    log = server.log.read_text()
    assert log.count("refused: the sector must be 0 to 15") == MAX_LOGGED_REFUSALS
    assert "after 900 more refusals" in log


@pytest.mark.parametrize(
    ("opening", "request_", "delay"),
    [(b"", b"X 1 1\n", 0), (HELLO, packed(2, "read", [[[0, 3200]]]), 1)],
    ids=["lines", "msgpack"],
)
def test_a_client_that_never_reads_stalls_only_itself(tmp_path, opening, request_, delay):
    with Disk(tmp_path, "--delay", delay) as server, server.dial() as greedy:
        greedy.sendall(opening)
        greedy.settimeout(0.15)
        with pytest.raises(TimeoutError):
            for _ in range(2000):
                greedy.sendall(request_ * 10_000)
        assert server.say(b"W 0 0 1 x\n") == b"Yes\n"
        assert server.memory_bytes() < 140 << 20
        assert server.stop() == 0


def test_a_slow_reader_gets_every_answer_in_order(tmp_path):
    script = b"".join(b"W 0 0 5 %05d\nR 0 0\n" % number for number in range(20_000))
    with Disk(tmp_path) as server:
        answers = server.say(script).split(b"\n")
    assert [answer[4:9] for answer in answers[1::2]] == [b"%05d" % n for n in range(20_000)]


def test_connections_past_the_limit_are_refused_by_name_until_one_leaves(tmp_path):
    with Disk(tmp_path) as server, contextlib.ExitStack() as held:
        for _ in range(MAX_CONNECTIONS):
            client = held.enter_context(server.dial())
            client.sendall(b"I\n")
            assert client.recv(99) == b"200 16\n"
        assert server.say(b"I\n") == b"No the limit of 256 connections is reached\n"
        assert "limit of 256" in unpacked(server.say(HELLO))[0][2]
        client.close()
        eventually(lambda: server.say(b"I\n") == b"200 16\n")


def test_stopping_tells_each_client_why(tmp_path):
    with Disk(tmp_path) as server, server.dial() as client:
        client.sendall(b"I\n")
        assert client.recv(99, socket.MSG_PEEK)
        assert server.stop() == 0
        assert read_to_end(client) == b"200 16\nNo the disk server is stopping\n"
