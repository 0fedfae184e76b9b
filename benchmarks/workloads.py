"""The seeded workloads, as functions of a mounted directory. Every read checks what it gets."""

import io
import os
import random
import shutil
import subprocess
import sysconfig
import tarfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

KIB, MB = 1024, 1_000_000
_NOISE = random.Random(0).randbytes(4 << 20)


class Scale(NamedTuple):
    small_files: int
    directories: int
    fsyncs: int
    tree_bytes: int
    set_bytes: int
    """The files of one size, together."""
    large_bytes: int
    mean_aged_bytes: int
    postmark_files: int


LARGE = Scale(2000, 50, 100, 20 * MB, 10 * MB, 100 * MB, 128 * KIB, 500)
"""For a disk of 1 GiB."""
SMALL = Scale(400, 20, 100, 2 * MB, 2 * MB, 3 * MB, 12 * KIB, 100)
"""For one of 20 MiB. It is what ext4 has room for there, at 70% full."""


class Workload(NamedTuple):
    name: str
    run: Callable[[Path], None]
    writes: bool
    streaming: bool = False


def noise(key, size):
    start = key * 4099 % (len(_NOISE) // 2)
    return _NOISE[start : start + size]


def sequences(scale):
    """Lists of workloads. Each list runs in a directory of its own, which its first one makes."""
    yield _small_files(scale)
    yield _source_tree(scale)
    yield [Workload("small files, an fsync each", lambda top: _fsync_each(top, scale), True)]
    yield _growing_together(scale)
    for size in (5, 20, 300):
        yield _accesses(f"{size} KiB files", size * KIB, scale.set_bytes // (size * KIB))
    yield _accesses("one large file", scale.large_bytes, 1)
    yield [Workload("PostMark", lambda top: _postmark_in_new_directory(top, scale), True)]


def postmark(top, files, transactions):
    script = f"set location {top}\nset number {files}\nset transactions {transactions}\nrun\nquit\n"
    done = subprocess.run(["postmark"], input=script, capture_output=True, text=True, check=True)
    assert "Error" not in done.stdout + done.stderr and "Deleting files...Done" in done.stdout


def _postmark_in_new_directory(top, scale):
    top.mkdir()
    postmark(top, scale.postmark_files, 2 * scale.postmark_files)


def _small_files(scale):
    chance = random.Random(1)
    sizes = [chance.randrange(100, 7300) for _ in range(scale.small_files)]

    def create(top):
        for index in range(scale.directories):
            (top / f"d{index}").mkdir(parents=True)
        for index, size in enumerate(sizes):
            (top / f"d{index % scale.directories}" / str(index)).write_bytes(noise(index, size))

    def read(top):
        paths = (path for folder in top.iterdir() for path in folder.iterdir())
        same = [path.read_bytes() == noise(int(path.name), sizes[int(path.name)]) for path in paths]
        assert same == [True] * len(sizes)

    def walk(top):
        paths = (Path(folder, name) for folder, _, names in os.walk(top) for name in names)
        assert sum(path.lstat().st_size for path in paths) == sum(sizes)

    return [
        Workload("small files, created in turn", create, True),
        Workload("small files, read by directory", read, False),
        Workload("small files, a walk with stat", walk, False),
    ]


def _source_tree(scale):
    """The standard library's Python files, in order, as many as fit."""
    library, archive = Path(sysconfig.get_path("stdlib")), io.BytesIO()
    matches = 0
    with tarfile.open(fileobj=archive, mode="w") as tar:
        for path in sorted(library.rglob("*.py")):
            if "site-packages" not in path.parts and archive.tell() < scale.tree_bytes:
                tar.add(path, path.relative_to(library))
                matches += b"yield" in path.read_bytes()

    def unpack(top):
        top.mkdir()
        subprocess.run(["tar", "-x", "-C", top], input=archive.getvalue(), check=True)

    def search(top):
        counts = subprocess.check_output(["grep", "-rc", "yield", top]).splitlines()
        assert sum(not line.endswith(b":0") for line in counts) == matches

    def delete(top):
        subprocess.run(["rm", "-r", top], check=True)

    return [
        Workload("source tree, unpacked", unpack, True),
        Workload("source tree, searched", search, False),
        Workload("source tree, deleted", delete, True),
    ]


def _fsync_each(top, scale):
    top.mkdir()
    for index in range(scale.fsyncs):
        with open(top / str(index), "wb", buffering=0) as file:
            file.write(noise(index, 100 + index * 997 % 7200))
            os.fsync(file.fileno())


def _growing_together(scale):
    steps = range(scale.large_bytes // 4 // (64 * KIB))

    def grow(top):
        top.mkdir()
        with open(top / "a", "wb", buffering=0) as one, open(top / "b", "wb", buffering=0) as other:
            for step in steps:
                one.write(noise(step, 64 * KIB))
                other.write(noise(step, 64 * KIB))

    def read(top):
        for name in "ab":
            with open(top / name, "rb", buffering=0) as file:
                assert all(file.read(64 * KIB) == noise(step, 64 * KIB) for step in steps)

    return [
        Workload("two files, growing at once", grow, True),
        Workload("two files, read back", read, False),
    ]


def _accesses(label, size, count):
    chunks = [(at, min(1 << 20, size - at)) for at in range(0, size, 1 << 20)]
    chance = random.Random(size)
    places = [(chance.randrange(count), chance.randrange(size // 4096) * 4096) for _ in range(500)]

    def write(top):
        top.mkdir()
        for index in range(count):
            with open(top / str(index), "wb", buffering=0) as file:
                for at, length in chunks:
                    file.write(noise(index + (at >> 20), length))

    def read(top):
        for index in range(count):
            with open(top / str(index), "rb", buffering=0) as file:
                assert all(file.read(n) == noise(index + (at >> 20), n) for at, n in chunks)

    def read_at_random(top):
        for index, at in places:
            with open(top / str(index), "rb", buffering=0) as file:
                expected = noise(index + (at >> 20), at % (1 << 20) + 4096)[-4096:]
                assert os.pread(file.fileno(), 4096, at) == expected

    def write_at_random(top):
        for index, at in places:
            with open(top / str(index), "r+b", buffering=0) as file:
                os.pwrite(file.fileno(), noise(at, 4096), at)

    return [
        Workload(f"{label}, written in order", write, True, streaming=count == 1),
        Workload(f"{label}, read in order", read, False, streaming=count == 1),
        Workload(f"{label}, read at random", read_at_random, False),
        Workload(f"{label}, written at random", write_at_random, True),
    ]


def age(top, scale, seed):
    """Fill to 80% and thin to 55%, three times, then fill to 70%, each by its own `df`.

    Files come in projects of 40. One in four goes to an older project. Thinning removes single
    files, and sometimes a whole project.
    """
    chance, projects, made = random.Random(seed), {}, 0

    def fullness():
        space = os.statvfs(top)
        return 1 - space.f_bfree / space.f_blocks

    for goal in (0.8, 0.55, 0.8, 0.55, 0.8, 0.55, 0.7):
        while goal > 0.6 and fullness() < goal:
            if made % 40 == 0:
                newest = top / f"project{made // 40:04}"
                newest.mkdir()
                projects[newest] = []
            older = chance.random() < 0.25 or newest not in projects
            project = chance.choice(list(projects)) if older else newest
            size = int(chance.lognormvariate(-1.125, 1.5) * scale.mean_aged_bytes)
            projects[project].append(project / str(made))
            projects[project][-1].write_bytes(noise(made, min(size, 16 * scale.mean_aged_bytes)))
            made += 1
        while goal < 0.6 and fullness() > goal:
            project = chance.choice(list(projects))
            if chance.random() < 0.02:
                shutil.rmtree(project)
                del projects[project]
            elif files := projects[project]:
                files.pop(chance.randrange(len(files))).unlink()
