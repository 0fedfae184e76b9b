"""make scale: fsck's time and memory grow no faster than the volume. Each prints what it took."""

import asyncio
import os
import subprocess
import sys

import pytest

from fsserver.devices.imagefile import ImageFile
from fsserver.service.state import Service
from fsserver.storage.store import Settings
from platterfs_shared.image import open_image
from protocol import fs
from protocol.units import Geometry
from tests.fsserver.offline.volumes import full_disk_loses_a_directory_root
from tests.fsserver.rig import User
from tests.stack import program, run

pytestmark = pytest.mark.timeout(1800)

_MEASURE = """
import resource, subprocess, sys
status = subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL).returncode
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(status, used.ru_utime + used.ru_stime, used.ru_maxrss)
"""


async def make_volume(path, files, geometry):
    """Files of 100 bytes, 1,000 to a directory. Returns the superblock."""
    with open_image(path, geometry, create=True) as image:
        service = await Service.attach(ImageFile(image), Settings())
        user = User(service)
        await user(fs.Hello())
        for folder in range(files // 1000):
            node = (await user.mkdir(b"/d%d" % folder)).node
            for number in range(1000):
                await user(fs.Replace(b"file-%d" % number, node, b"%100d" % number, 0o644))
        superblock = service.volume.store.superblock
        await service.close()
    return superblock


def measure(what, status, *arguments):
    """Processor seconds and peak kilobytes. A small parent keeps our own memory out of it."""
    command = [sys.executable, "-c", _MEASURE, program("platterfs-fsck"), *arguments]
    found, seconds, peak = subprocess.check_output(command).split()
    assert int(found) == status
    print(f"{what}: {float(seconds):.1f} s, {int(peak) // 1000} MB")
    return int(peak)


def zero(path, *blocks):
    with path.open("r+b") as file:
        for number in blocks:
            os.pwrite(file.fileno(), bytes(4096), number * 4096)


def test_memory_grows_no_faster_than_the_files(tmp_path):
    peaks = []
    for files in (100_000, 1_000_000):
        image = tmp_path / f"{files}.img"
        superblock = asyncio.run(make_volume(image, files, Geometry(4096, 1024)))
        check = measure(f"check of {files} files", 0, image, "--data")
        zero(image, superblock.bitmap_block(0), superblock.bitmap_block(0) + 1)
        peaks.append((check, measure(f"repair of {files} files", 1, image, "--repair")))
        last = run("platterfs-fsck", image, "--data", timeout=600).stdout
        assert int(last.partition("clean, files: ")[2].partition(",")[0]) >= files - 31
        image.unlink()
    for small, large in zip(*peaks, strict=True):
        assert large < 10 * small and large < 500_000


def test_a_sparse_tebibyte_is_scanned_without_reading_its_holes(tmp_path):
    image = tmp_path / "sparse.img"
    superblock = asyncio.run(make_volume(image, 1000, Geometry(1 << 21, 1024)))
    measure("check of 1 TiB", 0, image)
    zero(image, *map(superblock.table_block, range(superblock.zones)), superblock.bitmap_block(0))
    measure("repair of 1 TiB with every table lost", 1, image, "--repair")
    assert "clean, files: 1000," in run("platterfs-fsck", image).stdout


@pytest.mark.parametrize("release_1", [False, True])
async def test_30000_entries_on_a_full_disk_survive_their_root_node(release_1):
    await full_disk_loses_a_directory_root((512, 128), 30_000, release_1=release_1)
