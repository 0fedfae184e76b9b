import contextlib
import os
import pathlib
import shutil
import signal
import subprocess
import tempfile
import time

import pytest

from platterfs_shared.image import open_image
from tests.client.shell.test_pipeline import ask
from tests.stack import Server, program, run

SMALL = ("--geometry", "256x64")


@pytest.fixture(autouse=True)
def scratch(monkeypatch):
    """Where stacks put their folders. Every test must leave it empty."""
    folder = pathlib.Path(tempfile.mkdtemp(prefix="pfs"))
    monkeypatch.setenv("TMPDIR", str(folder))
    monkeypatch.delenv("XDG_RUNTIME_DIR", raising=False)
    yield folder
    left = list(folder.iterdir())
    shutil.rmtree(folder)
    assert not left


@contextlib.contextmanager
def shell_on(*options):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    command = [program("platterfs"), *map(str, options)]
    with subprocess.Popen(command, text=True, start_new_session=True, **pipes) as shell:
        yield shell


def is_closed(image):
    try:
        open_image(image).close()
    except OSError:
        return False
    return True


def eventually(condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def processes(module, scratch):
    """Those of this test's stack that run this module."""
    found = []
    for path in pathlib.Path("/proc").glob("[0-9]*/cmdline"):
        with contextlib.suppress(OSError):
            words = path.read_bytes().split(b"\0")
            if module.encode() in words and bytes(scratch) in b" ".join(words):
                found.append(int(path.parent.name))
    return found


def test_the_default_image_persists_and_is_closed_on_return(tmp_path):
    (tmp_path / "fsserver.py").write_text("raise SystemExit('shadowed')")
    assert run("platterfs", input="echo kept > a", cwd=tmp_path).stdout == "Yes\n"
    folder = pathlib.Path(os.environ["XDG_DATA_HOME"]) / "platterfs"
    assert is_closed(folder / "disk.img")
    assert sorted(path.name for path in folder.iterdir()) == ["disk.img", "disk.img.geometry"]
    assert run("platterfs", "-c", "cat a", "-c", "I").stdout == "kept\n4096 1024\n"


def test_a_throwaway_image_leaves_nothing_and_outranks_the_environment(monkeypatch):
    monkeypatch.setenv("PLATTERFS_SOCKET", "absent")
    result = run("platterfs", "--temp", *SMALL, "--delay", "1us", input="mk a\nI")
    assert (result.stdout, result.stderr, result.returncode) == ("Yes\n256 64\n", "", 0)


def test_racing_shells_share_one_stack_until_the_last_leaves(tmp_path, scratch):
    image = tmp_path / ("long" * 40) / "disk.img"
    image.parent.mkdir()
    with contextlib.ExitStack() as undo:
        shells = [undo.enter_context(shell_on("--image", image, *SMALL)) for _ in range(3)]
        assert [ask(shell, f"mk {shell.pid}") for shell in shells] == ["Yes"] * 3
        (folder,) = scratch.iterdir()
        assert folder.stat().st_mode & 0o777 == 0o700 and (folder / "secret").exists()
        for option, value, cause in [
            ("--geometry", "64x256", "256x64"),
            ("--delay", "1ms", "0 us"),
        ]:
            refused = run("platterfs", "--image", image, option, value)
            assert refused.returncode == 2 and cause in refused.stderr
        os.killpg(shells[0].pid, signal.SIGINT)  # As the terminal's Ctrl-C does.
        assert ask(shells[1], "e") == "Bye!"
        assert [shell.wait() for shell in shells[:2]] == [130, 0]
        assert ask(shells[2], f"rm {shells[0].pid}") == "Yes"
    assert is_closed(image)


def test_the_stack_ends_when_its_last_client_is_killed(tmp_path):
    image = tmp_path / "disk.img"
    with shell_on("--image", image, *SMALL) as shell:
        assert ask(shell, "mk a") == "Yes"
        shell.kill()
    eventually(lambda: not (tmp_path / "disk.img.stack").exists())
    assert is_closed(image)


def test_a_slow_start_is_abandoned_when_its_client_leaves(tmp_path, scratch):
    with shell_on("--image", tmp_path / "disk.img", "--delay", "1s") as shell:
        eventually(lambda: processes("fsserver", scratch))
        shell.kill()
    eventually(lambda: not (tmp_path / "disk.img.stack").exists())
    assert is_closed(tmp_path / "disk.img")


def test_a_dead_server_is_restarted_and_a_dead_stack_is_replaced(tmp_path, scratch):
    image = tmp_path / "disk.img"
    with shell_on("--image", image, *SMALL) as shell:
        assert ask(shell, "mk a") == "Yes"
        os.kill(*processes("diskserver", scratch), signal.SIGKILL)
        assert ask(shell, "mk b") == "Yes"
        os.kill(*processes("client.embedded.supervisor", scratch), signal.SIGKILL)
        assert run("platterfs", "--image", image, "-c", "ls -1").stdout == "a\nb\n"


def test_up_serves_in_the_foreground_until_it_is_stopped(tmp_path, scratch):
    image, socket = tmp_path / "disk.img", scratch / "mine.sock"
    with Server("platterfs", "up", "--image", image, *SMALL, log=tmp_path / "log") as up:
        assert run("platterfs", "--image", image, "-c", "mk a").stdout == "Yes\n"
        assert run("platterfs", "--socket", up.address, "-c", "ls -1").stdout == "a\n"
        second = run("platterfs", "up", "--image", image, "--socket", socket)
        assert second.returncode == 2 and "already running" in second.stderr
        assert up.stop(signal.SIGINT) == 0
    assert is_closed(image)


def test_a_stack_that_cannot_start_says_why(tmp_path):
    image = tmp_path / "disk.img"
    with open_image(image, create=True):
        busy = run("platterfs", "--image", image)
    for result, cause in [
        (busy, "in use by another program"),
        (run("platterfs", "--image", image, *SMALL), "4096x1024, not 256x64"),
        (run("platterfs", "--image", tmp_path / "no" / "disk.img"), "No such file"),
        (run("platterfs", "--temp", "--geometry", "2x2"), "256 KiB"),
        (run("platterfs", "--temp", "--socket", "x"), "do not go with --socket"),
        (run("platterfs", "--socket", tmp_path / "absent"), "cannot reach"),
        (run("platterfs", "--temp", tmp_path / "absent"), "No such file"),
    ]:
        assert (result.returncode, result.stdout) == (2, "") and cause in result.stderr


def test_a_server_that_fails_to_start_has_its_reason_shown(tmp_path):
    (tmp_path / "fsserver.py").write_text("raise SystemExit('out of order')")
    result = run("platterfs", "--temp", *SMALL, env={**os.environ, "PYTHONPATH": str(tmp_path)})
    assert result.stderr == "platterfs: the file-system server did not start: out of order\n"
