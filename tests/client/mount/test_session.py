"""Mounting, logging in, unmounting, and losing the server."""

import errno
import mmap
import os
import re
import signal
import subprocess
import sys
import time

import pytest

from tests.mounting import FROM_SOURCE, Mount, acting_as, failure
from tests.stack import Stack, run

needs_fuse = pytest.mark.needs("fuse", "fusermount3")


def site(folder, code):
    """An environment in which Python programs run `code` first."""
    (folder / "sitecustomize.py").write_text(code)
    return {**os.environ, "PYTHONPATH": str(folder)}


def test_without_fusermount3_the_message_says_what_to_install(tmp_path):
    result = run("platterfs", "mount", tmp_path, "--temp", env={**os.environ, "PATH": ""})
    assert result.returncode == 2 and "apt install fuse3" in result.stderr


@needs_fuse
@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["missing", "--temp"], "No such file"),
        ([sys.executable, "--temp"], "not a directory"),
        ([".", "--socket", "missing"], "cannot reach"),
        ([".", "--temp", "--user", "7", "--allow-other"], "only the superuser's mount"),
    ],
)
def test_a_mount_that_cannot_start_says_why(tmp_path, arguments, cause):
    result = run("platterfs", "mount", *arguments, cwd=tmp_path)
    assert (result.returncode, result.stdout) == (2, "")
    assert cause in result.stderr


@needs_fuse
def test_a_mount_starts_the_embedded_stack_which_a_shell_joins(tmp_path):
    image = tmp_path / "disk.img"
    with Mount("--image", image, "--geometry", "64x64") as mount:
        assert {"nosuid", "nodev", "default_permissions"} <= mount.flags()
        assert "allow_other" not in mount.flags()
        assert run("platterfs", "--image", image, "-c", "echo shell > f").returncode == 0
        assert (mount.path / "f").read_text() == "shell\n"
        assert (mount.path / "f").stat().st_uid == os.getuid()

        with open(mount.path / "big", "wb", buffering=0) as file, pytest.raises(OSError) as full:
            for _ in range(100):
                file.write(bytes(range(256)) * 256)
        assert full.value.errno == errno.ENOSPC
        (mount.path / "big").unlink()
        (mount.path / "again").write_bytes(b"x" * 100_000)
        assert mount.unmount() == 0
    assert run("platterfs-fsck", image, "--data").returncode == 0


@needs_fuse
@pytest.mark.parametrize("ending", ["unmount", "signal", "fsync", "a second"])
def test_changes_survive_killed_servers_after(stack, ending):
    with Mount("--socket", stack.socket) as mount:
        file = os.open(mount.path / "f", os.O_RDWR | os.O_CREAT)
        os.write(file, b"kept\n" if ending != "signal" else b"....\n")
        if ending == "unmount":
            os.close(file)
            assert mount.unmount() == 0
        elif ending == "signal":
            with mmap.mmap(file, 0) as mapped:
                mapped[:4] = b"kept"
                assert mount.stop(signal.SIGINT) == 0
            assert mount.flags() is None
        elif ending == "fsync":
            os.fsync(file)
        else:
            time.sleep(1)
        stack.stop(signal.SIGKILL)
        if ending != "unmount":
            os.closerange(file, file + 1)  # Its error is no matter now.
    stack.start()
    assert stack.answers("cat f") == ["kept"]


@needs_fuse
@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGSTOP])
def test_a_lost_server_gives_errors_and_a_failed_exit(stack, tmp_path, how):
    impatient = site(tmp_path, "import client.mount.account as a; a.SILENCE_S = 1.0")
    with Mount("--socket", stack.socket, env=impatient) as mount:
        stack.fs.process.send_signal(how)
        try:
            for name in "ab":
                with pytest.raises(OSError) as refusal:
                    (mount.path / name).touch()
                assert refusal.value.errno == errno.ENOTCONN
        finally:
            stack.fs.kill()
        assert mount.unmount() == 1
        assert "lost the file-system server" in mount.log.read_text()


@needs_fuse
def test_a_server_that_waits_for_its_disk_is_not_given_up(tmp_path):
    impatient = site(tmp_path, "import client.mount.account as a; a.SILENCE_S = 1.0")
    with Stack(tmp_path) as stack, Mount("--socket", stack.socket, env=impatient) as mount:
        assert stack.answers("echo cold > f\nbdrop") == ["Yes", "Yes"]
        stack.disk.process.send_signal(signal.SIGSTOP)
        try:
            reader = subprocess.Popen(["cat", mount.path / "f"], stdout=subprocess.PIPE)
            with pytest.raises(subprocess.TimeoutExpired):
                reader.wait(1.5)
        finally:
            stack.disk.process.send_signal(signal.SIGCONT)
        assert reader.communicate()[0] == b"cold\n"


@needs_fuse
def test_a_dead_mount_in_the_way_is_named(volume):
    with Mount("--socket", volume.socket) as mount:
        mount.kill()
        result = run("platterfs", "mount", mount.path, "--socket", volume.socket)
        assert result.returncode == 2 and "fusermount3 -u" in result.stderr


@needs_fuse
def test_a_user_mount_swaps_ids_and_gets_only_that_users_rights(volume, tmp_path):
    script = "touch top shared\nchmod shared 2\nlogin 7\npasswd\nsecret\n"
    assert volume.answers(script) == ["Yes"] * 4
    refused = run("platterfs", "mount", tmp_path, "--socket", volume.socket, "--user", 7)
    assert refused.returncode == 2 and "$PLATTERFS_PASSWORD" in refused.stderr
    environment = {**os.environ, "PLATTERFS_PASSWORD": "secret"}
    with Mount("--socket", volume.socket, "--user", 7, env=environment) as mount:
        (mount.path / "7/mine").touch()
        mine = (mount.path / "7/mine").stat()
        assert (mine.st_uid, mine.st_gid) == (os.getuid(), os.getgid())
        assert (mount.path / "top").stat().st_uid == 1
        os.utime(mount.path / "shared")
        for forbidden in (
            lambda: (mount.path / "top").write_text("no"),
            lambda: (mount.path / "shared").chmod(0o600),
            lambda: os.utime(mount.path / "shared", (1, 1)),
        ):
            with pytest.raises(PermissionError):
                forbidden()
    assert '"uid": 7' in volume.shell("stat /7/mine", "--json").stdout


@pytest.mark.needs("fuse", "root")
def test_suid_and_dev_are_granted_when_asked_for_and_other_users_stay_out(volume):
    with Mount("--socket", volume.socket, "--suid", "--dev") as mount:
        assert not {"nosuid", "nodev"} & mount.flags()
        with acting_as(1001), pytest.raises(PermissionError):
            os.listdir(mount.path)


@needs_fuse
def test_a_bug_in_a_handler_is_an_error_for_that_call_alone(volume, tmp_path):
    broken = site(tmp_path, "import protocol.fs; protocol.fs.Readlink = None")
    with Mount("--socket", volume.socket, env=broken) as mount:
        (mount.path / "link").symlink_to("anywhere")
        with pytest.raises(OSError) as refusal:
            (mount.path / "link").readlink()
        assert refusal.value.errno == errno.EIO
        (mount.path / "link").unlink()
        assert re.search(r"internal error in (Names\.)?readlink", mount.log.read_text())
        mount.log.write_text("")


@needs_fuse
def test_a_request_that_the_kernel_withdraws_does_not_stall_the_mount(volume, tmp_path):
    code = """if True:
        from client.mount.dispatch import Dispatcher
        take = Dispatcher.take_calls
        Dispatcher.take_calls = lambda self: (take(self), take(self))  # The second finds none.
    """
    with Mount("--socket", volume.socket, env=site(tmp_path, code)) as mount:
        assert {os.statvfs(mount.path).f_namemax for _ in range(200)} == {255}
        assert mount.unmount() == 0


@needs_fuse
def test_a_mount_may_cover_a_folder_that_python_imports_from(volume):
    with Mount("--socket", volume.socket, on_import_path=True) as mount:
        assert mount.unmount() == 0


@needs_fuse
def test_a_mount_goes_on_after_another_client_formats(stack):
    with Mount("--socket", stack.socket) as mount:
        (mount.path / "old").touch()
        assert stack.answers("f\nmk new") == ["Yes", "Yes"]
        assert os.listdir(mount.path) == ["new"]
        assert stack.answers("f\necho again > newer") == ["Yes", "Yes"]
        assert (mount.path / "newer").read_text() == "again\n"


@needs_fuse
def test_a_read_only_mount_refuses_changes_and_the_table_names_us(volume, here):
    (here / "f").write_text("kept")
    with Mount("--socket", volume.socket, "--read-only", "--source", "a,b") as mount:
        shown = subprocess.check_output(["findmnt", "-no", "SOURCE,FSTYPE", mount.path], text=True)
        assert shown.split() == ["a,b", "fuse.platterfs"] and "ro" in mount.flags()
        assert (mount.path / here.name / "f").read_text() == "kept"
        assert failure((mount.path / here.name / "f").unlink) == errno.EROFS
        assert mount.unmount() == 0


@needs_fuse
def test_an_unmount_just_after_many_closes_succeeds(volume, here):
    (here / "f").touch()
    with Mount("--socket", volume.socket) as mount:
        script = 'for n in $(seq 10 1009); do eval "exec $n<$0"; done'
        subprocess.run(["bash", "-c", script, mount.path / here.name / "f"], check=True)
        assert mount.unmount() == 0


def test_an_internal_error_in_a_call_answered_from_memory_fails_only_that_call(tmp_path, volume):
    break_one_name = """if True:
        from client.mount import kernel
        from client.mount.dispatch import Dispatcher
        recall = Dispatcher._recall
        def recall_or_fail(self, call):
            if call.opcode == kernel.LOOKUP and call.name == b"unlucky":
                raise KeyError("planted")
            return recall(self, call)
        Dispatcher._recall = recall_or_fail
    """
    with Mount(
        "--socket", volume.socket, env=site(tmp_path, FROM_SOURCE + break_one_name)
    ) as mount:
        assert failure(os.stat, mount.path / "unlucky") == errno.EIO
        assert failure(os.stat, mount.path / "absent") == errno.ENOENT
        assert mount.stop() == 0
        assert "internal error in lookup: KeyError('planted')" in mount.log.read_text()
        mount.log.write_text("")
