"""The embedded stack when its servers die, and in a process that is short of low descriptors."""

import contextlib
import os
import signal
import socket
import subprocess
import sys

import pytest

from client.embedded.options import Server, StackSettings
from platterfs_shared import host
from protocol.units import Geometry
from tests.client.embedded.test_stack import SMALL, eventually, processes, scratch
from tests.fsserver.service.wire import Wire
from tests.stack import run

__all__ = ["scratch"]

DISK, FILE_SYSTEM = "diskserver", "fsserver"


@pytest.fixture
def server(tmp_path, scratch, monkeypatch):
    """A running stack with one file, which must be there at the end, on a clean volume."""
    monkeypatch.setattr("tempfile.tempdir", str(scratch))
    image = tmp_path / "disk.img"
    with Server(StackSettings(str(image), Geometry(256, 64), None)) as running:
        with Wire(running.reach()) as wire:
            assert wire.call("replace", b"kept", None, b"data", 0o644)[0] is None
            assert wire.call("sync")[0] is None
        supervisor = processes("client.embedded.supervisor", scratch)
        yield running
        with Wire(running.reach()) as wire:
            assert wire.call("read", b"kept", None, 0, 9) == [None, b"data"]
            assert wire.call("unlink", b"kept")[0] is wire.call("sync")[0] is None
        assert processes("client.embedded.supervisor", scratch) == supervisor
    assert run("platterfs-fsck", image).returncode == 0


def kill(module, scratch):
    """As soon as there is such a process. Returns once it is gone."""
    pids = []
    eventually(lambda: pids.extend(processes(module, scratch)) or pids)
    (pid,) = pids
    with contextlib.suppress(ProcessLookupError):  # The supervisor ends one whose disk has died.
        ended = os.pidfd_open(pid)
        try:
            signal.pidfd_send_signal(ended, signal.SIGKILL)
            assert host.wait_readable([ended], 30)
        finally:
            os.close(ended)


@contextlib.contextmanager
def supervisor_stopped(scratch):
    (supervisor,) = processes("client.embedded.supervisor", scratch)
    os.kill(supervisor, signal.SIGSTOP)
    try:
        yield
    finally:
        os.kill(supervisor, signal.SIGCONT)


@pytest.mark.parametrize(
    "victims",
    [
        (FILE_SYSTEM, DISK),
        (DISK, FILE_SYSTEM),
        (DISK, DISK, FILE_SYSTEM, FILE_SYSTEM, DISK, FILE_SYSTEM) * 2,
    ],
    ids=["file system first", "disk first", "again and again while they restart"],
)
def test_both_servers_come_back(server, scratch, victims):
    for module in victims:
        kill(module, scratch)


def test_both_come_back_when_they_die_at_once(server, scratch):
    with supervisor_stopped(scratch):
        kill(FILE_SYSTEM, scratch)
        kill(DISK, scratch)


def test_both_come_back_when_another_program_has_taken_the_disks_port(server, scratch):
    (pid,) = processes(FILE_SYSTEM, scratch)
    with open(f"/proc/{pid}/cmdline") as file:
        words = file.read().split("\0")
    port = int(words[words.index("--disk") + 1].rpartition(":")[2])
    with supervisor_stopped(scratch):
        kill(DISK, scratch)
        squatter = socket.create_server(("127.0.0.1", port))
    with squatter:
        server.reach()


def test_a_server_that_cannot_be_started_again_ends_the_stack_with_its_reason(
    tmp_path, scratch, monkeypatch
):
    monkeypatch.setattr("tempfile.tempdir", str(scratch))
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    server = Server(StackSettings(None, Geometry(256, 64), None))
    server.reach()
    (tmp_path / "fsserver.py").write_text("raise SystemExit('out of order')")
    kill(FILE_SYSTEM, scratch)
    with pytest.raises(OSError, match="file-system server did not start: out of order"):
        server.reach()


def test_the_stack_starts_from_a_process_with_1100_descriptors_open(tmp_path):
    code = """if True:
        import os, resource, sys
        from client.embedded.options import Server, StackSettings
        from protocol.units import Geometry
        _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (2048, most))
        for _ in range(1100):
            os.open(os.devnull, os.O_RDONLY)
        with Server(StackSettings(sys.argv[1], Geometry(256, 64), None)) as server:
            print(server.reach() == server.reach(), os.path.exists(server.reach()))
    """
    command = [sys.executable, "-c", code, tmp_path / "disk.img"]
    result = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert (result.stdout, result.stderr) == ("True True\n", "")


@pytest.mark.parametrize(
    ("sabotage", "cause"),
    [
        ("signal.set_wakeup_fd = None", "internal error in the embedded stack"),
        ("print('last words', flush=True); os._exit(1)", "did not start: last words"),
        ("os._exit(1)", "did not start: it was killed"),
    ],
)
def test_a_supervisor_that_fails_has_its_reason_shown_and_leaves_nothing(tmp_path, sabotage, cause):
    (tmp_path / "sitecustomize.py").write_text(
        f"import os, signal, sys\nif 'client.embedded.supervisor' in sys.orig_argv: {sabotage}"
    )
    environment = {**os.environ, "PYTHONPATH": str(tmp_path)}
    result = run("platterfs", "--image", tmp_path / "disk.img", *SMALL, env=environment)
    assert result.returncode == 2 and cause in result.stderr and " log " not in result.stderr
    assert not (tmp_path / "disk.img.stack").exists()
