import errno
from typing import NamedTuple

import pytest

from protocol.schema import U32, Catalog

CATALOG = Catalog()


@CATALOG.request("sample")
class Sample(NamedTuple):
    number: U32
    pairs: tuple[tuple[U32, bytes], ...] = ()
    either: bytes | U32 | None = None
    flag: bool = False


@pytest.mark.parametrize(
    "fields", [(0,), (2**32 - 1, ((1, b"a"), (2, b""))), (0, (), b"a"), (0, (), 7, True)]
)
def test_a_request_may_leave_off_fields_that_have_defaults(fields):
    request = CATALOG.parse("sample", fields)
    assert (type(request), request) == (Sample, Sample(*fields))


@pytest.mark.parametrize(
    ("fields", "named"),
    [
        *[((value,), "number is") for value in (-1, 2**32, True, 1.0, "1", None)],
        *[((0, value), "pairs is") for value in (b"", (1,), ((1,),), ((1, "a"),), ((1, b"", 2),))],
        ((0, (), "text"), "either is"),
        ((0, (), None, 1), "flag is"),
        *[(fields, "takes the fields") for fields in ((), None, (0, (), None, False, 0))],
    ],
)
def test_a_wrong_field_is_named(fields, named):
    with pytest.raises(OSError, match=named) as refusal:
        CATALOG.parse("sample", fields)
    assert refusal.value.errno == errno.EINVAL


@pytest.mark.parametrize("name", ["other", "\x1b[2J" * 999, b"sample", None, ()], ids=range(5))
def test_an_unknown_request_is_refused_in_a_short_safe_sentence(name):
    with pytest.raises(OSError) as refusal:
        CATALOG.parse(name, ())
    assert refusal.value.errno == errno.ENOSYS
    assert refusal.value.strerror.isprintable() and len(refusal.value.strerror) < 200
