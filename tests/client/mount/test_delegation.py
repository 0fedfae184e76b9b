"""A mount that works alone answers before the server has, and loses nothing by it."""

import errno
import fcntl
import json
import os
import signal
import subprocess
import threading
from contextlib import contextmanager

import pytest

import platterfs
from tests.client.mount.test_session import site
from tests.diskserver.running import eventually
from tests.mounting import FROM_SOURCE, Mount, acting_as, clients, failure
from tests.stack import Stack

pytestmark = pytest.mark.needs("fuse")


def become_the_holder(top, stack):
    eventually(lambda: os.statvfs(top) and any(c["has_delegation"] for c in clients(stack)))


@contextmanager
def stopped(server):
    server.process.send_signal(signal.SIGSTOP)
    try:
        yield
    finally:
        server.process.send_signal(signal.SIGCONT)


def test_what_the_mount_says_of_a_file_is_what_the_server_says_later(here, volume, python):
    become_the_holder(here, volume)
    shown = {}
    for index in range(30):
        path = here / str(index)
        path.write_bytes(b"x" * 700 * index)
        if index % 2:
            path.chmod(0o600)
            os.utime(path, None if index % 4 == 1 else (5, 6))
        shown[path.name] = path.stat()
    (here / "0").unlink()
    shown["0"], shown["."] = None, here.stat()
    for name, found in shown.items():
        if found is None:
            assert failure(python.stat, name) == errno.ENOENT
            continue
        known = python.stat(name)
        assert (found.st_ino & 0xFF_FFFF_FFFF, found.st_mode, found.st_size) == (
            known.inode, known.mode, known.size
        )  # fmt: skip
        assert (found.st_atime_ns, found.st_mtime_ns, found.st_ctime_ns) == known[9:12]
        assert found.st_blocks == -(-known.used_bytes // 512)


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGSTOP])
def test_calls_that_a_lost_mount_has_answered_are_seen_by_others(volume, here, python, how):
    def answer_without_the_server():
        """The lease may run out first on a busy machine, and then the write waits."""
        become_the_holder(top, volume)
        os.write(file, b"0")
        with stopped(volume.fs):
            writer = subprocess.Popen(["dd", "if=/dev/zero", "bs=9", "count=50"], stdout=file)
            try:
                writer.wait(1)
            except subprocess.TimeoutExpired:
                pass
            else:
                mount.process.send_signal(how)
                return True
        return writer.wait()

    with Mount("--socket", volume.socket) as mount:
        top, tries = mount.path / here.name, 1
        file = os.open(top / "f", os.O_WRONLY | os.O_CREAT)
        try:
            while not answer_without_the_server():
                tries += 1
            assert python.read("f") == (b"0" + bytes(450)) * tries
            python.write_file("f", b"theirs")
        finally:
            mount.process.send_signal(signal.SIGCONT)
            failure(os.close, file)
        if how == signal.SIGSTOP:
            assert (top / "f").read_bytes() == b"theirs"
            assert mount.unmount() == 0


def test_top_and_explain_show_the_delegation(here, volume):
    with subprocess.Popen(["sh", "-c", "while :; do : > f; done"], cwd=here) as worker:
        try:
            eventually(lambda: "(mount, delegated)" in volume.shell("top").stdout)
            eventually(lambda: "to give the delegation back" in volume.shell("explain ls").stdout)
        finally:
            worker.kill()
    assert json.loads(volume.shell("top", "--json").stdout)["result"]["recalls"]


def test_a_call_that_waits_for_the_disk_holds_up_no_other(stack):
    with Mount("--socket", stack.socket) as mount:
        assert stack.answers("echo cold > cold\nbdrop\nmkdir d\necho " + "w" * 5000 + " > d/warm")
        cold = os.open(mount.path / "cold", os.O_RDWR)
        with stopped(stack.disk):
            reader = subprocess.Popen(["cat"], stdin=cold, stdout=subprocess.PIPE)
            with pytest.raises(subprocess.TimeoutExpired):
                reader.wait(0.3)
            assert len((mount.path / "d/warm").read_bytes()) == 5001
            (mount.path / "d/new").mkdir()
            assert reader.poll() is None
        assert reader.communicate()[0] == b"cold\n"
        os.close(cold)


@pytest.mark.needs("root")
def test_a_quota_is_met_by_the_call_that_passes_it(tmp_path):
    def fill(call):
        done = 0
        while not (error := failure(call, done)):
            done += 1
        assert error == errno.EDQUOT
        return done

    with Stack(tmp_path, (1024, 256)) as stack, platterfs.connect(stack.socket) as fs:
        assert stack.answers("quota 7 6M 120\nlogin 7") == ["Yes", "Yes"]
        with Mount("--socket", stack.socket, "--user", 7) as mount:
            assert os.statvfs(mount.path).f_favail == 119
            assert fill(lambda index: (mount.path / f"7/{index}").touch()) == 119
            room = os.statvfs(mount.path).f_bavail
            with open(mount.path / "7/0", "wb", buffering=0) as file:
                written = fill(lambda _: file.write(b"x" * 4096))
                os.fsync(file.fileno())
            assert room <= written <= room + 1 and fs.stat("7/0").size == written * 4096
            assert mount.unmount() == 0
        with Mount("--socket", stack.socket, "--allow-other") as mount, acting_as(7):
            assert failure((mount.path / "7/more").touch) == errno.EDQUOT
            assert failure((mount.path / "7/1").write_bytes, b"x" * 9000) == errno.EDQUOT


def test_after_a_restart_names_work_and_no_loss_is_silent(stack):
    with Mount("--socket", stack.socket) as mount:
        (mount.path / "d").mkdir()
        files = {
            name: os.open(mount.path / "d" / name, os.O_RDWR | os.O_CREAT)
            for name in ("synced", "locked", "unsynced")
        }
        folder = os.open(mount.path / "d", os.O_RDONLY)
        os.write(files["synced"], b"kept")
        fcntl.flock(files["locked"], fcntl.LOCK_EX)
        os.fsync(files["synced"])
        os.write(files["unsynced"], b"perhaps")
        stack.fs.kill()
        assert failure(os.statvfs, mount.path) == errno.ENOTCONN
        stack.start_fs()

        assert sorted(os.listdir(folder)) == sorted(files)
        os.write(files["synced"], b", and more")
        os.fsync(files["synced"])
        assert (mount.path / "d/synced").read_bytes() == b"kept, and more"
        assert failure(os.write, files["locked"], b"x") == errno.EIO
        assert failure(os.fsync, files["unsynced"]) == errno.EIO
        assert [failure(os.close, file) for file in files.values()] == [None, errno.EIO, errno.EIO]
        os.close(folder)
        assert mount.unmount() == 1


def test_a_change_that_fails_after_its_answer_is_reported_by_fsync(tmp_path):
    with Stack(tmp_path) as stack, Mount("--socket", stack.socket) as mount:
        assert stack.answers("echo " + "damage me " * 500 + "> f\nbdrop") == ["Yes", "Yes"]
        damaged = stack.image.read_bytes().replace(b"damage me", b"DAMAGE ME")
        with open(stack.image, "r+b") as image:
            image.write(damaged)
        become_the_holder(mount.path, stack)
        with open(mount.path / "f", "r+b", buffering=0) as file:
            errors = [failure(file.write, b"x"), failure(os.fsync, file.fileno())]
        assert errors in ([None, errno.EIO], [errno.EIO, None])  # The second if the lease ran out.
        assert mount.unmount() == (errors[0] is None)


def test_a_mount_that_stalls_between_two_calls_sees_that_its_lease_has_ended(
    volume, here, python, tmp_path
):
    stop_after_the_first_close = """if True:
        import signal
        from client.mount import device, kernel, loop
        loop.Loop.is_awake = property(lambda self: True)
        take, last = device.Device.take, None
        def take_late(self):
            global last
            if last and kernel.Call(last).opcode == kernel.FLUSH:
                device.Device.take = take
                signal.raise_signal(signal.SIGSTOP)
            last = take(self)
            return last
        device.Device.take = take_late
    """
    env = site(tmp_path, FROM_SOURCE + stop_after_the_first_close)
    with Mount("--socket", volume.socket, env=env) as mount:
        become_the_holder(mount.path, volume)
        with open(mount.path / here.name / "f", "wb", buffering=0) as file:
            file.write(b"ours")
            os.close(os.dup(file.fileno()))
            os.waitpid(mount.process.pid, os.WUNTRACED)
            try:
                python.write("f", 4, b" and theirs")
            finally:
                threading.Timer(0.2, mount.process.send_signal, [signal.SIGCONT]).start()
            assert os.fstat(file.fileno()).st_size == 15
