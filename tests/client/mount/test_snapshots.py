"""Snapshots through the mount, and what it shows after a rollback or a format."""

import errno
import mmap
import os
import subprocess

import pytest

import platterfs
from tests.mounting import Mount, acting_as, failure
from tests.stack import Stack

pytestmark = pytest.mark.needs("fuse")


@pytest.fixture(scope="module")
def both(tmp_path_factory):
    sharing = () if os.geteuid() else ["--allow-other"]
    with Stack(tmp_path_factory.mktemp("volume")) as stack:
        with (
            Mount("--socket", stack.socket, *sharing) as mount,
            platterfs.connect(stack.socket) as fs,
        ):
            yield mount, fs
            fs.format()
        stack.fsck()


@pytest.fixture
def fs(both):
    both[1].format()
    return both[1]


@pytest.fixture
def top(both, fs):
    return both[0].path


def test_a_snapshot_holds_every_finished_call_and_is_a_different_file(top, fs):
    for index in range(50):
        (top / str(index)).write_text("old")
    fs.snapshot("s")
    (top / "49").write_text("new")
    past = top / ".snapshots/s"
    assert [(past / str(index)).read_text() for index in range(50)] == ["old"] * 50
    assert ".snapshots" not in os.listdir(top) and os.listdir(top / ".snapshots") == ["s"]
    places = [top, top / ".snapshots", past, top / "49", past / "49"]
    assert len({place.stat().st_ino for place in places}) == len(places)
    subprocess.run(["cp", past / "49", top / "49"], check=True)
    assert (top / "49").read_text() == "old"


def test_a_snapshot_refuses_every_change(top, fs):
    (top / "d").mkdir()
    (top / "f").write_text("old")
    fs.snapshot("s")
    past = top / ".snapshots/s"
    assert sorted(os.listdir(past)) == ["d", "f"]
    for change in (
        lambda: (past / "f").write_text("new"),
        lambda: (past / "f").chmod(0o600),
        lambda: os.utime(past / "f"),
        lambda: os.setxattr(past / "f", "user.a", b"1"),
        lambda: os.link(past / "f", top / "g"),
        lambda: (past / "f").rename(top / "g"),
        lambda: os.open(past, os.O_TMPFILE | os.O_RDWR),
        (past / "f").unlink,
        (past / "d").rmdir,
        (past / "new").touch,
        (top / ".snapshots/t").mkdir,
        lambda: (top / "d").rename(top / ".snapshots"),
    ):
        assert failure(change) == errno.EROFS


@pytest.mark.needs("root")
def test_a_local_user_cannot_read_the_past_of_what_another_has_closed(top, fs):
    top.chmod(0o777)
    with acting_as(1001):
        (top / "closed").mkdir()
        (top / "open").mkdir()
        (top / "open").chmod(0o777)
        for name in ("f", "closed/g"):
            (top / name).write_text("secret")
        os.setxattr(top / "f", "user.a", b"secret")
    with acting_as(1002):
        (top / "open/mine").write_text("mine")
    fs.snapshot("s")
    (top / "closed").chmod(0o700)
    past = top / ".snapshots/s"
    attempts = [
        (past / "f").read_text,
        (past / "closed/g").stat,
        lambda: os.listdir(past / "closed"),
        lambda: os.getxattr(past / "f", "user.a"),
    ]
    for uid, error in ((1001, None), (1002, errno.EACCES), (0, None)):
        with acting_as(uid):
            assert [failure(attempt) for attempt in attempts] == [error] * 4
    with acting_as(1002):
        assert [file.read_text() for file in (past / "open").iterdir()] == ["mine"]


def test_a_snapshot_that_is_deleted_and_taken_again_shows_the_new_one(top, fs):
    (top / "f").write_text("old")
    fs.snapshot("s")
    with open(top / ".snapshots/s/f", "rb", buffering=0) as held:
        assert held.read() == b"old"
        (top / "f").write_text("newer")
        fs.delete_snapshot("s")
        assert not (top / ".snapshots/s").exists()
        fs.snapshot("s")
        assert (top / ".snapshots/s/f").stat().st_size == 5
        assert (top / ".snapshots/s/f").read_text() == "newer"
        assert failure(os.pread, held.fileno(), 3, 0) == errno.ESTALE


@pytest.mark.parametrize("how", ["rollback", "format"])
def test_nothing_of_the_abandoned_state_shows(top, fs, how):
    (top / "d").mkdir()
    (top / "d/f").write_text("old")
    fs.snapshot("s")
    (top / "d/f").write_text("abandoned")
    (top / "d/late").touch()
    folder, file = os.open(top / "d", os.O_RDONLY), os.open(top / "d/f", os.O_RDWR)
    assert os.pread(file, 9, 0) == b"abandoned" and (top / "d/late").exists()
    with mmap.mmap(file, 0) as mapped:
        assert mapped[:] == b"abandoned"
        fs.rollback("s") if how == "rollback" else fs.format()
        with open(top.with_name("copy"), "wb", buffering=0) as copy:
            assert failure(copy.write, mapped) == errno.EFAULT  # A program would get SIGBUS.
    assert not (top / "d/late").exists()
    if how == "rollback":
        assert (top / "d/f").stat().st_size == 3 and (top / "d/f").read_text() == "old"
    assert os.listdir(top) == (["d"] if how == "rollback" else [])
    assert failure(os.pread, file, 9, 0) == failure(os.write, file, b"x") == errno.ESTALE
    assert failure(os.fstat, file) == failure(os.listdir, folder) == errno.ESTALE
    assert failure(lambda: os.stat("late", dir_fd=folder)) == errno.ESTALE
    os.close(folder)
    os.close(file)
    (top / "after").write_text("works")
    assert fs.read("/after") == b"works"


def test_a_rollback_drops_locks_and_does_not_wait_for_ever_for_a_stopped_mount(both, top, fs):
    (top / "f").write_text("old")
    fs.snapshot("s")
    (top / "late").touch()
    with subprocess.Popen(["flock", top / "f", "cat"], stdin=-1, stdout=-1) as holder:
        holder.stdin.write(b"!")
        holder.stdin.flush()
        assert holder.stdout.read(1) == b"!"
        with both[0].stopped():
            fs.rollback("s")
        assert not (top / "late").exists()
        assert subprocess.run(["flock", "-n", top / "f", "true"]).returncode == 0
