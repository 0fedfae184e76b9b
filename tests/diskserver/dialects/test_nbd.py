"""Numbers here are spelled out from the NBD protocol document, not imported from our own code."""

import io
import struct

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.diskserver.dialects.in_memory import GEOMETRY, converse
from tests.diskserver.dialects.test_text import cut

SIZE = GEOMETRY.size_bytes
ACK, UNSUP, INVALID, UNKNOWN = 1, 2**31 + 1, 2**31 + 3, 2**31 + 6
READ, WRITE, DISC, FLUSH, TRIM, ZEROES, STATUS = 0, 1, 2, 3, 4, 6, 7


def option(number, data=b""):
    return b"IHAVEOPT" + struct.pack(">II", number, len(data)) + data


def request(command, offset=0, length=0, flags=0, cookie=7):
    return struct.pack(">IHHQQI", 0x25609513, flags, command, cookie, offset, length)


def simple_reply(error, cookie=7):
    return struct.pack(">IIQ", 0x67446698, error, cookie)


def option_replies(*options):
    answers = io.BytesIO(converse([b"\0\0\0\3", *options], nbd=True)[0])
    assert answers.read(18) == b"NBDMAGICIHAVEOPT\0\3"
    replies = []
    while header := answers.read(20):
        magic, number, kind, length = struct.unpack(">QIII", header)
        assert magic == 0x3E889045565A9
        replies.append((number, kind))
        answers.read(length)
    return replies


def transmit(*chunks, **options):
    answers, image = converse([b"\0\0\0\3", option(1), *chunks], nbd=True, **options)
    return answers[28:], image


def test_an_unknown_or_malformed_option_gets_an_error_and_the_handshake_goes_on():
    named = b"\0\0\0\1x\0\0"
    options = [option(99, b"x"), option(5), option(3, b"x"), option(7, b"\0\0\0\x09")]
    options += [option(6, bytes(7)), option(7, named), option(10, bytes(8)), option(3)]
    assert option_replies(*options, option(6, bytes(6)), option(2), option(3)) == [
        *[(99, UNSUP), (5, UNSUP), (3, INVALID), (7, INVALID), (6, INVALID), (7, UNKNOWN)],
        *[(10, INVALID), (3, 2), (3, ACK), (6, 3), (6, 3), (6, ACK), (2, ACK)],
    ]


@pytest.mark.parametrize(("flags", "padding"), [(1, 124), (3, 0)])
def test_export_name_is_padded_unless_the_client_said_no_zeroes(flags, padding):
    answers, _ = converse([struct.pack(">I", flags), option(1)], nbd=True)
    assert answers[18:] == struct.pack(">QH", SIZE, 0b1_0111_1101) + bytes(padding)


@pytest.mark.parametrize(
    "sent", [b"\0\0\0\7", b"POST / HTTP/1.1\r\n", b"\0\0\0\3IHAVEOPT\0\0\0\1\xff\xff\xff\xff"]
)
def test_a_client_that_breaks_the_handshake_is_dropped(sent):
    assert len(converse([sent, option(1)], nbd=True)[0]) == 18


@pytest.mark.parametrize(
    ("sent", "error"),
    [
        (request(READ, SIZE - 1, 2), 22),
        (request(READ, 2**64 - 1, 2), 22),
        (request(READ), 22),
        (request(TRIM, SIZE, 1), 22),
        (request(WRITE, SIZE - 1, 2) + b"xx", 28),
        (request(ZEROES, SIZE, 1), 28),
        (request(WRITE, 0, 2, flags=2) + b"xx", 22),
        (request(STATUS, 0, 512), 22),
        (request(99), 22),
    ],
    ids=range(9),
)
def test_a_bad_request_gets_the_prescribed_error_and_the_stream_stays_in_step(sent, error):
    answers, image = transmit(sent, request(READ, 0, 1, cookie=8))
    assert answers == simple_reply(error) + simple_reply(0, 8) + b"\0"
    assert image == bytes(SIZE)


def test_half_a_write_changes_nothing():
    assert transmit(request(WRITE, 0, 1024) + b"x" * 1023) == (b"", bytes(SIZE))


def test_a_disconnect_waits_for_the_requests_before_it():
    sent = request(WRITE, SIZE - 1, 1) + b"x" + request(DISC) + request(WRITE, 0, 1) + b"y"
    assert transmit(sent, delay_us=100) == (simple_reply(0), bytes(SIZE - 1) + b"x")


commands = st.tuples(
    st.sampled_from([READ, WRITE, WRITE, FLUSH, TRIM, ZEROES]),
    st.integers(0, SIZE - 9000),
    st.integers(1, 9000),
    st.integers(0, 3),
)


@settings(max_examples=80)
@given(st.lists(commands), st.lists(st.integers(0)), st.sampled_from([0, 1]))
def test_any_requests_at_any_byte_with_or_without_fua_agree_with_a_model(sent, points, delay_us):
    model, stream, expected = bytearray(SIZE), b"", {}
    for cookie, (command, offset, length, flags) in enumerate(sent):
        offset, length = (0, 0) if command == FLUSH else (offset, length)
        stream += request(command, offset, length, flags & (3 if command == ZEROES else 1), cookie)
        expected[cookie] = bytes(model[offset : offset + length]) if command == READ else b""
        if command != READ:
            data = bytes([cookie + 1 if command == WRITE else 0]) * length
            model[offset : offset + length] = data
            stream += data if command == WRITE else b""
    answers, image = transmit(*cut(stream, points), delay_us=delay_us)
    answers, replies = io.BytesIO(answers), {}
    while header := answers.read(16):
        cookie = int.from_bytes(header[8:])
        assert header == simple_reply(0, cookie) and cookie not in replies
        replies[cookie] = answers.read(len(expected[cookie]))
    assert (replies, image) == (expected, model)


bodies = st.binary(max_size=30) | st.binary(max_size=9).map(lambda tail: bytes(7) + tail)


@settings(max_examples=100)
@given(st.lists(st.tuples(st.sampled_from([0, 3, 4, 5, 6, 8, 9, 10, 11]), bodies)))
def test_every_option_gets_exactly_one_verdict(options):
    replies = option_replies(*(option(*each) for each in options))
    verdicts = [number for number, kind in replies if kind == ACK or kind > 2**31]
    assert verdicts == [number for number, _ in options]
