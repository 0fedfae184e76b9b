"""The mount at full size. Each test ends with an unmount and a clean fsck."""

import os
import random
import re
import subprocess
import sysconfig
from pathlib import Path

import pytest

from tests.client.mount import programs, three_clients
from tests.client.mount.machine import compare
from tests.mounting import Mount
from tests.stack import Stack

pytestmark = [pytest.mark.needs("fuse", "fusermount3"), pytest.mark.timeout(3600)]


@pytest.fixture
def here(tmp_path):
    with Stack(tmp_path, geometry=(4096, 1024)) as stack:
        others = () if os.geteuid() else ["--allow-other"]
        with Mount("--socket", stack.socket, *others) as mount:
            yield mount.path
            assert mount.unmount() == 0
        stack.fsck()
    stack.image.unlink()


@pytest.mark.needs("root", "prove")
def test_pjdfstest_passes_whole(here):
    if not os.environ.get("PJDFSTEST"):
        pytest.skip("needs $PJDFSTEST, the folder of a built copy of pjdfstest")
    tests = Path(os.environ["PJDFSTEST"], "tests").resolve()
    result = subprocess.run(["prove", "-r", tests], cwd=here, capture_output=True, text=True)
    assert result.returncode == 0 and "Result: PASS" in result.stdout, result.stdout
    print(re.search(r"Files=\d+, Tests=\d+", result.stdout)[0])


def test_the_mount_and_a_host_directory_agree_over_a_long_run(here):
    compare(here, examples=500, steps=150)


def test_two_mounts_and_a_python_client_agree_with_one_model_over_a_long_run(tmp_path):
    met = three_clients.run(tmp_path, examples=100, steps=120)
    assert met == {"killed", "stopped", "a full disk"}


class TestPrograms(programs.Suite):
    tree, rows, fio_size = sysconfig.get_path("stdlib"), 1000, "128m"


def test_800_megabytes_are_copied_in_and_compare_equal(here, tmp_path):
    generator = random.Random(1)
    with open(tmp_path / "big", "wb") as file:
        for _ in range(800):
            file.write(generator.randbytes(1_000_000))
    script = 'cp "$big" big && dd if=big iflag=nocache count=0 && cmp "$big" big && rm "$big"'
    assert programs.sh(script, here, big=tmp_path / "big") == ""


def test_removing_100_000_entries_returns_every_block(here):
    free = os.statvfs(here).f_bfree
    for index in range(100_000):
        folder = here / "top" / ("wide" if index % 2 else f"d{index % 200}")
        if index < 200:
            folder.mkdir(parents=True, exist_ok=True)
        os.mknod(folder / f"f{index}")
    assert programs.sh("find top -type f | wc -l && rm -r top && ls", here).split() == ["100000"]
    assert os.statvfs(here).f_bfree == free
