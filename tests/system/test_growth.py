"""`grow`, through the installed programs."""

import os
import signal

import pytest

import platterfs
from tests.mounting import Mount
from tests.stack import Stack, run
from tests.system.backends import NbdkitStack
from tests.system.load import Writer, under_load
from tests.system.test_docs import PROMPT, block

MIB = 1 << 20


def test_the_page_shows_what_its_transcript_prints():
    started, transcript = block("docs/growing.md", "console", "grow").split("\n", 1)
    printed = run(*started.split()[1:], input="\n".join(PROMPT.findall(transcript)))
    assert printed.stdout == PROMPT.sub("", transcript)


async def test_writers_carry_on_and_a_restart_with_the_old_geometry_keeps_the_size(stack):
    writers = [Writer(f"writer{index}") for index in range(2)]

    async def grow(progress):
        async with platterfs.aio.connect(stack.socket) as fs:
            for size in (40 * MIB, 32_000 * MIB):
                assert await fs.grow(size) >= size
                await progress()

    await under_load(stack, writers, grow)
    stack.restart(signal.SIGKILL)
    async with platterfs.aio.connect(stack.socket) as fs:
        assert (await fs.statfs()).total_blocks * 4096 == stack.image.stat().st_size == 32_000 * MIB
        for writer in writers:
            await writer.verify(fs)
    answers = stack.answers("grow 1M\ngrow lots\nlogin 7\ngrow 40G\n")
    for answer, cause in zip(answers, ("shrink", "not a size", "Yes", "superuser"), strict=True):
        assert cause in answer
    stack.fsck()
    assert stack.image.stat().st_blocks * 512 < 200 * MIB


def test_the_embedded_stack_is_joined_and_restarted_with_either_geometry(tmp_path):
    image = tmp_path / "disk.img"

    def geometry(*options):
        return run("platterfs", "--image", image, *options, "-c", "I")

    assert geometry("--geometry", "64x8").stdout == "64 8\n"
    with platterfs.connect(image=image) as fs:
        assert fs.grow(8 * MIB) == 8 * MIB
        for asked in ("64x8", "2048x8"):
            assert geometry("--geometry", asked).stdout == "2048 8\n"
        assert "has the geometry 2048x8, not" in geometry("--geometry", "100x8").stderr
    assert geometry("--geometry", "64x8").stdout == "2048 8\n"
    for note in tmp_path.glob("disk.img.g*"):  # The image alone is enough.
        note.unlink()
    assert geometry().stdout == "2048 8\n"


@pytest.mark.needs("fuse", "fusermount3")
def test_a_mount_and_its_open_files_carry_on(tmp_path):
    with Stack(tmp_path, (64, 32)) as stack:
        with Mount("--socket", stack.socket) as mount, open(mount.path / "f", "wb", 0) as file:
            with pytest.raises(OSError, match="No space"):
                for _ in range(100):
                    file.write(bytes(50_000))
                    os.fsync(file.fileno())
            assert stack.answers("grow 64M\n") == ["Yes"]
            assert file.write(bytes(4 * MIB)) == 4 * MIB
            os.fsync(file.fileno())
            assert os.statvfs(mount.path).f_blocks * 4096 == 64 * MIB
        stack.fsck()


class QemuStack(NbdkitStack):
    """It admits one client, and keeps the size that it started with."""

    def command(self):
        super().command()
        return ["qemu-nbd", "-b", "127.0.0.1", "-p", self.port, "-t", "-f", "raw", self.image]


def enlarge(stack, cylinders):
    stack.geometry = (cylinders, stack.geometry[1])
    os.truncate(stack.image, cylinders * stack.geometry[1] * 512)


@pytest.mark.needs("nbdkit")
async def test_an_export_that_was_enlarged_is_taken_up_while_clients_write(tmp_path):
    writers = [Writer(f"writer{index}") for index in range(2)]
    with NbdkitStack(tmp_path, (1024, 64)) as stack:

        async def grow(progress):
            async with platterfs.aio.connect(stack.socket) as fs:
                with pytest.raises(OSError, match="enlarge the export first"):
                    await fs.grow(64 * MIB)
                enlarge(stack, 4096)
                assert await fs.grow(64 * MIB) == 128 * MIB
                await progress()

        await under_load(stack, writers, grow)
        stack.restart()
        async with platterfs.aio.connect(stack.socket) as fs:
            assert (await fs.statfs()).total_blocks * 4096 == 128 * MIB
            for writer in writers:
                await writer.verify(fs)
        stack.fsck()


@pytest.mark.needs("qemu-nbd")
def test_an_export_whose_server_must_be_restarted_is_taken_up_afterwards(tmp_path):
    with QemuStack(tmp_path, (64, 32)) as stack, platterfs.connect(stack.socket) as fs:
        fs.write_file("/f", b"kept")
        stack.disk.stop(signal.SIGTERM)
        enlarge(stack, 64_000)
        stack.start_disk()
        assert fs.grow() == 1000 * MIB
        fs.write_file("/g", bytes(8 * MIB))
        assert fs.read("/f") == b"kept"
        stack.fsck()
