"""What another client changes shows within a second, and at the next open."""

import asyncio
import os
import time

import pytest

import client
from tests.mounting import acting_as

pytestmark = pytest.mark.needs("fuse")


@pytest.fixture
async def other(volume, here):
    async with client.connect(volume.socket) as fs:
        await fs.chdir(here.name)
        yield fs


@pytest.mark.parametrize("size", [10, 5000, 200_000])
async def test_an_open_sees_new_contents_of_any_length(here, other, size):
    for data in (b"a" * size, b"b" * size, b"c" * 2 * size, b"d" * (size // 2), b""):
        await other.write_file("f", data)
        for _ in range(2):
            assert (here / "f").read_bytes() == data


async def test_an_open_sees_contents_whose_size_and_mtime_are_as_before(here, other):
    for data in (b"old", b"new"):
        await other.write_file("f", data)
        await other.utime("f", (5, 5))
        assert (here / "f").read_bytes() == data


async def test_an_open_finds_a_name_that_was_missing_a_moment_ago(here, other):
    assert not (here / "f").exists()
    await other.write_file("f", b"new")
    assert (here / "f").read_bytes() == b"new"


@pytest.mark.parametrize("moved", ["d/f", "d"])
@pytest.mark.parametrize("mode", ["rb", "wb"])
async def test_an_open_follows_a_rename_by_another_client(here, other, moved, mode):
    (here / "d").mkdir()
    (here / "d/f").write_bytes(b"old")
    await other.rename(moved, "moved")
    if moved == "d":
        await other.mkdir("d")
    await other.write_file("d/f", b"new")
    with open(here / "d/f", mode) as file:
        assert file.read() == b"new" if mode == "rb" else file.write(b"newer")
    assert await other.read("moved" if moved == "d/f" else "moved/f") == b"old"


@pytest.mark.parametrize("moved", ["d/f", "d"])
@pytest.mark.parametrize("look", ["stat", "list", "list and stat"])
@pytest.mark.parametrize("change", ["append", "chmod"])
async def test_an_old_name_is_gone_even_once_the_new_one_has_been_seen(
    here, other, moved, look, change
):
    (here / "d").mkdir()
    (here / "d/f").write_bytes(b"old")
    await other.rename(moved, "moved")
    if "list" in look:
        assert "moved" in os.listdir(here)
    if "stat" in look:
        (here / "moved").stat()
    with pytest.raises(FileNotFoundError):
        if change == "chmod":
            (here / "d/f").chmod(0o600)
        else:
            os.close(os.open(here / "d/f", os.O_WRONLY | os.O_APPEND))
    new = here / ("moved" if moved == "d/f" else "moved/f")
    new.chmod(0o640)
    assert new.read_bytes() == b"old"


async def test_an_open_fails_for_each_name_that_has_gone(here, other):
    for name in "abc":
        (here / name).touch()
    (here / "d").mkdir()
    await other.unlink("a")
    for name in "bcd":
        await other.rename(name, name * 2)
    for name in "abcd":
        with pytest.raises(FileNotFoundError):
            os.open(here / name, os.O_RDONLY)


@pytest.mark.needs("root")
async def test_an_open_is_judged_by_the_mode_that_another_client_has_just_set(here, other):
    (here / "f").touch()
    (here / "d").mkdir()
    for name in "fd":
        assert (here / name).stat().st_mode & 0o004
        await other.chmod(name, 0o700)
        with acting_as(1001), pytest.raises(PermissionError):
            os.open(here / name, os.O_RDONLY)


async def test_a_held_directory_still_works_after_another_client_moves_it(here, other):
    (here / "d").mkdir()
    (here / "d/f").write_bytes(b"kept")
    held = os.open(here / "d", os.O_RDONLY)
    await other.rename("d", "e")
    for _ in range(2):
        with open(os.open("f", os.O_RDONLY, dir_fd=held), "rb") as file:
            assert file.read() == b"kept"
    os.close(held)


async def test_a_reused_inode_number_is_never_taken_for_the_old_file(here, other):
    (here / "old").write_bytes(b"old")
    held = os.open(here / "old", os.O_PATH)
    number = (await other.stat("old")).inode
    await other.unlink("old")
    made = [await other.create(f"new{index}") for index in range(40)]
    reused = here / f"new{[each.inode for each in made].index(number)}"
    assert reused.stat().st_ino != os.fstat(held).st_ino
    with pytest.raises(OSError, match="Stale"):
        os.open(f"/proc/self/fd/{held}", os.O_WRONLY)
    os.close(held)


async def test_appends_from_two_clients_all_survive(here, other):
    with open(here / "log", "ab", buffering=0) as file:
        for _ in range(20):
            file.write(b"mount\n")
            await other.append("log", b"other\n")
    assert (here / "log").read_bytes() == await other.read("log") == b"mount\nother\n" * 20


async def test_attributes_and_open_files_catch_up_within_a_second(here, other):
    for name in ("changed", "removed"):
        (here / name).write_bytes(b"old")
    with open(here / "changed", "rb", buffering=0) as file:
        assert file.read() == b"old" and (here / "removed").exists()
        deadline = time.monotonic() + 1
        await other.write("changed", 0, b"newer")
        await other.chmod("changed", 0o600)
        await other.unlink("removed")
        await asyncio.sleep(deadline - time.monotonic())
        assert os.pread(file.fileno(), 9, 0) == b"newer"
    assert (here / "changed").stat().st_mode == 0o100600
    assert not (here / "removed").exists()


@pytest.fixture
async def walked(here, other):
    """Files of which the first few were looked up in order, so that the next were fetched ahead."""
    for index in range(30):
        await other.write_file(f"{index:02}", b"old")
    await other.link("12", "13twin")
    held = os.open(here / "10", os.O_WRONLY)
    await asyncio.sleep(1)  # The kernel forgets that name.
    for index in range(8):
        (here / f"{index:02}").stat()
    yield held
    os.close(held)


async def test_a_sibling_fetched_ahead_never_hides_a_change(here, other, walked):
    (here / "12").unlink()
    assert not (here / "12").exists()
    assert (here / "13twin").stat().st_nlink == 1
    os.write(walked, b"longer")
    assert (here / "10").stat().st_size == 6
    for index in range(14, 22):
        (here / str(index)).stat()
    await other.rename("25", "moved")
    await other.write_file("25", b"new")
    assert (here / "25").read_bytes() == b"new"
