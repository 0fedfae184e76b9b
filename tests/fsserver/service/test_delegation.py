"""Any user may hold the delegation, so a holder that breaks the rules must not stop the others."""

import time
from unittest import mock

import pytest

from fsserver.service.backlog import Backlog
from fsserver.service.delegation import LATE_S, PENALTY_S, Delegation
from protocol import mounts
from protocol.framing import FrameReader
from tests.diskserver.running import eventually
from tests.fsserver.service.wire import Wire, framed
from tests.stack import Stack


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    with Stack(tmp_path_factory.mktemp("volume")) as running:
        yield running


@pytest.fixture
def holder(shared):
    with Wire(shared.socket) as wire:
        wire.call("mount")
        eventually(lambda: wire.call("delegate")[1])
        yield wire


def behind(name, *fields, now_ns=1):
    return framed(1, name, fields, None, now_ns)


def test_long_work_cannot_be_sent_behind(holder):
    handle, _ = holder.call("open", b"long", None, 7)[1]
    holder.socket.sendall(behind("allocate", b"", handle, 0, 1 << 20))
    assert holder.receive()[1] == "EINVAL"
    assert holder.call("read", b"", handle, 0, 10) == [None, b""]


def test_a_time_from_outside_the_delegation_is_not_stamped(holder):
    began_ns, (handle, _) = time.time_ns(), holder.call("open", b"stamped", None, 7)[1]
    for forged_ns in (1, 1 << 62):
        holder.socket.sendall(behind("write", b"", handle, 0, b"x", now_ns=forged_ns))
        assert holder.receive()[1] is None
        assert began_ns <= holder.call("stat", b"stamped")[1][10] <= time.time_ns()


def test_a_slow_request_of_the_holder_does_not_keep_the_delegation(holder, shared):
    """A snapshot is the slowest: it waits for the delegation to end."""
    holder.socket.settimeout(10)
    holder.socket.sendall(framed(1, "take_snapshot", [b"mine"]))
    assert holder.receive()[0] == 0  # The recall.
    assert holder.receive() == [1, None, None]
    with Wire(shared.socket) as other:
        assert other.call("stat", b"/.snapshots/mine")[0] is None


@pytest.mark.parametrize(("waited_s", "is_trusted"), [(LATE_S - 0.1, True), (LATE_S + 0.1, False)])
async def test_a_holder_that_gives_back_at_the_last_moment_does_not_get_it_again_soon(
    waited_s, is_trusted
):
    peer = mock.Mock(distrusted_until_s=0.0, changes=0)
    delegation = Delegation({peer}, on_end=lambda _: None)
    with mock.patch("fsserver.service.delegation.time") as clock:
        clock.monotonic.return_value = 0.0
        delegation.grant(peer, 0, 0)
        delegation.recall(lambda: None)
        clock.monotonic.return_value = waited_s
        delegation.give_back(peer)
        assert delegation.holder is None and delegation.may_have(peer) == is_trusted
        clock.monotonic.return_value += PENALTY_S
        assert delegation.may_have(peer)


def test_others_wait_for_no_more_than_a_mount_may_have_answered():
    backlog, reader = Backlog(), FrameReader(requests=True)
    reader.feed(behind("unlink", b"f") * (mounts.MAX_BEHIND + 5))
    backlog.fill(reader, all_of_it=True)
    backlog.hurry()
    assert (len(backlog.urgent), len(backlog)) == (mounts.MAX_BEHIND, mounts.MAX_BEHIND + 5)
