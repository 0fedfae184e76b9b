import asyncio
import errno
import random
import signal

import pytest

from fsserver.devices.remote import RemoteDisk
from tests.diskserver.running import Disk


def connect(server, **options):
    return RemoteDisk.connect("127.0.0.1", server.port, **options)


async def test_calls_of_any_size_are_split_into_few_requests_and_come_back_whole(tmp_path):
    dice = random.Random(1)
    scattered = [(3 * number, dice.randbytes(512)) for number in range(2500)]
    extents = [(20_000, dice.randbytes(9 << 20)), (9000, b""), *scattered]
    with Disk(tmp_path, geometry=(640, 64)) as server:
        device = await connect(server)
        assert device.geometry == (640, 64) and await device.is_blank()
        await device.write(extents)
        await device.flush()
        assert (await device.stats())["requests"] == 9 + 3 + 1
        spans = [(first, len(data) // 512) for first, data in extents]
        assert await device.read(spans) == [data for _, data in extents]
        assert await device.read([]) == [] and not await device.is_blank()
        await device.park()
        assert not any((await device.stats(reset=True)).values())
        with pytest.raises(OSError, match="whole sectors"):
            await device.write([(0, bytes(513))])
        await device.close()
    assert server.image.read_bytes()[20_000 * 512 :].startswith(extents[0][1])


async def test_attaching_again_shows_a_restart_and_other_writers(tmp_path):
    with Disk(tmp_path) as server:
        first = await connect(server)
        with pytest.raises(OSError, match="another file-system server") as refusal:
            await connect(server)
        assert refusal.value.errno == errno.EBUSY
        await first.write([(0, bytes(512))])
        await first.close()
        server.say(b"I\n")
        assert server.say(b"W 0 0 1 x\n") == b"Yes\n"
        second = await connect(server)
        assert (second.boot_id, first.foreign_writes, second.foreign_writes) == (
            first.boot_id,
            0,
            1,
        )
        server.kill()
    for attempt in (second.flush(), second.read([(0, 3000)]), connect(server)):
        with pytest.raises(ConnectionError, match="the disk server at"):
            await attempt
    with Disk(tmp_path) as server:
        third = await connect(server)
        assert third.boot_id != first.boot_id and third.foreign_writes == 0


async def test_a_long_seek_is_waited_for_but_a_stopped_server_is_not(tmp_path):
    with Disk(tmp_path, "--delay", "5ms") as server:
        device = await connect(server, silence_s=0.5)
        reads = [device.read([(199 * 16, 1)]) for _ in range(400)]
        assert await asyncio.gather(*reads) == [[bytes(512)]] * 400
        server.process.send_signal(signal.SIGSTOP)
        try:
            with pytest.raises(ConnectionError, match=r"silent for 0\.5 s"):
                await device.flush()
        finally:
            server.process.send_signal(signal.SIGCONT)
