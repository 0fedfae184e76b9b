"""Each way of installing, in a new virtual environment, from a copy of the checkout."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

CHECKOUT = Path(__file__).parents[2]

pytestmark = pytest.mark.timeout(900)


def call(*command, **options):
    return subprocess.run(command, check=True, capture_output=True, text=True, **options)


@pytest.fixture
def source(tmp_path):
    copy = tmp_path / "source"
    for name in call("git", "ls-files", cwd=CHECKOUT).stdout.splitlines():
        (copy / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(CHECKOUT / name, copy / name)
    return copy


def install(folder, *what, **environment):
    """Returns how the server says that it runs, once the install has been seen to work."""
    call(sys.executable, "-m", "venv", folder)
    pins = ("-c", CHECKOUT / "constraints.txt")
    call(folder / "bin/pip", "install", *pins, *what, env=os.environ | environment)
    shell = call(folder / "bin/platterfs", "--temp", input="echo hi > a\ncat a\n", cwd=folder)
    assert shell.stdout == "Yes\nhi\n"
    return call(folder / "bin/platterfs-server", "--version", cwd=folder).stdout.split()[-1]


def test_with_no_compiler_it_is_interpreted_and_the_server_says_why(source, tmp_path):
    assert install(tmp_path / "venv", source, CC="/no/compiler") == "(interpreted)"
    command = [tmp_path / "venv/bin/platterfs", "up", "--temp"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as stack:
        stack.stdout.readline()
        stack.terminate()
        log = stack.stderr.read().decode()
    assert "compile failed" in log and "/no/compiler" in log


def test_the_switch_turns_it_off_whatever_an_earlier_build_left(source, tmp_path):
    stale = source / "build/lib/protocol/framing.so"
    stale.parent.mkdir(parents=True)
    stale.write_bytes(b"not a library")
    assert install(tmp_path / "venv", source, PLATTERFS_COMPILE="0") == "(interpreted)"
    assert not list((tmp_path / "venv").rglob("compile-failure.txt"))


def test_an_editable_install_never_compiles(source, tmp_path):
    assert install(tmp_path / "venv", "-e", source) == "(interpreted)"
    assert not list(source.rglob("*.so")) + list(source.rglob("compile-failure.txt"))


def test_a_git_url_compiles(source, tmp_path):
    someone = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for arguments in (["init"], ["add", "."], [*someone, "commit", "-m", "A copy"]):
        call("git", *arguments, cwd=source)
    assert install(tmp_path / "venv", f"git+{source.as_uri()}") == "(compiled)"
