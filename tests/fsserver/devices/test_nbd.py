import asyncio
import contextlib
import errno
import os
import random
import signal
import socket
import struct
import subprocess

import pytest

from fsserver.devices.nbd import NbdDisk
from tests.diskserver.dialects.test_nbd import simple_reply
from tests.diskserver.running import Disk

NBDKIT = ["nbdkit", "-f", "file", "{}"]
POLICY = ["--filter=blocksize-policy", "blocksize-error-policy=error"]
SERVERS = {
    "ours": None,
    "nbdkit": NBDKIT,
    "simple replies": [*NBDKIT, "--no-sr"],
    "large blocks": [*NBDKIT, *POLICY, "blocksize-minimum=4096", "blocksize-maximum=64K"],
    "qemu-nbd": ["qemu-nbd", "-t", "-f", "raw", "{}"],
}
each_server = pytest.mark.parametrize(
    "command",
    [
        pytest.param(command, id=name, marks=pytest.mark.needs(*(command or [])[:1]))
        for name, command in SERVERS.items()
    ],
)


@contextlib.contextmanager
def serving(folder, command, size_bytes=8 << 20):
    """Yields the port and the process. A foreign server inherits a socket that is listening."""
    with (folder / "disk.img").open("wb") as image:
        image.truncate(size_bytes)
    if command is None:
        with Disk(folder, geometry=(), nbd=True) as server:
            yield server.nbd_port, server.process
        return
    with socket.create_server(("127.0.0.1", 0)) as listener:
        activate = 'LISTEN_PID=$$ LISTEN_FDS=1 exec "$@" 3<&0 </dev/null'
        words = [word.format(image.name) for word in command]
        process = subprocess.Popen(["sh", "-c", activate, "sh", *words], stdin=listener)
        port = listener.getsockname()[1]
    try:
        yield port, process
    finally:
        process.kill()
        process.wait()


@each_server
async def test_overlapping_calls_agree_with_a_model_and_reach_the_image(tmp_path, command):
    dice, model = random.Random(1), bytearray(8 << 20)
    extents = [(first, dice.randbytes(512 * dice.randint(1, 3))) for first in range(1, 600, 3)]
    extents += [(4001, dice.randbytes(3 << 20)), (16383, b"z" * 512)]
    for first, data in extents:
        model[first * 512 : first * 512 + len(data)] = data
    with serving(tmp_path, command) as (port, _):
        device = await NbdDisk.connect("127.0.0.1", port, "")
        assert device.geometry.size_bytes == 8 << 20 and not device.exclusive
        await asyncio.gather(device.write(extents[::2]), device.write(extents[1::2]))
        await device.flush()
        assert (tmp_path / "disk.img").read_bytes() == model
        whole, part, nothing = await device.read([(0, 16384), (5, 2), (8, 0)])
        assert (whole, part, nothing) == (model, model[5 * 512 : 7 * 512], b"")
        await device.close()


@each_server
async def test_a_large_disk_is_blank_until_it_holds_one_byte(tmp_path, command):
    # Without block status only samples of a large disk are read, and its end is one of them.
    exact = "--no-sr" not in (command or [])
    with serving(tmp_path, command, 64 << 30) as (port, _):
        device = await NbdDisk.connect("127.0.0.1", port, "")
        assert await device.is_blank()
        sector = 77_777_777 if exact else device.geometry.total_sectors - 1
        await device.write([(sector, bytes(511) + b"\1")])
        await device.flush()
        assert not await device.is_blank()
        await device.close()


async def test_its_counters_agree_with_our_own_export(tmp_path):
    with Disk(tmp_path, geometry=(128, 128), nbd=True) as server:
        device = await NbdDisk.connect("127.0.0.1", server.nbd_port, "")
        await device.write([(9000, bytes(4096)), (100, bytes(2 << 20))])
        await device.read([(16000, 3)])
        await device.flush()
        assert (await device.stats()).items() <= server.ask("stats").items()
        await device.park()
        assert not any((await device.stats(reset=True)).values())
        with pytest.raises(FileNotFoundError, match="no export named 'other'"):
            await NbdDisk.connect("127.0.0.1", server.nbd_port, "other")


@pytest.mark.needs("nbdkit")
@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ([*NBDKIT, "-r"], "read-only"),
        ([*NBDKIT, "--oldstyle"], "fixed newstyle"),
        (["nbdkit", "-f", "null", "100"], "holds only 100 bytes"),
        (["nbdkit", "-f", "eval", "get_size=echo 1M", "pread=:", "pwrite=:"], "cannot flush"),
    ],
)
async def test_an_export_that_will_not_do_is_refused_by_name(tmp_path, monkeypatch, command, cause):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    with serving(tmp_path, command) as (port, _), pytest.raises(OSError, match=cause):
        await NbdDisk.connect("127.0.0.1", port, "")


@pytest.mark.needs("nbdkit")
@pytest.mark.parametrize("style", [[], ["--no-sr"]])
async def test_a_server_error_fails_its_call_and_no_other(tmp_path, style):
    trigger = tmp_path / "failing"
    errors = ["--filter=error", "error=ENOSPC", "error-rate=100%", f"error-file={trigger}"]
    with serving(tmp_path, [*NBDKIT, *errors, *style]) as (port, _):
        device = await NbdDisk.connect("127.0.0.1", port, "")
        trigger.touch()
        for call in (device.read([(0, 8), (8, 8)]), device.write([(0, b"x" * 512)])):
            with pytest.raises(OSError) as failure:
                await call
            assert failure.value.errno == errno.ENOSPC
        trigger.unlink()
        assert await device.read([(0, 1)]) == [bytes(512)]


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGSTOP])
async def test_a_dead_or_silent_server_is_a_connection_error(tmp_path, how):
    with serving(tmp_path, None) as (port, process):
        device = await NbdDisk.connect("127.0.0.1", port, "", silence_s=0.4)
        process.send_signal(how)
        os.waitid(os.P_PID, process.pid, os.WEXITED | os.WSTOPPED | os.WNOWAIT)
        try:
            for _ in range(2):
                with pytest.raises(ConnectionError, match="the NBD server at"):
                    await device.read([(0, 8), (64, 8)])
        finally:
            process.kill()
        await device.close()


def chunk(kind, body, done=0):
    return struct.pack(">IHHQI", 0x668E33EF, done, kind, 1, len(body)) + body


def data(offset, length, done=0):
    return chunk(1, struct.pack(">Q", offset) + b"d" * length, done)


@pytest.mark.parametrize(
    ("reply", "expected"),
    [
        (data(500, 12) + chunk(2, struct.pack(">QI", 0, 500), 1), bytes(500) + b"d" * 12),
        (data(0, 511, 1), None),
        (data(0, 256) + data(0, 256, 1), None),
        (data(1, 513) + data(2, 513, 1), None),
        (chunk(0, b"", 1), None),
        (chunk(2, b"short", 1), None),
        (chunk(77, b"", 1), None),
        (simple_reply(0, cookie=2) + bytes(512), None),
        (simple_reply(108, cookie=1), None),
    ],
    ids=range(9),
)
async def test_chunks_are_put_in_order_and_a_wrong_reply_is_never_data(reply, expected):
    async def serve(reader, writer):
        def answer(option, kind, body=b""):
            writer.write(struct.pack(">QIII", 0x3E889045565A9, option, kind, len(body)) + body)

        writer.write(b"NBDMAGICIHAVEOPT\0\1")
        await reader.readexactly(4)
        for _ in range(3):
            _, option, length = struct.unpack(">8sII", await reader.readexactly(16))
            await reader.readexactly(length)
            if option == 7:
                answer(option, 3, struct.pack(">HQH", 0, 1 << 20, 5))
            answer(option, 1)
        await reader.readexactly(28)
        writer.write(reply)
        await reader.read()
        writer.close()

    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        device = await NbdDisk.connect(*server.sockets[0].getsockname(), "")
        if expected:
            assert await device.read([(0, 1)]) == [expected]
        else:
            with pytest.raises(ConnectionError, match=r"does not keep to NBD|shutting down"):
                await device.read([(0, 1)])
        await device.close()
