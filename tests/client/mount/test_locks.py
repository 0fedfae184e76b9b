"""Locks among two mounts and a Python client."""

import errno
import fcntl
import os
import signal
import sqlite3
import struct
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager

import pytest

from platterfs import HeldLock, OpenFlag
from tests.diskserver.running import eventually
from tests.mounting import Mount, clients, failure

pytestmark = pytest.mark.needs("fuse")

FLOCK = struct.Struct("hhqqi4x")
TRY = fcntl.LOCK_EX | fcntl.LOCK_NB


def ofd_lock(file, how):
    command = fcntl.F_OFD_SETLK if how & fcntl.LOCK_NB else fcntl.F_OFD_SETLKW
    fcntl.fcntl(file, command, FLOCK.pack(fcntl.F_WRLCK, os.SEEK_SET, 0, 0, 0))


KINDS = {"flock": fcntl.flock, "lockf": fcntl.lockf, "ofd": ofd_lock}


@contextmanager
def program(code, path):
    """It has the file open as `f`, and stays until its input ends."""
    script = f"import fcntl, sys\nf = open(sys.argv[1], 'r+')\n{code}\nsys.stdin.read()"
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([sys.executable, "-Su", "-c", script, path], **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


def until_there_are(count, volume):
    eventually(lambda: sum(client["locks"] for client in clients(volume)) == count)


@pytest.fixture(autouse=True)
def _file(here):
    (here / "f").write_bytes(b"old")


@pytest.mark.parametrize("kind", KINDS)
def test_a_lock_holds_on_the_other_mount_and_in_python_until_the_close(here, there, python, kind):
    lock, family = KINDS[kind], {"flock": kind == "flock"}
    with open(there / "f", "r+") as theirs, python.open("f", OpenFlag.WRITE) as handle:
        for _ in range(20):
            with open(here / "f", "r+") as ours:
                lock(ours, TRY)
                assert failure(lock, theirs, TRY) == errno.EAGAIN
                assert python.find_lock(handle, **family) == HeldLock(False, 0, None)
                assert python.find_lock(handle, flock=kind != "flock") is None
            python.lock(handle, wait=False, **family)
            assert failure(lock, theirs, TRY) == errno.EAGAIN
            python.unlock(handle, **family)


def test_a_posix_lock_ends_at_any_close_and_the_others_at_the_last(here, python):
    with python.open("f", OpenFlag.WRITE) as handle, open(here / "f", "r+") as file:
        fcntl.lockf(file, TRY, 1, 0)
        fcntl.fcntl(file, fcntl.F_OFD_SETLK, FLOCK.pack(fcntl.F_RDLCK, os.SEEK_SET, 5, 2, 0))
        fcntl.flock(file, TRY)
        assert python.find_lock(handle) == HeldLock(False, 0, 1)
        (here / "f").read_bytes()
        os.close(os.dup(file.fileno()))
        assert python.find_lock(handle) == HeldLock(True, 5, 2)
        assert python.find_lock(handle, flock=True)


def test_the_holder_is_named_to_a_process_on_the_same_mount(here):
    with program("fcntl.lockf(f, fcntl.LOCK_EX, 4, 3); print()", here / "f") as holder:
        holder.stdout.readline()
        with open(here / "f") as file:
            found = fcntl.fcntl(file, fcntl.F_GETLK, FLOCK.pack(fcntl.F_RDLCK, 0, 0, 0, 0))
        assert FLOCK.unpack(found) == (fcntl.F_WRLCK, 0, 3, 4, holder.pid)


@pytest.mark.parametrize("kind", KINDS)
def test_taking_a_lock_shows_what_its_last_holder_wrote(here, python, kind):
    with open(here / "f", "r+b", buffering=0) as file:
        assert file.read() == b"old"
        times = python.stat("f").atime_ns, python.stat("f").mtime_ns
        python.write("f", 0, b"new")
        python.utime("f", times)
        KINDS[kind](file, fcntl.LOCK_EX)
        assert os.pread(file.fileno(), 9, 0) == b"new"


def test_a_wait_holds_up_nobody_and_ends_at_a_signal(here, python, volume):
    with python.open("f", OpenFlag.WRITE) as handle:
        python.lock(handle)
        with program("fcntl.lockf(f, fcntl.LOCK_EX)", here / "f") as waiter:
            until_there_are(2, volume)
            assert (here / "f").read_bytes() == b"old"
            waiter.send_signal(signal.SIGINT)
            assert b"KeyboardInterrupt" in waiter.stderr.read()
        until_there_are(1, volume)


def test_a_deadlock_across_mounts_is_refused(here, there, volume):
    with open(here / "f", "r+") as file:
        fcntl.lockf(file, TRY, 1, 0)
        both = "for at in (1, 0): fcntl.lockf(f, fcntl.LOCK_EX, 1, at)\nprint('both')"
        with program(both, there / "f") as other:
            until_there_are(3, volume)
            assert failure(fcntl.lockf, file, fcntl.LOCK_EX, 1, 1) == errno.EDEADLK
            fcntl.lockf(file, fcntl.LOCK_UN)
            assert other.stdout.readline() == b"both\n"


def test_a_killed_mounts_locks_are_freed(here, python, volume):
    with Mount("--socket", volume.socket) as mount, python.open("f") as handle:
        held = os.open(mount.path / here.name / "f", os.O_RDWR)
        fcntl.flock(held, TRY)
        assert python.find_lock(handle, flock=True)
        mount.kill()
        python.lock(handle, flock=True)
        failure(os.close, held)


def test_sqlite_on_two_mounts_counts_every_increment(here, there):
    def count(top):
        with closing(sqlite3.connect(top / "db", timeout=60, isolation_level=None)) as db:
            db.execute("pragma synchronous = off")
            for _ in range(40):
                db.execute("update t set n = n + 1")

    with closing(sqlite3.connect(here / "db")) as db:
        db.executescript("create table t(n); insert into t values (0)")
        with ThreadPoolExecutor() as pool:
            list(pool.map(count, [here, there]))
        assert db.execute("select n from t").fetchall() == [(80,)]
        assert db.execute("pragma integrity_check").fetchall() == [("ok",)]


def test_a_lock_on_a_path_says_that_it_needs_a_handle(python):
    with pytest.raises(TypeError, match="needs a handle from open"):
        python.lock("f")
