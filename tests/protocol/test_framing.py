import errno
import io
import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from protocol.errors import ProtocolError
from protocol.framing import MAX_FRAME_BYTES, MAX_REQUEST_ITEMS, FrameReader, error_frame, frame
from tests.diskserver.running import framed

values = st.recursive(
    st.none() | st.integers(-(2**63), 2**64 - 1) | st.binary() | st.text(),
    lambda inner: st.lists(inner, max_size=3).map(tuple),
    max_leaves=5,
)


def take(data, requests=True):
    reader = FrameReader(requests=requests)
    reader.feed(data)
    return reader.take()


@given(st.lists(st.tuples(st.integers(0, 99), values, values), max_size=4), st.integers(1, 40))
def test_messages_survive_being_cut_anywhere(messages, step):
    reader, stream, taken = FrameReader(requests=True), b"".join(map(frame, messages)), []
    for start in range(0, len(stream), step):
        reader.feed(stream[start : start + step])
        taken += iter(reader.take, None)
    assert (taken, len(reader)) == (messages, 0)


@pytest.mark.parametrize(
    "data",
    [
        (MAX_FRAME_BYTES + 1).to_bytes(4),
        framed(b""),
        framed(b"\xc1"),
        framed(b"\x93\x01\x02\x03trailing"),
        framed(b"\x93\x01\xa1\xff\x90"),
        framed(b"\xdd\xff\xff\xff\xff"),
        framed(b"\x91" * 100_000 + b"\x00"),
        frame((1, "a")),
        frame(("1", "a", ())),
        frame((1, "a", {})),
        frame((1, "a", ((0,) * 64,) * (MAX_REQUEST_ITEMS // 64))),
    ],
    ids=range(11),
)
def test_a_request_that_is_malformed_or_costly_is_a_protocol_error(data):
    with pytest.raises(ProtocolError):
        take(data)


@given(st.binary(max_size=30), st.booleans())
def test_any_body_is_a_message_or_a_protocol_error(body, requests):
    try:
        message = take(framed(b"\x93\x01" + body), requests)
    except ProtocolError as error:
        assert error.errno == errno.EPROTO
    else:
        assert (message[0], len(message)) == (1, 3)


def test_an_error_crosses_by_name_even_with_stray_bytes_in_it():
    error = OSError(errno.ENOENT, "no \udcff")
    assert take(error_frame(5, error), requests=False) == (5, "ENOENT", "no \\udcff")


@pytest.mark.parametrize("seed", range(5))
def test_large_frames_may_arrive_in_place_or_as_bytes_in_any_mixture(seed):
    chance, reader, taken, in_place = random.Random(seed), FrameReader(requests=True), [], 0
    messages = [(n, "x", chance.randbytes(chance.choice([5, 40_000, 300_000]))) for n in range(20)]
    stream = io.BytesIO(b"".join(map(frame, messages)))
    while len(taken) < len(messages):
        size, room = chance.choice([1, 20_000, 90_000]), reader.room()
        if room is not None and chance.random() < 0.7:
            reader.feed(room[: stream.readinto(room[:size])])
            in_place += 1
        else:
            reader.feed(stream.read(size))
        if chance.random() < 0.7:
            taken += iter(reader.take, None)
    assert taken == messages and in_place and not len(reader)
