import asyncio
import signal
import subprocess

import pytest

import client
from tests.stack import Stack, program, run


async def test_unflushed_writes_are_sent_again_after_the_disk_loses_power(tmp_path):
    with Stack(tmp_path, disk_args=["--faults"]) as stack:
        async with client.connect(stack.socket) as fs:
            for seed in range(4):
                writing = asyncio.ensure_future(
                    fs.write_file(f"f{seed}", bytes([seed]) * (6 << 20))
                )
                cut = await asyncio.to_thread(
                    run, "platterfs", "disk", stack.disk.address, "-c", f"cut {seed}"
                )
                assert cut.returncode == 0, cut.stdout
                await writing
            await fs.drop_caches()
            for seed in range(4):
                assert await fs.read(f"f{seed}") == bytes([seed]) * (6 << 20)
        assert "the disk is back" in stack.fs.log.read_text()
        stack.fsck()


def test_a_disk_that_stays_away_gives_errors_and_a_failed_exit(tmp_path):
    with Stack(tmp_path, fs_args=["--disk-timeout", "0.3"]) as stack:
        assert stack.answers("mk kept") == ["Yes"]
        stack.disk.kill()
        (answer,) = stack.answers("mk lost")
        assert answer.startswith("No: ") and "away for over 0.3 s" in answer
        assert stack.fs.stop() == 1
        stack.start()
        assert stack.answers("ls -1") == ["kept"]


@pytest.mark.parametrize("change", ["raw write", "other image"])
def test_a_disk_that_was_changed_while_away_is_refused(stack, change):
    assert stack.answers("mk a") == ["Yes"]
    stack.fs.process.send_signal(signal.SIGSTOP)
    try:
        stack.disk.stop()
        if change == "other image":
            assert run("platterfs-mkfs", stack.image, "--force").returncode == 0
        stack.start_disk()
        if change == "raw write":
            assert run("platterfs", "disk", stack.disk.address, "-c", "W 900 0 1 x").returncode == 0
    finally:
        stack.fs.process.send_signal(signal.SIGCONT)
    before = stack.image.read_bytes()
    assert "the disk came back, but" in stack.answers("mk b")[0]
    assert stack.image.read_bytes() == before


@pytest.mark.needs("root", "mount")
def test_a_full_host_disk_is_an_error_and_keeps_all_that_was_confirmed(tmp_path):
    host = tmp_path / "host"
    host.mkdir()
    (tmp_path / "large").write_bytes(b"x" * (12 << 20))
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=8m", "none", host], check=True)
    try:
        stack = Stack(tmp_path)
        stack.image = host / "disk.img"
        with stack:
            assert stack.answers("echo kept > kept") == ["Yes"]
            (answer,) = stack.answers(f"put {tmp_path / 'large'}")
            assert answer.startswith("No: ") and "read-only" in answer and "host" in answer
            assert stack.answers("cat kept") == ["kept"]
            subprocess.run(["mount", "-o", "remount,size=64m", host], check=True)
            assert stack.answers(f"put {tmp_path / 'large'}\nls -1") == ["Yes", "kept", "large"]
            stack.fsck()
            stack.fsck()
    finally:
        subprocess.run(["umount", host], check=True)


@pytest.mark.parametrize("victim", ["client", "server"])
async def test_a_put_that_is_cut_short_leaves_the_old_file_and_no_leak(stack, victim):
    async def figure(name):
        async with client.connect(stack.socket) as fs:
            return (await fs.stats())[name]

    assert stack.answers("echo old > f") == ["Yes"]
    free = await figure("free_blocks")
    command = [program("platterfs"), "--socket", stack.socket, "-c", "put /dev/stdin f"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL) as shell:
        shell.stdin.write(b"n" * (14 << 20))
        shell.stdin.flush()
        while await figure("free_blocks") > free - 1000:
            await asyncio.sleep(0.02)
        if victim == "server":
            assert stack.answers("sync") == ["Yes"]
            stack.restart(signal.SIGKILL)
        shell.kill()
    while await figure("inodes") > 3:
        await asyncio.sleep(0.02)
    assert await figure("free_blocks") == free
    assert stack.answers("cat f") == ["old"]
