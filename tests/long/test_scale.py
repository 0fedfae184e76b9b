"""make scale: the large cases, through the installed commands. Each prints what it measured."""

import filecmp
import os
import random
import shutil
import subprocess
import sysconfig
from pathlib import Path

import pytest

from tests.stack import Stack, peak_memory_bytes, program
from tests.system.test_end_to_end import snapshot

pytestmark = pytest.mark.timeout(1800)

MEMORY_LIMIT = (64 << 20) + 100_000_000


@pytest.fixture
def big(tmp_path):
    with Stack(tmp_path, geometry=(4096, 1024)) as stack:
        free = figures(stack)["free_blocks"]
        yield stack
        assert stack.shell("rm -r /*", timeout=900).returncode == 0
        assert figures(stack)["free_blocks"] == free
        stack.fsck()
    shutil.rmtree(tmp_path)


def figures(stack, before=""):
    pairs = (line.split(": ") for line in stack.answers(f"{before}\nstats") if ": " in line)
    return {name: float(value) for name, value in pairs}


def shell_memory(stack, command):
    """Run one command, and return the shell's peak memory in bytes."""
    arguments = [program("platterfs"), "--socket", stack.socket, "-c", command]
    with subprocess.Popen(arguments, stdout=subprocess.DEVNULL) as shell:
        peak = 0
        while shell.poll() is None:
            peak = max(peak, peak_memory_bytes(shell.pid))
            try:
                shell.wait(0.02)
            except subprocess.TimeoutExpired:
                continue
    assert shell.returncode == 0
    return peak


def test_800_mb_goes_in_and_out_in_bounded_memory_and_takes_a_cheap_insert(big, tmp_path):
    with (tmp_path / "in").open("wb") as file:
        for seed in range(800):
            file.write(random.Random(seed).randbytes(1_000_000))
    shell = max(
        shell_memory(big, f"put {tmp_path}/in f"), shell_memory(big, f"get f {tmp_path}/out")
    )
    server = peak_memory_bytes(big.fs.process.pid)
    assert filecmp.cmp(tmp_path / "in", tmp_path / "out", shallow=False)
    written = (
        figures(big, "bdrop\nstats reset\ni f 400000001 3 abc\nbdrop")["sectors_written"] * 512
    )
    print(f"\nshell {shell // 10**6} MB, server {server // 10**6} MB; insert {written / 1024} KiB")
    assert max(shell, server) <= MEMORY_LIMIT
    assert written <= 64 << 10


def test_a_directory_of_300_000_entries_needs_few_reads_for_a_lookup(big):
    names = [f"entry-{index}" for index in range(300_000)]
    random.Random(1).shuffle(names)
    made = big.shell("mkdir d\ncd d\n" + "".join(f"mk {name}\n" for name in names), timeout=900)
    assert made.stdout == "Yes\n" * 300_002
    big.restart()
    assert big.answers("ls -1 d") == sorted(names)
    # The root's inode block and its one node lead to the directory, and the file has its inode.
    reads = [
        figures(big, f"bdrop\nstats reset\ncat /d/{name}")["sectors_read"] for name in names[-20:]
    ]
    print(f"\na cold lookup read at most {max(reads) / 8 - 3:.0f} of the directory's blocks")
    assert max(reads) / 8 - 3 <= 4


def test_small_files_take_at_most_400_bytes_each(big):
    used = figures(big)["used_blocks"]
    assert (
        big.shell("".join(f"mk f{n}\nw f{n} 100 {'x' * 100}\n" for n in range(10_000))).returncode
        == 0
    )
    each = (figures(big)["used_blocks"] - used) * 4096 / 10_000
    print(f"\na file of 100 bytes takes {each:.0f} bytes")
    assert each <= 400


def test_the_standard_library_survives_a_round_trip(big, tmp_path):
    source = tmp_path / "library"
    left_out = shutil.ignore_patterns("site-packages")
    shutil.copytree(sysconfig.get_path("stdlib"), source, symlinks=True, ignore=left_out)
    os.link(source / "os.py", source / "json" / "hard.py")
    Path(source / "soft").symlink_to("json/decoder.py")
    assert big.answers(f"put -r {source} library") == ["Yes"]
    big.restart()
    assert big.shell(f"get -r library {tmp_path / 'copy'}").returncode == 0
    expected = snapshot(source)
    print(f"\n{len(expected)} entries")
    assert snapshot(tmp_path / "copy") == expected
