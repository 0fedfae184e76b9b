"""The main job, in real processes whose Python has macOS's names in place of Linux's."""

import os
import random
import re
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from platterfs_shared import host
from tests.client.embedded.test_stack import eventually, is_closed, processes, scratch, shell_on
from tests.client.shell.test_pipeline import ask
from tests.stack import Stack, run

__all__ = ["scratch"]

ROOT = Path(__file__).parents[2]


@pytest.fixture
def flushes(tmp_path, monkeypatch):
    """Makes every new process one of macOS. Call it for the flushes since the last call."""
    log = tmp_path / "flushes"
    log.touch()
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parent / "macos"))
    monkeypatch.setenv("FLUSH_LOG", str(log))

    def take():
        lines = log.read_text().splitlines()
        log.write_text("")
        return lines

    return take


def succeeds(name, *args, **options):
    result = run(name, *args, **options)
    assert (result.returncode, result.stderr) == (0, ""), result.stdout
    return result.stdout.splitlines()


def test_the_main_job_is_done_without_linuxs_names(tmp_path, flushes):
    image, data = tmp_path / "disk.img", random.Random(1).randbytes(5 << 20)
    (tmp_path / "seed").mkdir()
    (tmp_path / "seed" / "first").write_text("from mkfs\n")
    (tmp_path / "in").write_bytes(data)
    succeeds("platterfs-mkfs", image, "--geometry", "1024x64", "--from", tmp_path / "seed")

    shell = ("platterfs", "--image", image)
    with_password = {"cwd": tmp_path, "env": {**os.environ, "PLATTERFS_PASSWORD": "sesame"}}
    script = "cat first\nlogin 7\nput in big\necho small > little\npasswd\nsesame\n"
    assert succeeds(*shell, input=script, cwd=tmp_path) == ["from mkfs"] + ["Yes"] * 4
    assert is_closed(image)

    refused = run(*shell, "-c", "login 7")
    assert refused.returncode == 1 and "password" in refused.stdout + refused.stderr
    assert "internal error" not in refused.stdout + refused.stderr
    commands = ("-c", "login 7", "-c", "get big out", "-c", "cat little")
    assert succeeds(*shell, *commands, **with_password) == ["Yes", "Yes", "small"]
    assert (tmp_path / "out").read_bytes() == data

    succeeds("platterfs-fsck", image, "--data")
    assert {line.split()[0] for line in flushes()} == {"F_FULLFSYNC"}


def test_a_yes_follows_a_full_flush_of_the_image(tmp_path, flushes):
    with Stack(tmp_path) as stack:
        flushes()
        assert stack.answers("mk a") == ["Yes"]
        assert set(flushes()) == {f"F_FULLFSYNC {stack.image}"}


def test_servers_come_back_and_do_not_outlive_a_killed_supervisor(tmp_path, scratch, flushes):
    image = tmp_path / "disk.img"
    with shell_on("--image", image, "--geometry", "256x64") as shell:
        assert ask(shell, "mk a") == "Yes"
        os.kill(*processes("diskserver", scratch), signal.SIGKILL)
        assert ask(shell, "mk b") == "Yes"
        os.kill(*processes("client.embedded.supervisor", scratch), signal.SIGKILL)
        eventually(lambda: not processes("diskserver", scratch) + processes("fsserver", scratch))
        assert succeeds("platterfs", "--image", image, "-c", "ls -1") == ["a", "b"]


def test_the_platter_works_with_no_map_no_reserving_and_no_punching(tmp_path, flushes):
    code = """if True:
        from diskserver.drive.platter import Platter
        from platterfs_shared.image import open_image
        from protocol.units import Geometry
        platter = Platter(open_image("disk.img", Geometry(16, 16), create=True))
        platter.write(512, b"a" * 512)
        platter.write(4096, b"b" * 20480)
        platter.erase(5120, 16384)
        print(platter.read(512, 512) == b"a" * 512, platter.image.is_blank())
    """
    result = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True)
    assert (result.stdout, result.stderr) == (b"True False\n", b"")
    expected = bytes(512) + b"a" * 512 + bytes(3072) + b"b" * 1024 + bytes(16384) + b"b" * 3072
    assert (tmp_path / "disk.img").read_bytes() == expected.ljust(16 * 16 * 512, b"\0")


def test_the_mount_says_that_it_needs_linux(tmp_path, flushes):
    result = run("platterfs", "mount", tmp_path, "--temp")
    assert result.returncode == 2 and "mounting needs Linux" in result.stderr


def test_only_one_module_uses_what_differs_between_systems():
    """mypy's check for darwin misses these: they exist there, or are reached by number."""
    calls = re.compile(
        r"\bselect\.(select|epoll)\b|\bos\.(fsync|fdatasync|sched_\w+|SEEK_DATA|SEEK_HOLE)\b|\.madvise\("
        r"|\bctypes\b|\bsys\.platform\b|\bsocket\.(TCP_(?!NODELAY)\w+|SO_PEERCRED)"
    )
    found = [
        f"{path.relative_to(ROOT)}: {match[0]}"
        for package in ("client", "diskserver", "fsserver", "protocol")
        for path in (ROOT / package).rglob("*.py")
        if not path.samefile(host.__file__) and path.parent != ROOT / "client" / "mount"
        for match in calls.finditer(path.read_text())
    ]
    assert found == []
