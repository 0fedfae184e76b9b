import asyncio
import errno

import platterfs
from tests.stack import Stack, peak_memory_bytes


def test_the_server_bounds_its_memory_however_many_handles_are_asked_for(tmp_path):
    async def exhaust(socket, first):
        fs = await platterfs.aio.connect(socket)
        for start in range(first, first + 16384, 512):
            calls = [fs.open(f"{number % 2000}") for number in range(start, start + 512)]
            results = await asyncio.gather(*calls, return_exceptions=True)
            if isinstance(results[-1], OSError):
                assert results[-1].errno == errno.EMFILE and not isinstance(results[0], OSError)
                break
        return fs

    async def crowd(socket):
        async with platterfs.aio.connect(socket) as fs:
            await asyncio.gather(*(fs.create(str(number)) for number in range(2000)))
        clients = [await exhaust(socket, first) for first in range(48)]
        await asyncio.gather(*(client.close() for client in clients))

    with Stack(tmp_path, fs_args=("--cache-size", "1M")) as stack:
        asyncio.run(crowd(stack.socket))
        assert peak_memory_bytes(stack.fs.process.pid) < 101e6
