"""Each call of the API that takes several requests, with trouble at every one of them."""

import contextlib
import errno
import random
import re

import pytest

import platterfs
from tests.client.interposer import FAULTS, Interposer

OLD, NEW, OTHER = (random.Random(seed).randbytes((4 << 20) + 7) for seed in range(3))
NAMES = [f"{number:04}" for number in range(1, 2100)]


@pytest.fixture
def other(served):
    with platterfs.connect(served.socket) as connected:
        yield connected


@pytest.fixture
def proxy(served):
    with Interposer(served.socket) as interposer:
        yield interposer


def attempt(proxy, call):
    """The result, or the error, on a connection of its own."""
    with platterfs.connect(proxy.socket) as fs:
        try:
            return call(fs)
        except OSError as error:
            return error
        finally:
            with contextlib.suppress(OSError):
                fs.whoami()  # By its answer, all that was sent ahead has run.


@pytest.mark.parametrize("trouble", [*FAULTS, "replace", "append", "truncate"], ids=str)
def test_a_read_gives_one_version_or_an_error(proxy, other, trouble):
    change, versions = {
        "replace": (lambda: other.write_file("f", OTHER), [OLD, OTHER]),
        "append": (lambda: other.append("f", b"!"), [OLD, OLD + b"!"]),
        "truncate": (lambda: other.truncate("f", 3 << 20), [OLD, OLD[: 3 << 20]]),
    }.get(trouble, (trouble, [OLD]))
    for _ in proxy.at_every_request(change):
        other.write_file("f", OLD)
        result = attempt(proxy, lambda fs: fs.read("f"))
        assert result in versions or (trouble in FAULTS and isinstance(result, OSError))


@pytest.mark.parametrize("trouble", [*FAULTS, "other"], ids=str)
def test_a_whole_file_is_the_old_or_the_new(proxy, other, trouble):
    change = trouble if trouble in FAULTS else lambda: other.write_file("f", OTHER)
    for _ in proxy.at_every_request(change):
        other.write_file("f", b"old")
        result = attempt(proxy, lambda fs: fs.write_file("f", NEW))
        allowed = (
            [NEW] if result is None else [b"old", NEW][: 1 + isinstance(result, ConnectionError)]
        )
        assert other.read("f") in allowed


@pytest.mark.parametrize("fault", FAULTS, ids=str)
@pytest.mark.parametrize("offset", [None, 2])
def test_a_failed_write_leaves_the_prefix_that_its_error_states(proxy, other, fault, offset):
    def write(fs):
        return fs.append("f", NEW) if offset is None else fs.write("f", offset, NEW)

    for _ in proxy.at_every_request(fault):
        other.write_file("f", b"ab")
        result, found = attempt(proxy, write), other.read("f")
        assert (b"ab" + NEW).startswith(found)
        stated = re.search(r"first (\d+) of", str(result))
        expected = result if isinstance(result, int) else 2 + int(stated[1] if stated else 0)
        assert len(found) == expected or ("at least" in str(result) and len(found) > expected)


def test_two_appends_are_never_woven_together(proxy, other):
    outcomes = set()
    for _ in proxy.at_every_request(lambda: other.append("f", b"<other>")):
        other.write_file("f", b"")
        result = attempt(proxy, lambda fs: fs.append("f", NEW))
        before, _, after = other.read("f").partition(b"<other>")
        if isinstance(result, OSError):
            assert result.errno == errno.EBUSY and f"first {len(before)} of" in str(result)
            assert NEW.startswith(before) and not after
        else:
            assert NEW in (before, after)
        outcomes.add(type(result))
    assert outcomes == {int, OSError}


def test_writers_of_different_parts_do_not_disturb_each_other(proxy, other):
    for _ in proxy.at_every_request(lambda: other.write("f", len(NEW), b"tail")):
        other.write_file("f", b"")
        assert isinstance(attempt(proxy, lambda fs: fs.write("f", 0, NEW)), int)
        assert other.read("f") == NEW + (b"tail" if proxy.struck else b"")


def test_an_append_that_does_not_fit_leaves_a_prefix(stack):
    data = random.Random(1).randbytes((6 << 20) + 7)
    with platterfs.connect(stack.socket) as fs:
        fs.write_file("filler", bytes(fs.statfs().available_blocks * 4096 - (3 << 20) - 300_000))
        fs.create("f")
        with pytest.raises(OSError, match=f"no space.*first {3 << 20} of"):
            fs.append("f", data)
        assert fs.read("f") == data[: 3 << 20]


@pytest.mark.parametrize("trouble", [*FAULTS, "rename", "swap", "come and go"], ids=str)
def test_a_long_listing_is_the_directory_at_one_moment(proxy, other, trouble):
    other.mkdir("d")
    other.mkdir("e")
    for name in NAMES:
        other.create(f"d/{name}")

    def come_and_go(going=NAMES[0], coming="z"):
        other.unlink(f"d/{going}")
        other.create(f"d/{coming}")

    def swap():
        other.rename("d", "e", exchange=True)

    change, undo, after = {
        "rename": (
            lambda: other.rename(f"d/{NAMES[-1]}", "d/0"),
            lambda: other.rename("d/0", f"d/{NAMES[-1]}"),
            ["0", *NAMES[:-1]],
        ),
        "swap": (swap, swap, []),
        "come and go": (come_and_go, lambda: come_and_go("z", NAMES[0]), [*NAMES[1:], "z"]),
    }.get(trouble, (trouble, lambda: None, NAMES))
    for _ in proxy.at_every_request(change):
        result = attempt(proxy, lambda fs: fs.listdir("d"))
        assert result in (NAMES, after) or (trouble in FAULTS and isinstance(result, OSError))
        if proxy.struck:
            undo()
