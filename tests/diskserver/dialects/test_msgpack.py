import hmac

import msgpack
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from protocol.disk import CATALOG
from protocol.framing import frame_parts
from protocol.security import proof
from tests.diskserver.dialects.in_memory import GEOMETRY, converse
from tests.diskserver.running import framed, packed, unframed, unpacked

BLANK = bytes(GEOMETRY.size_bytes)
HELLO = b"\xc1" + packed(1, "hello", [1])
SECTOR = b"s" * 512


def test_a_recorded_exchange_still_holds():
    sent = bytes.fromhex(
        "c1 0000000a 9301a568656c6c6f9101"
        "0000000c 9302a867656f6d6574727990"
        "0000000c 9303a4726561649191923b01"
        "00000009 9304a5666c75736890"
    )
    hello, *rest = unframed(converse([sent])[0])
    assert msgpack.unpackb(hello)[2].items() >= {"version": 1, "challenge": None}.items()
    read = bytes.fromhex("9303c091c50200") + bytes(512)
    assert rest == [bytes.fromhex("9302c0920c05"), read, bytes.fromhex("9304c0c0")]


def test_a_proof_is_the_documented_hmac():
    expected = hmac.digest(b"key", b"platterfs-disk client" + b"S" * 32 + b"C" * 32, "sha256")
    assert proof(b"key", "client", b"S" * 32, b"C" * 32) == expected


@pytest.mark.parametrize(
    ("name", "fields", "error"),
    [
        ("write", [[[0, SECTOR], [60, SECTOR]]], "EINVAL"),
        ("write", [[[59, SECTOR * 2]]], "EINVAL"),
        ("write", [[[0, SECTOR], [1, b"short"]]], "EINVAL"),
        ("write", [[[0, b""]]], "EINVAL"),
        ("write", [[[-1, SECTOR]]], "EINVAL"),
        ("write", [[[0, "s" * 512]]], "EINVAL"),
        ("write", [[]], "EINVAL"),
        ("read", [[[0, 0]]], "EINVAL"),
        ("read", [[[0, 1]] * 1025], "EINVAL"),
        ("read", [[[0, 60]] * 200], "EINVAL"),
        ("hello", [], "EINVAL"),
        ("flip", [0, 0], "EPERM"),
        ("mark", [0, True], "EPERM"),
        ("cut_power", [1], "EPERM"),
        ("format", [], "ENOSYS"),
    ],
)
def test_a_refused_request_changes_nothing_and_the_connection_goes_on(name, fields, error):
    answers, image = converse([HELLO, packed(2, name, fields), packed(3, "ping", [])])
    _, refusal, pong = unpacked(answers)
    assert (refusal[:2], pong, image) == ([2, error], [3, None, None], BLANK)


@pytest.mark.parametrize(
    ("opening", "secret", "error"),
    [
        (b"\xc1", None, "EACCES"),
        (b"\xc1" + packed(1, "hello", [0]), None, "EPROTONOSUPPORT"),
        (HELLO, b"key", "EACCES"),
        (HELLO + packed(2, "prove", [b"", b""]), b"key", "EACCES"),
        (b"\xc1" + packed(2, "prove", [proof(b"key", "client", b"", b""), b""]), b"key", "EACCES"),
        (HELLO + b"\xff\xff\xff\xff", None, "EPROTO"),
        (HELLO + framed(b"\xdd\x7f\xff\xff\xff"), None, "EPROTO"),
        (HELLO + framed(b"\x91" * 5000 + b"\x00"), None, "EPROTO"),
        (HELLO + b"\0\x10\0\0" + bytes(5000), b"key", "EPROTO"),
    ],
    ids=range(9),
)
def test_a_failed_login_or_a_broken_frame_ends_the_connection(opening, secret, error):
    answers, image = converse([opening, packed(9, "write", [[[0, SECTOR]]])], secret=secret)
    assert (unpacked(answers)[-1][1], image) == (error, BLANK)


values = st.recursive(
    st.none() | st.booleans() | st.integers(-1, 70) | st.sampled_from([b"", SECTOR, 2**64 - 1]),
    lambda inner: st.lists(inner, max_size=3),
    max_leaves=6,
)
ranges = st.lists(st.tuples(st.integers(0, 61), st.integers(0, 3) | st.just(SECTOR)), max_size=3)
# An attached writer that stops sending is dropped at once, and is owed no more replies.
names = [name for name in CATALOG.requests if name != "attach"]
requests = st.tuples(st.sampled_from(names), st.lists(values | ranges, max_size=2))


@settings(max_examples=80)
@given(st.lists(requests), st.sampled_from([0, 1]))
def test_every_request_gets_exactly_one_reply(sent, delay_us):
    chunks = [packed(number, *request) for number, request in enumerate(sent, 2)]
    answers, image = converse([HELLO, *chunks], delay_us=delay_us)
    assert sorted(reply[0] for reply in unpacked(answers)) == list(range(1, len(sent) + 2))
    assert len(image) == len(BLANK)


@pytest.mark.parametrize("request_id", [-(2**63), -1, 1, 2**63 - 1, 2**64 - 1])
@pytest.mark.parametrize("sizes", [[512], [1 << 20], [512, 70_000, 512]])
def test_a_bulk_reply_decodes_like_any_other(request_id, sizes):
    datas = [bytes([size % 251]) * size for size in sizes]
    assert unpacked(b"".join(frame_parts((request_id, None, datas), datas))) == [
        [request_id, None, datas]
    ]
