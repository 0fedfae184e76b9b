"""The kernel keeps a name for a moment after another client has taken it from its file. No change
may reach the file by that name, and none by a name that it still has may be refused.

On a slow host the kernel may have forgotten the name already, and the results are the same.
"""

import errno
import os
from pathlib import Path

import pytest

from tests.client.mount.relay import counted_mount
from tests.client.mount.test_delegation import become_the_holder
from tests.mounting import failure

pytestmark = pytest.mark.needs("fuse")


def append(path):
    with open(os.open(path, os.O_WRONLY | os.O_APPEND), "wb") as file:
        file.write(b"!")


CALLS = {
    "append": append,
    "empty": lambda path: os.close(os.open(path, os.O_WRONLY | os.O_TRUNC)),
    "truncate": lambda path: os.truncate(path, 1),
    "chmod": lambda path: path.chmod(0o600),
    "link": lambda path: os.link(path, path.with_name("linked")),
    "rename": lambda path: path.rename(path.with_name("renamed")),
    "replace": lambda path: path.rename(path.with_name("bystander")),
    "unlink": os.unlink,
}


# Each of these takes the name "old" from its file, which the mount then knows as "new".


def renamed(here, python):
    python.rename("old", "new")
    (here / "new").stat()


def renamed_over_another(here, python):
    (here / "new").write_bytes(b"lost")
    python.rename("old", "new")
    (here / "new").read_bytes()


def swapped(here, python):
    (here / "new").write_bytes(b"fresh")
    for source, target in ("old", "spare"), ("new", "old"), ("spare", "new"):
        python.rename(source, target)
    os.listdir(here)


def linked_and_unlinked(here, python):
    python.link("old", "new")
    (here / "new").stat()
    python.unlink("old")


def linked_by_the_mount(here, python):
    os.link(here / "old", here / "new")
    (here / "new").read_bytes()
    python.unlink("old")


def renamed_after_losing_a_link(here, python):
    os.link(here / "old", here / "spare")
    (here / "spare").unlink()
    python.rename("old", "new")


WAYS = [
    renamed,
    renamed_over_another,
    swapped,
    linked_and_unlinked,
    linked_by_the_mount,
    renamed_after_losing_a_link,
]


@pytest.fixture
def old(here):
    (here / "bystander").touch()
    (here / "old").write_bytes(b"kept")
    return here / "old"


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("way", WAYS)
def test_no_call_reaches_a_file_by_a_name_that_it_has_lost(here, python, old, way, call):
    way(here, python)
    before = python.stat("new")
    assert failure(CALLS[call], old) == (None if way is swapped else errno.ENOENT)
    assert python.stat("new") == before


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("way", WAYS)
def test_every_call_reaches_a_file_by_the_name_that_it_has_now(here, python, old, way, call):
    way(here, python)
    before = python.stat("new")
    CALLS[call](here / "new")
    assert "new" not in os.listdir(here) or python.stat("new") != before


@pytest.mark.parametrize("way", [renamed, linked_and_unlinked])
def test_the_delegation_does_not_bring_an_old_name_back(here, volume, python, old, way):
    way(here, python)
    become_the_holder(here, volume)
    assert (here / "new").read_bytes() == b"kept"
    assert failure(append, old) == errno.ENOENT


def test_both_names_of_a_file_work_in_turn(here, python, old):
    python.link("old", "new")
    for name in ("new", "old") * 3:
        append(here / name)
        (here / name).chmod(0o600)
    assert python.read("old") == b"kept!!!!!!"


def test_a_name_that_is_made_again_leads_to_the_new_file(python, old):
    python.link("old", "new")
    python.unlink("old")
    python.write_file("old", b"fresh")
    os.listdir(old.parent)
    append(old)
    assert (python.read("old"), python.read("new")) == (b"fresh!", b"kept")


def test_an_open_file_is_truncated_by_its_descriptor_but_not_by_its_old_name(here, python, old):
    with open(old, "r+b", buffering=0) as file:
        file.write(b"k")
        python.rename("old", "new")
        assert failure(os.truncate, old, 0) == errno.ENOENT
        file.truncate(3)
        os.fchmod(file.fileno(), 0o600)
        assert python.read("new") == b"kep"
        os.truncate(here / "new", 2)
    assert python.read("new") == b"ke"


def test_a_file_that_has_moved_can_be_linked_by_its_descriptor(here, python, old):
    folder = os.open(here, os.O_RDONLY)
    with open(old, "rb") as file:
        python.rename("old", "new")
        source = f"/proc/self/fd/{file.fileno()}"
        error = failure(lambda: os.link(source, "linked", dst_dir_fd=folder))
    os.close(folder)
    assert error is None and python.read("linked") == b"kept"


@pytest.mark.parametrize("look", [os.listdir, os.stat])
def test_a_symbolic_link_is_not_followed_by_its_old_name(here, python, old, look):
    (here / "current").symlink_to("old")
    python.rename("current", "previous")
    python.symlink("bystander", "current")
    look(here)
    append(here / "current")
    assert python.read("bystander") == b"!" and (here / "previous").read_bytes() == b"kept"


def test_a_directory_loses_its_old_name_though_the_kernel_never_hears_the_new_one(here, python):
    """The mount reads further in a listing than the kernel does."""
    for index in range(150):
        python.create(f"{index:0250}")
    (here / "d").mkdir()
    (here / "d/f").touch()
    python.rename("d", "last")
    with os.scandir(here) as entries:
        next(entries)
    assert failure(append, here / "d/f") == errno.ENOENT


def test_a_moved_directory_can_be_added_to_once_it_has_been_listed(here, python):
    (here / "d").mkdir()
    python.rename("d", "moved")
    python.mkdir("d")
    python.mkdir("d/sub")
    os.listdir(here)
    (here / "moved/sub").mkdir()
    assert os.listdir(here / "moved") == ["sub"]


def test_a_stat_that_was_tried_twice_does_not_excuse_the_next_call(here, python):
    (here / "d").mkdir()
    python.rename("d", "moved")
    python.mkdir("d")
    python.write_file("d/f", b"kept")
    (here / "d/f").stat()
    python.rename("d/f", "d/g")
    assert failure(append, here / "d/f") == errno.ENOENT


@pytest.mark.parametrize("flags", [os.O_RDONLY, os.O_CREAT])
def test_an_open_finds_a_file_that_is_moved_to_its_name_during_the_call(
    volume, here, python, flags
):
    """The file arrives just after the server has said that the name is free."""
    moves = []

    def move(request):
        if request == "stat" and moves:
            python.rename(*moves.pop())

    def never_delegate(request, result):
        return None if request == "delegate" else result

    with counted_mount(volume, alter=never_delegate, on_error=move) as (mount, _):
        folder = mount.path / here.name
        (folder / "arriving").write_bytes(b"arrived")
        if flags == os.O_RDONLY:
            (folder / "f").touch()
            python.unlink("f")
        moves.append(("arriving", "f"))
        with open(os.open(folder / "f", flags), "rb") as file:
            assert file.read() == b"arrived"


def test_a_stat_that_was_tried_twice_does_not_fail_a_mkdir_elsewhere(here, python):
    for name in "de":
        (here / name).mkdir()
        python.rename(name, f"moved-{name}")
        python.mkdir(name)
    python.create("e/f")
    (here / "e/f").stat()
    (here / "d/sub").mkdir()
    assert os.listdir(here / "d") == ["sub"]


@pytest.mark.parametrize("call", CALLS)
def test_a_name_that_has_expired_does_not_excuse_its_moved_directory(here, python, call):
    """The names of a file that has two expire at once."""
    (here / "d").mkdir()
    python.write_file("d/f", b"kept")
    python.link("d/f", "spare")
    (here / "d/f").stat()
    python.rename("d", "moved")
    python.mkdir("d")
    before = python.stat("moved/f")
    assert failure(CALLS[call], here / "d/f") == errno.ENOENT
    assert python.stat("moved/f") == before


@pytest.mark.parametrize("call", CALLS)
def test_a_name_that_has_expired_works_from_within_its_moved_directory(
    here, python, monkeypatch, call
):
    (here / "d").mkdir()
    python.write_file("d/f", b"kept")
    python.link("d/f", "spare")
    (here / "d/f").stat()
    monkeypatch.chdir(here / "d")
    python.rename("d", "moved")
    before = python.stat("spare")
    CALLS[call](Path("f"))
    assert python.stat("spare") != before
