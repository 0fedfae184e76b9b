import contextlib
import shlex

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from client.api import decode, encode
from client.shell.language.declaration import all_commands
from client.shell.language.parser import parse
from client.shell.language.words import quote, scan
from client.shell.terminal.appearance import highlight, toolbar

AWKWARD = " \t'\"\\#~*?>-$[]/.a1;&|<{,}`é\udcff"
lines = st.builds(
    "{} {}".format,
    st.sampled_from(sorted(all_commands())),
    st.text(st.sampled_from(AWKWARD), max_size=14) | st.text(max_size=14),
)
names = st.one_of(
    st.binary(min_size=1, max_size=12).filter(lambda name: 0 not in name),
    st.text(st.sampled_from(AWKWARD), min_size=1, max_size=6).map(encode),
)


def arguments(line, uid=7):
    return parse(line, uid).arguments


@settings(max_examples=600)
@given(lines)
def test_any_line_parses_or_is_refused_and_highlights_as_itself(line):
    with contextlib.suppress(OSError):
        assert parse(line, 7).command is all_commands()[line.split()[0]]
    assert "".join(text for _, text in highlight(line)) == line
    assert toolbar(line)[0][1].split()[0] in all_commands()


@settings(max_examples=400)
@given(names)
def test_a_quoted_name_comes_back_as_itself_and_is_no_option_or_pattern(name):
    assert quote(name).isprintable()
    parsed = parse(f"rm {quote(name)}", 7)
    options, (word,) = parsed.arguments
    assert not parsed.ambiguities or b"'" in name
    assert (options, word, getattr(word, "pattern", None)) == ({}, name, None)


@given(st.lists(st.text(st.sampled_from(AWKWARD), min_size=1), max_size=4))
def test_what_python_quotes_for_a_unix_shell_is_read_the_same(words):
    assert [decode(token.word) for token in scan(shlex.join(words))] == words


@given(names, st.text(st.sampled_from(AWKWARD)), st.sampled_from([" ", "  ", "\t"]))
def test_data_is_the_rest_of_the_line_untouched(name, data, gap):
    line = gap.join(["", "i", quote(name), "3", "5"]) + " " + data
    assert arguments(line) == [name, 3, 5, encode(data)]


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("w f 0", [b"f", 0, b""]),
        ("MK Name  # why", [b"Name"]),
        ("mk -- -x", [b"-x"]),
        ("mk a#b\u3000c", ["a#b\u3000c".encode()]),
        (r"mk a\ b\c", [rb"a b\c"]),
        ("cd ~/x", [b"/7/x"]),
        ("cd '~'", [b"~"]),
        ("cd ~x", [b"~x"]),
        ("rm -rf a -- -b", [{"-r": True, "-f": True}, [b"a", b"-b"]]),
        ("mv a b c", [{}, [b"a", b"b"], b"c"]),
        ("head -5 f", [{"-n": 5}, b"f"]),
        ("tail f -c 1K", [{"-c": 1024}, b"f"]),
        ("echo -n -x -e", [{"-n": True}, [b"-x", b"-e"]]),
        ("time w f 1 #", [b"w f 1 #"]),
    ],
)
def test_arguments_are_read_as_a_unix_user_expects(line, expected):
    assert arguments(line) == expected


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("w f -1 x", "l: '-1' is not a number"),
        ("d f 1x 2", "pos: '1x' is not a number"),
        ("d f \u0663 2", "is not a number"),
        ("d f 9223372036854775808 2", "too large"),
        ("w f", "too few arguments; usage: w NAME l data"),
        ("mk a b", "too many arguments"),
        ("mk 'a", "quote is not closed"),
        ("mk ''", "cannot be empty"),
        ("mk a\0b", "NUL"),
        ("mk " + "x" * 5000, "over the limit"),
        ("ls -z", "unknown option -z"),
        ("mk a > out", "> does not go with mk"),
        ("w a hello", "l: 'hello' is not a number: use the digits 0 to 9; usage: w NAME l data"),
        ("dir", "use ls"),
        ("man ls", "use help"),
        ("more f", "use cat"),
        ("format", "use f"),
        ("su 7", "use login"),
        ("nano f", "use edit"),
        ("> f", "truncate NAME 0"),
        ("head f -n", "-n needs COUNT"),
        ("stats rest", "expected reset"),
        ("mkdri a", "did you mean mkdir?"),
        ("sl", "did you mean ls?"),
        ("r 0 0", "did you mean R?"),
        ("W 0 0 1 x", "platterfs disk"),
        ("I f 0 1 x", "usage: I"),
        ("\x1b[2Jzzzz", r"unknown command \x1b[2Jzzzz"),
    ],
)
def test_a_bad_line_is_refused_with_its_cause(line, cause):
    with pytest.raises(OSError) as refusal:
        parse(line, 7)
    assert cause in refusal.value.strerror
