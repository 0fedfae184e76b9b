"""The command lines of the server, mkfs and fsck."""

import os
from pathlib import Path

import pytest

from platterfs_shared.process.compilation import is_compiled
from protocol import VERSION
from tests.stack import Stack, run
from tests.system.test_end_to_end import make_tree, snapshot

PROGRAMS = [
    "platterfs",
    "platterfs-disk",
    "platterfs-server",
    "platterfs-mkfs",
    "platterfs-fsck",
    "platterfs-inspect",
]


def refused(result, status, cause):
    assert (result.returncode, cause in result.stderr) == (status, True), result.stderr
    assert "Traceback" not in result.stderr and "internal error" not in result.stderr


@pytest.mark.parametrize("name", PROGRAMS)
def test_every_program_has_help_and_a_version(name):
    how = " (compiled)" if is_compiled() else " (interpreted)"
    how = how if name == "platterfs-server" else ""
    assert run(name, "--version").stdout == f"{name} {VERSION}{how}\n"
    assert run(name, "--help").stdout.startswith(f"Usage: {name}")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--disk", "nowhere"], "HOST:PORT"),
        (["--cache-size", "lots"], "not a size"),
        (["--cache-size", "4M", "--cache-blocks", "2"], "not both"),
        (["--socket-mode", "999"], "not a mode"),
        (["--secret-file", "/no/such/secret"], "/no/such/secret"),
        (["--socket", "/no/such/folder/s"], "/no/such/folder/s"),
        (["--socket", "/tmp/" + "s" * 120], "at most"),
    ],
)
def test_the_server_names_what_is_wrong_with_its_arguments(stack, arguments, cause):
    usual = ["--disk", stack.disk.address, "--socket", stack.socket + "2"]
    refused(run("platterfs-server", *usual, *arguments), 2, cause)


def test_a_live_socket_or_another_file_is_never_replaced_but_a_stale_one_is(stack):
    again = ["platterfs-server", "--disk", stack.disk.address, "--socket"]
    refused(run(*again, stack.socket), 2, "another server is using this socket")
    os.unlink(stack.socket + ".lock")
    refused(run(*again, stack.socket), 2, "another server is using this socket")
    precious = Path(stack.socket + "2")
    precious.write_text("precious")
    refused(run(*again, precious), 2, "not a socket")
    assert precious.read_text() == "precious"
    precious.unlink()
    stack.fs.kill()
    assert os.path.exists(stack.socket)
    stack.start_fs()
    assert os.stat(stack.socket).st_mode & 0o777 == 0o600
    assert stack.fs.stop() == 0
    assert os.listdir(os.path.dirname(stack.socket)) == []


def test_mkfs_copies_a_directory_and_erases_nothing_unasked(tmp_path):
    source, image = make_tree(tmp_path / "source"), tmp_path / "disk.img"
    assert run("platterfs-mkfs", image, "--geometry", "1024x64", "--from", source).returncode == 0
    refused(run("platterfs-mkfs", image), 2, "--force")
    refused(run("platterfs-mkfs", image, "--geometry", "64x64", "--force"), 2, "1024x64")
    with Stack(tmp_path) as stack:
        assert stack.shell(f"get -r / {tmp_path / 'copy'}").returncode == 0
        refused(run("platterfs-mkfs", image, "--force"), 2, "in use")
        refused(run("platterfs-fsck", image), 8, "in use")
        stack.fsck()
    assert snapshot(tmp_path / "copy") == snapshot(source)

    refused(run("platterfs-mkfs", tmp_path / "tiny.img", "--geometry", "8x8"), 2, "256 KiB")
    assert not (tmp_path / "tiny.img").exists()
    overfull = run(
        "platterfs-mkfs", tmp_path / "small.img", "--geometry", "64x64", "--from", source
    )
    refused(overfull, 1, "no space left")
    assert run("platterfs-fsck", tmp_path / "small.img").returncode == 0


def test_fsck_exits_as_fsck_8_does_and_writes_only_when_told_to(stack, tmp_path):
    assert stack.answers("mk f\nw f 5000 " + "q" * 5000) == ["Yes", "Yes"]
    stack.fsck()
    damaged = stack.image.read_bytes().replace(b"q" * 4096, b"q" * 4095 + b"r")
    stack.image.write_bytes(damaged)
    assert run("platterfs-fsck", stack.image).returncode == 0
    found = run("platterfs-fsck", stack.image, "--data")
    assert found.returncode == 4 and "wrong: /f: block" in found.stdout
    assert stack.image.read_bytes() == damaged
    mended = run("platterfs-fsck", stack.image, "--repair")
    assert mended.returncode == 1 and "could not save: part of /f" in mended.stdout
    assert run("platterfs-fsck", stack.image, "--repair").returncode == 0
    refused(run("platterfs-fsck"), 16, "IMAGE")
    refused(run("platterfs-fsck", tmp_path / "missing"), 8, "missing")
    (tmp_path / "other").write_bytes(b"\1" * (1 << 20))
    refused(run("platterfs-fsck", tmp_path / "other", "--repair"), 8, "does not hold a PlatterFS")


def test_fsck_removes_a_lost_password_which_no_log_ever_held(stack):
    assert stack.answers("passwd\nhunter2") == ["Yes"]
    assert stack.answers("ls")[0].startswith("No: ")
    assert stack.answers("login 1\nhunter3\nlogin 1\nhunter2")[1] == "Yes"
    stack.stop()
    assert run("platterfs-fsck", stack.image, "--reset-password", 1).returncode == 0
    stack.start()
    assert stack.answers("whoami") == ["1"]
    assert not [path for path in stack.folder.iterdir() if b"hunter" in path.read_bytes()]


def test_an_image_copied_without_its_geometry_file_opens_as_it_was(tmp_path):
    image = tmp_path / "disk.img"
    assert run("platterfs-mkfs", image, "--geometry", "100x100").returncode == 0
    Path(f"{image}.geometry").unlink()
    assert run("platterfs", "--image", image, "-c", "I").stdout == "100 100\n"
