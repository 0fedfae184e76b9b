import contextlib
import json
import os
import random
import shutil
import subprocess
from pathlib import Path

import pytest

from protocol import disk
from tests.diskserver.running import Disk, eventually, tool, travel

MIB = 1 << 20


@pytest.fixture
def export(tmp_path):
    with Disk(tmp_path, geometry=(2048, 64), nbd=True) as server:
        yield server


def qemu_io(server, *commands):
    return tool("qemu-io", "-f", "raw", *(f"-c{command}" for command in commands), server.uri)


@pytest.mark.needs("nbdinfo")
def test_nbdinfo_lists_a_rotational_export_and_maps_its_holes(export):
    (info,) = json.loads(tool("nbdinfo", "--list", "--json", export.uri))["exports"]
    assert (info["export-size"], info["block_size_maximum"]) == (64 * MIB, 32 * MIB)
    for claim in ("is_rotational", "can_flush", "can_fua", "can_trim", "can_zero"):
        assert info[claim] is True
    export.say(b"W 1024 0 1 x\n")
    runs = json.loads(tool("nbdinfo", "--map", "--json", export.uri))
    assert [run["type"] for run in runs] == [3, 0, 3]
    assert runs[1]["offset"] <= 32 * MIB < runs[2]["offset"]


@pytest.mark.needs("nbdcopy", "qemu-img")
def test_nbdcopy_and_qemu_img_copy_in_and_out(export, tmp_path):
    source, copy = tmp_path / "source", tmp_path / "copy"
    noise = random.Random(1).randbytes(5 * MIB)
    source.write_bytes(noise + bytes(54 * MIB) + noise)
    tool("nbdcopy", "--flush", source, export.uri)
    assert export.image.read_bytes() == source.read_bytes()
    tool("qemu-img", "convert", "-f", "raw", "-O", "raw", export.uri, copy)
    assert copy.read_bytes() == source.read_bytes()
    source.write_bytes(bytes(MIB + 1) + noise + bytes(58 * MIB - 1))
    tool("qemu-img", "convert", "-n", "-f", "raw", "-O", "raw", source, export.uri)
    tool("nbdcopy", export.uri, copy)
    assert copy.read_bytes() == source.read_bytes()


@pytest.mark.needs("qemu-io")
def test_qemu_io_writes_32_mib_at_once_and_trims_and_zeroes(export):
    qemu_io(export, "write -P 7 0 32M", "read -P 7 0 32M", "write -f -P 9 3 5", "read -P 9 3 5")
    assert export.say(b"R 0 0\n").startswith(b"Yes \7\7\7\t\t\t\t\t\7")
    qemu_io(export, "write -z 1M 1M", "write -z -u 2M 1M", "discard 3M 29M", "read -P 0 1M 31M")
    assert 2 * MIB <= export.image.stat().st_blocks * 512 < 3 * MIB


@pytest.mark.needs("qemu-io")
async def test_nbd_cannot_change_a_disk_that_has_a_writer_attached(export):
    link = await export.link()
    await link.send(disk.Attach())
    for command in ("write 0 512", "write -z 0 512", "discard 0 64k"):
        with pytest.raises(AssertionError, match="Operation not permitted"):
            qemu_io(export, command)
    qemu_io(export, "read -P 0 0 512")


@pytest.mark.needs("fio")
def test_fio_verifies_random_writes_through_a_reordering_queue(tmp_path):
    with Disk(tmp_path, "--delay", 1, "--scheduler", "c-look", nbd=True, trace=True) as server:
        tool(
            *("fio", "--name=job", "--ioengine=nbd", f"--uri={server.uri}", "--rw=randwrite"),
            *("--bsrange=512-8k", "--iodepth=32", "--verify=crc32c", "--size=1600k"),
            cwd=tmp_path,
        )
        stats = server.ask("stats")
        assert stats["sectors_read"] == stats["sectors_written"] > 3000
        assert stats["seek_distance"] == travel(server.trace(), 16)


@contextlib.contextmanager
def block_device(server, folder):
    folder.mkdir()
    fuse = subprocess.Popen(["nbdfuse", "-C", "1", folder / "disk", server.uri])
    try:
        eventually((folder / "disk").exists)
        loop = tool("losetup", "-f", "--show", "--direct-io=on", folder / "disk").strip()
        try:
            yield loop
        finally:
            tool("losetup", "-d", loop)
    finally:
        subprocess.run(["umount", "--lazy", folder], check=False)
        fuse.wait(30)


@pytest.mark.needs("root", "fuse", "nbdfuse", "losetup", "mkfs.ext4", "e2fsck", "debugfs")
def test_kernel_ext4_lives_on_the_disk_and_the_trace_agrees_with_the_counter(tmp_path):
    source, mounted = Path(json.__file__).parent, tmp_path / "mnt"
    mounted.mkdir()
    options = ("--delay", "1us", "--scheduler", "look")
    with Disk(tmp_path, *options, geometry=(642, 64), nbd=True, trace=True) as server:
        with block_device(server, tmp_path / "export") as loop:
            tool("mkfs.ext4", "-q", "-b", "4096", loop)
            tool("mount", loop, mounted)
            try:
                shutil.copytree(source, mounted / "json")
                with pytest.raises(OSError, match="No space left"):
                    (mounted / "filler").write_bytes(os.urandom(21 * MIB))
            finally:
                tool("umount", mounted)
            tool("e2fsck", "-f", "-n", loop)
        counted, trace = server.ask("stats")["seek_distance"], server.trace()
    assert counted == travel(trace, 64) == sum(line["distance"] for line in trace) > 642
    stored = tool("debugfs", "-R", "cat /json/decoder.py", server.image)
    assert stored == (source / "decoder.py").read_text()
