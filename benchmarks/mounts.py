"""The mount beside sshfs, fuse2fs and a null file system.

Each step starts on a fresh mount, so that no client's cache helps. It ends with a `statvfs`, for
which our mount waits until the server has run all that was sent behind.
"""

import io
import os
import subprocess
import sysconfig
import tarfile
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from unittest import mock

from benchmarks.meter import took
from benchmarks.peers import fuse2fs, null_file_system, sshfs
from benchmarks.speed import TWO_GIB, Pair, rates
from benchmarks.workloads import MB, noise, postmark
from tests.mounting import Mount
from tests.stack import Stack

NAMES = [f"d{index % 20}/f{index}" for index in range(3000)]
WRITES = 20_000
POSTMARK_FILES, POSTMARK_TRANSACTIONS = 500, 3000


def create(top):
    for index in range(20):
        os.makedirs(f"{top}/d{index}", exist_ok=True)
    for index, name in enumerate(NAMES):
        with open(f"{top}/{name}", "wb") as file:
            file.write(noise(index, 1000))


def stat(top):
    assert all(os.stat(f"{top}/{name}").st_size == 1000 for name in NAMES)


def read(top):
    assert all((top / name).read_bytes() == noise(i, 1000) for i, name in enumerate(NAMES))


def unlink(top):
    for name in NAMES:
        os.unlink(f"{top}/{name}")


def write_100_bytes(top):
    with open(top / "log", "wb", buffering=0) as file:
        for _ in range(WRITES):
            file.write(b"x" * 100)


def source_tree():
    """The standard library's Python files, in order, up to 15 MB, and how many those are."""
    library, archive = Path(sysconfig.get_path("stdlib")), io.BytesIO()
    with tarfile.open(fileobj=archive, mode="w") as tar:
        for path in sorted(library.rglob("*.py")):
            if "site-packages" not in path.parts and archive.tell() < 15 * MB:
                tar.add(path, "tree" / path.relative_to(library))
        files = len(tar.getmembers())
    return archive.getvalue(), files


def unpack(archive, top):
    subprocess.run(["tar", "-x", "-C", top], input=archive, check=True)


def git_add(top):
    subprocess.run("git init -q && git add .", shell=True, cwd=top / "tree", check=True)


def against_other_mounts(folder):
    @contextmanager
    def ours(stack):
        with Mount("--socket", stack.socket) as mount:
            yield mount.path

    def step_took(mounted, step):
        with mounted as top:
            return took(lambda: (step(top), os.statvfs(top)))

    archive, files = source_tree()
    steps = [
        ("create", create, len(NAMES), "files/s"),
        ("stat", stat, len(NAMES), "files/s"),
        ("read", read, len(NAMES), "files/s"),
        ("unlink", unlink, len(NAMES), "files/s"),
        ("write 100 bytes", write_100_bytes, WRITES, "calls/s"),
        (
            "PostMark",
            lambda top: postmark(top, POSTMARK_FILES, POSTMARK_TRANSACTIONS),
            POSTMARK_TRANSACTIONS,
            "transactions/s",
        ),
        ("unpack a source tree", partial(unpack, archive), files, "files/s"),
        ("`git add`", git_add, files, "files/s"),
    ]
    without_polling = partial(mock.patch.dict, os.environ, PLATTERFS_POLL="0")
    (folder / "sleeping").mkdir()
    with ExitStack() as running:
        stack = running.enter_context(Stack(folder, TWO_GIB))
        with without_polling():
            sleeping = running.enter_context(Stack(folder / "sleeping", TWO_GIB))
        for name, step, count, unit in steps:
            polled = step_took(ours(stack), step)
            with without_polling():
                slept = step_took(ours(sleeping), step)
            best = min(step_took(peer(folder), step) for peer in (sshfs, fuse2fs))
            yield rates(name, unit, count, polled, best, least=1)
            yield rates(f"{name}, with polling off", unit, count, slept, best)
            if step in (create, unlink, write_100_bytes):
                null = step_took(null_file_system(folder, has_files=step is unlink), step)
                each_us = (1e6 * it.seconds / count for it in (polled, null))
                yield Pair(f"{name}, against a null file system", "us", *each_us, most=2.5)
