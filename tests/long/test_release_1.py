"""make release-1: release 1.0.0 itself, installed from this repository's history.

It opens a volume that has used no new feature, and refuses any other by name, untouched. Its shell
works on today's server.
"""

import hashlib
import subprocess

import pytest

from benchmarks.installs import CHECKOUT, RELEASE_1, install
from tests.stack import Stack, run

FEATURES = {"snapshots": "snapshot s", "quotas": "quota 7 1M", "grown": "grow 4M"}
ORDINARY_WORK = """
mkdir d
echo hello > d/f
echo goodbye > d/g
rm d/g
defrag
snapshots
quota
grow 512K
snapshot a/b
rollback nothing
login 7
snapshot mine
quota 7 1M
"""


@pytest.fixture(scope="module")
def release_1(tmp_path_factory):
    folder = tmp_path_factory.mktemp("release")
    archive = ["git", "archive", "--output", folder / "release.tar.gz", RELEASE_1]
    subprocess.run(archive, check=True, cwd=CHECKOUT)
    programs = install(folder / "release.tar.gz", folder / "venv").parent

    def run_old(name, *arguments, script=""):
        command = [programs / name, *arguments]
        return subprocess.run(command, input=script, capture_output=True, text=True, timeout=60)

    def start_old(name, *arguments):
        return subprocess.Popen([programs / name, *arguments], stdout=subprocess.PIPE, text=True)

    run_old.start = start_old
    return run_old


@pytest.fixture
def image(tmp_path):
    """It has been asked about every new feature, and has been refused some."""
    path = tmp_path / "disk.img"
    printed = run("platterfs", "--image", path, "--geometry", "64x32", input=ORDINARY_WORK).stdout
    assert printed.count("No: ") >= 4
    return path


def test_it_opens_a_volume_that_has_used_nothing_new(release_1, image):
    assert release_1("platterfs-fsck", image, "--data").returncode == 0
    result = release_1("platterfs", "--image", image, script="cat d/f\necho back > d/h\n")
    assert result.stdout == "hello\nYes\n"
    assert run("platterfs", "--image", image, "-c", "cat d/h").stdout == "back\n"
    assert run("platterfs-fsck", image, "--data").returncode == 0


@pytest.mark.parametrize("feature", FEATURES)
def test_it_refuses_any_other_by_name_and_leaves_it_untouched(release_1, image, feature):
    assert run("platterfs", "--image", image, "-c", FEATURES[feature]).stdout == "Yes\n"
    before = hashlib.sha256(image.read_bytes()).digest()
    with release_1.start("platterfs-disk", image, "--port", "0") as disk:
        try:
            address = disk.stdout.readline().split()[1]
            refusals = [release_1("platterfs-server", "--disk", address, "--socket", f"{image}.s")]
        finally:
            disk.terminate()
    refusals += [release_1("platterfs-fsck", image, *options) for options in ([], ["--repair"])]
    for result in refusals:
        assert result.returncode and f"feature {feature}" in result.stdout + result.stderr
    # Its shell quotes only the last line that the servers logged, which need not be the reason.
    assert release_1("platterfs", "--image", image, "-c", "f").returncode == 2
    assert hashlib.sha256(image.read_bytes()).digest() == before


def test_its_shell_works_on_a_server_that_uses_them_all(release_1, tmp_path):
    with Stack(tmp_path, (64, 32)) as stack:
        lines = ["echo old > f", f"echo {'x' * 5000} > big", *FEATURES.values(), "rm f big"]
        stack.shell("\n".join(lines), check=True)
        script = (
            "cat /.snapshots/s/f\ndf\nstats\nmap\nscrub\ndefrag\ntop\nexplain mk g\ninspect g\n"
        )
        script += "".join(f"inspect {n // 4} {n % 4 * 8}\n" for n in range(30, 70))
        result = release_1("platterfs", "--socket", stack.socket, script=script)
        assert result.returncode == 0 and result.stdout.startswith("old\n"), result
