from itertools import pairwise

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from diskserver.dialects.text import MAX_MESSAGE_BYTES
from tests.diskserver.dialects.in_memory import GEOMETRY, converse
from tests.diskserver.running import framed, unframed

BLANK = bytes(GEOMETRY.size_bytes)
INVALID = [
    *(b"", b"Q", b"r 0 0", b"I 1", b"E now", b"R", b"R 0", b"R 0 0 0", b"R0 0", b"RX 0 0"),
    *(b"R abc 0", b"R -1 0", b"R 1x 0", b"R 0 1x", b"R +1 0", b"R 1_0 0", b"R 0x1 0", b"X 1.0 0"),
    *("R \u0661 0".encode(), b"R 12 0", b"R 0 5", b"X 0 5", b"R " + b"9" * 5000 + b" 0"),
    *(b"W 0 0 0 ", b"W 0 0 0 a", b"W 0 0 513 " + b"a" * 513, b"W 0 0 5 abcd", b"W 0 0 1"),
    *(b"W 0 0 1a", b"W 0 0 -1 a", b"W 12 0 1 a", b"W 0 5 1 a", b"W 0 0 1 "),
    b"W 0 0 1 " + b"a" * MAX_MESSAGE_BYTES,
]


def cut(data, points):
    edges = [0, *sorted(point % (len(data) + 1) for point in points), len(data)]
    return [data[start:end] for start, end in pairwise(edges)]


def test_lines_answer_the_five_commands_and_stop_at_e():
    answers, image = converse([b"I\nW 2 3 5 hello\r\nR 2 3\nX 2 3\r\nE\nW 0 0 1 x\n"])
    sector = b"hello".ljust(512, b"\0")
    assert answers == b"12 5\nYes\nYes %b\nYes %b\nBye!\n" % (sector, sector.hex().encode())
    assert image == bytes(13 * 512) + sector + bytes(46 * 512)


@pytest.mark.parametrize("ending", [b"", b"\0", b"\n", b"\n\0"])
def test_frames_answer_the_five_commands_with_every_ending(ending):
    sector = bytes(range(256)) * 2
    requests = [b"I", b"W 1 1 512 " + sector, b"R 1 1", b"X 1 1", b"E"]
    answers, _ = converse([framed(request + ending) for request in requests])
    hexed = sector.hex().encode()
    assert unframed(answers) == [b"12 5\0", b"Yes\0", b"Yes " + sector, b"Yes " + hexed, b"Bye!\0"]


@pytest.mark.parametrize("request_", INVALID, ids=lambda request: repr(request[:16]))
def test_an_invalid_request_gets_one_short_no_and_changes_nothing(request_):
    answers, image = converse([request_ + b"\r\nI\n"])
    refusal, geometry = answers.splitlines()
    assert (refusal[:3], geometry, image) == (b"No ", b"12 5", BLANK)
    answers, image = converse([framed(request_) + framed(b"I")])
    refusal, geometry = unframed(answers)
    assert (refusal[:3], geometry, image) == (b"No ", b"12 5\0", BLANK)
    assert len(refusal) <= 64


def test_data_starts_after_one_space_and_the_rest_of_the_sector_is_zeroed():
    _, image = converse([b"W 0 0 9 123456789\nW 0 0 4   ab and more\n"])
    assert image[:512] == b"  ab".ljust(512, b"\0")


def test_a_last_line_needs_no_line_end_but_half_a_frame_is_not_run():
    assert converse([b"I"])[0] == b"12 5\n"
    assert converse([framed(b"W 0 0 1 abc")[:-1]]) == (b"", BLANK)


def test_the_rest_of_an_overlong_message_is_never_run():
    smuggled = b"W 0 0 1 x"
    answers, image = converse([b"a" * (MAX_MESSAGE_BYTES + 1), smuggled + b"\nI\n"])
    assert (answers.splitlines()[1:], image) == ([b"12 5"], BLANK)
    answers, image = converse(cut(framed(framed(smuggled) * 9000) + framed(b"I"), [4, 70000]))
    assert (unframed(answers)[1:], image) == ([b"12 5\0"], BLANK)


@pytest.mark.parametrize("opening", [b"POST / HTTP/1.1", b"POST /" + b"a" * 200_000, b"M * HTTP/2"])
@pytest.mark.parametrize("points", [[], [2], [3, 70_000]])
def test_http_is_dropped_before_its_body_can_run(opening, points):
    answers, image = converse(cut(opening + b"\r\nHost: x\r\n\r\nW 0 0 1 x\n", points))
    assert (answers, image) == (b"No it sent HTTP\n", BLANK)


places = st.tuples(st.integers(0, 12), st.integers(0, 5))
writes = st.tuples(st.just(b"W"), places, st.integers(0, 20), st.binary(max_size=24))
reads = st.tuples(st.sampled_from([b"R", b"X"]), places, st.just(0), st.just(b""))


@settings(max_examples=120)
@given(st.lists(writes | reads), st.lists(st.integers(0)), st.booleans(), st.sampled_from([0, 1]))
def test_any_requests_cut_anywhere_agree_with_a_model(commands, points, lines, delay_us):
    model, stream, expected = bytearray(BLANK), b"", []
    for letter, (cylinder, sector), length, data in commands:
        data = data.translate(None, b"\r\n") if lines else data
        request = b"%b %d %d" % (letter, cylinder, sector)
        request += b" %d %b" % (length, data) if letter == b"W" else b""
        stream += request + b"\n" if lines else framed(request)
        where = slice((cylinder * 5 + sector) * 512, (cylinder * 5 + sector + 1) * 512)
        if cylinder == 12 or sector == 5 or (letter == b"W" and not 0 < length <= len(data)):
            expected.append(b"No")
        elif letter == b"W":
            model[where] = data[:length].ljust(512, b"\0")
            expected.append(b"Yes" if lines else b"Yes\0")
        else:
            content = model[where] if letter == b"R" else model[where].hex().encode()
            expected.append(b"Yes " + content)
    answers, image = converse(cut(stream, points), delay_us=delay_us)
    answers = answers.split(b"\n")[:-1] if lines else unframed(answers)
    assert [b"No" if answer.startswith(b"No ") else answer for answer in answers] == expected
    assert image == model


@settings(max_examples=150)
@given(st.lists(st.binary(max_size=40)))
def test_any_bytes_end_cleanly_and_none_pass_a_secret(chunks):
    assert len(converse(chunks)[1]) == len(BLANK)
    answers, image = converse([*chunks, b"\nW 0 0 1 x\nI\n"], secret=b"s")
    assert image == BLANK and b"12 5" not in answers
