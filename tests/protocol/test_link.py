import asyncio
import errno
import socket

import pytest

from protocol import disk
from protocol.framing import MAX_FRAME_BYTES
from protocol.link import Link
from tests.diskserver.running import framed, packed, unpacked


@pytest.fixture
async def ends():
    ours, theirs = socket.socketpair()
    loop = asyncio.get_running_loop()
    _, link = await loop.create_connection(lambda: Link("the peer"), sock=ours)
    with theirs:
        yield link, theirs
        link.close()
        await link.closed.wait()


async def test_requests_leave_in_order_and_replies_are_matched_by_id(ends):
    link, peer = ends
    first, second, third = (link.send(disk.Hello(version)) for version in (7, 8, 9))
    second.cancel()
    await asyncio.sleep(0)
    assert unpacked(peer.recv(999)) == [[1, "hello", [7]], [2, "hello", [8]], [3, "hello", [9]]]
    peer.sendall(packed(3, None, "third") + packed(2, None, 0) + packed(1, "ENOENT", "gone"))
    assert await third == "third"
    with pytest.raises(FileNotFoundError, match="gone"):
        await first


@pytest.mark.parametrize(
    ("last_words", "cause"),
    [
        (b"", "lost the connection to the peer"),
        (packed(0, "EPROTO", "too many"), "the peer hung up: too many"),
        (framed(b"\xc1"), "the peer does not speak this protocol"),
        (b"HTTP/1.1 400", "the peer does not speak this protocol"),
    ],
)
async def test_when_the_link_ends_waiting_and_later_requests_fail(ends, last_words, cause):
    link, peer = ends
    waiting = link.send(disk.Ping())
    peer.sendall(last_words)
    peer.shutdown(socket.SHUT_WR)
    await link.closed.wait()
    for future in (waiting, link.send(disk.Ping())):
        with pytest.raises(ConnectionError, match=cause):
            await future


async def test_a_request_that_cannot_be_sent_fails_alone(ends):
    link, peer = ends
    too_big = {
        errno.EINVAL: disk.Hello(1 << 64),
        errno.E2BIG: disk.Write(((0, bytes(MAX_FRAME_BYTES)),)),
    }
    for number, request in too_big.items():
        with pytest.raises(OSError) as refusal:
            await link.send(request)
        assert refusal.value.errno == number
    link.send(disk.Ping())
    assert [message[1] for message in unpacked(peer.recv(999))] == ["ping"]
