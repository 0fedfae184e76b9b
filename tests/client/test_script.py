import codecs

import pytest
from hypothesis import given
from hypothesis import strategies as st

from client import script
from client.script import Line, ScriptDecoder, is_blank

ENCODINGS = [
    (b"", "utf-8"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
]
texts = st.text(st.characters(codec="utf-8", exclude_characters="\r\n\0\ufeff"), max_size=8)


def decode(data, step=1 << 30):
    decoder = ScriptDecoder()
    pieces = [data[start : start + step] for start in range(0, len(data), step)]
    return [line for piece in [*pieces, b""] for line in decoder.feed(piece)]


@given(
    st.lists(texts, min_size=1),
    st.sampled_from(ENCODINGS),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.booleans(),
    st.integers(1, 9),
)
def test_every_way_of_saving_and_delivering_gives_the_same_lines(lines, saved, end, ended, step):
    mark, encoding = saved
    data = mark + (end.join(lines) + (end if ended or not lines[-1] else "")).encode(encoding)
    assert decode(data, step) == [Line(number, text) for number, text in enumerate(lines, 1)]


@given(st.binary(), st.sampled_from(ENCODINGS), st.integers(1, 5))
def test_any_bytes_give_valid_text_or_a_problem_however_they_arrive(data, saved, step):
    lines = decode(saved[0] + data, step)
    assert lines == decode(saved[0] + data)
    for line in lines:
        assert line.problem is None or f"line {line.number} " in line.problem
        assert line.text.encode(errors="replace").decode() == line.text


@pytest.mark.parametrize("end", [b"\n", b"\r"])
def test_a_line_is_given_out_as_soon_as_it_ends(end):
    assert ScriptDecoder().feed(b"e" + end) == [Line(1, "e")]


def test_a_line_in_a_legacy_code_page_is_refused_and_the_others_stand():
    first, second, third = decode("ls\nmk café\npwd".encode("cp1252"))
    assert (first.text, second.text, third.text) == ("ls", "", "pwd")
    assert "line 2 is not valid UTF-8" in second.problem and "iconv" in second.problem


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be", "utf-32", "utf-32-be"])
def test_other_wide_encodings_are_refused_whole(encoding):
    (only,) = decode("mk a\nmk b\n".encode(encoding))
    assert "save the script as UTF-8" in only.problem


def test_utf16_that_is_cut_short_does_not_run_its_last_line():
    assert decode("rm notes2".encode("utf-16")[:-1])[0].problem


def test_a_mark_in_the_middle_of_joined_scripts_is_dropped():
    assert [line.text for line in decode("ls\n".encode("utf-8-sig") * 2)] == ["ls", "ls"]


def test_a_line_over_the_limit_is_refused_and_the_next_is_read(monkeypatch):
    monkeypatch.setattr(script, "MAX_LINE_CHARACTERS", 10)
    exact, over, far_over, after = decode(b"%s\n%s\n%s\nls" % (b"x" * 10, b"x" * 11, b"x" * 99), 3)
    assert (exact.text, after) == ("x" * 10, Line(4, "ls"))
    assert "line 2 is longer" in over.problem and "line 3 is longer" in far_over.problem


def test_blank_lines_and_comments_hold_no_command():
    assert [is_blank(text) for text in ("", " \t", "  # x", "ls # x")] == [True, True, True, False]
