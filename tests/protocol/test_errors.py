import errno

import pytest
from hypothesis import given
from hypothesis import strategies as st

from protocol.errors import error_from_wire, error_message, error_name, printable


def test_every_errno_crosses_the_wire_as_the_same_class():
    for number in errno.errorcode:
        error = OSError(number, "why")
        back = error_from_wire(error_name(error), error_message(error))
        assert (type(back), back.errno, back.strerror) == (type(error), number, "why")


@pytest.mark.parametrize("name", ["EFUTURE", "errorcode", "__name__", ""])
def test_an_unknown_name_becomes_eio(name):
    assert error_from_wire(name, "why").errno == errno.EIO


def test_a_message_names_the_file_safely_and_is_never_empty():
    assert error_message(OSError(errno.ENOENT, "gone", b"a\x1b\xff")) == "a\\x1b\\xff: gone"
    assert (error_name(TimeoutError()), error_message(TimeoutError())) == ("EIO", "TimeoutError")


@given(st.binary() | st.text())
def test_nothing_printable_can_steer_a_terminal(text):
    assert printable(text).isprintable()


def test_ordinary_text_in_any_script_is_left_alone():
    assert printable("żółć 文件".encode()) == "żółć 文件"
