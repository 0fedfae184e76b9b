"""Clients that write while servers die, and the proof that nothing confirmed was lost."""

import asyncio
import random
from contextlib import suppress

import client


def record(writer, number):
    size = (40, 700, 5000, 20_000)[number % 4]
    return random.Random(f"{writer}/{number}").randbytes(size)


class Writer:
    """Each step appends a record to a log, and then renames a new copy of it over `latest`."""

    def __init__(self, name):
        self.name = name
        self.confirmed = 0
        self.next = 0
        self.total = 0

    async def write(self, socket):
        """Until the server is lost, or the task is cancelled."""
        with suppress(ConnectionError):
            async with client.connect(socket) as fs:
                while True:
                    data = record(self.name, self.next)
                    await fs.append(f"{self.name}.log", data)
                    await fs.write_file(f"{self.name}.new", data)
                    await fs.rename(f"{self.name}.new", f"{self.name}.latest")
                    self.next += 1
                    if self.next % 3 == 0:
                        await fs.sync()
                        self.total += self.next - self.confirmed
                        self.confirmed = self.next
                    await asyncio.sleep(0.001)

    async def begin(self, fs):
        await fs.write_file(f"{self.name}.log", b"")
        await fs.write_file(f"{self.name}.latest", record(self.name, -1))
        await fs.sync()
        self.confirmed = self.next = 0

    async def verify(self, fs):
        log, whole = await fs.read(f"{self.name}.log"), 0
        while log:
            expected = record(self.name, whole)
            assert log.startswith(expected), f"{self.name}: record {whole} is torn"
            log, whole = log[len(expected) :], whole + 1
        assert self.confirmed <= whole <= self.next + 1
        latest = await fs.read(f"{self.name}.latest")
        possible = range(max(whole - 2, self.confirmed - 1), whole)
        assert latest in [record(self.name, number) for number in possible]


async def under_load(stack, writers, disturb):
    """Run `disturb`, which may kill servers but leaves both running, while the writers write."""
    async with client.connect(stack.socket) as fs:
        for writer in writers:
            await writer.begin(fs)
    tasks = [asyncio.create_task(writer.write(stack.socket)) for writer in writers]

    async def progress():
        """Returns once every writer has had more confirmed."""
        before = [writer.confirmed for writer in writers]
        while any(writer.confirmed == old for writer, old in zip(writers, before, strict=True)):
            assert not any(task.done() for task in tasks), [
                t.exception() for t in tasks if t.done()
            ]
            await asyncio.sleep(0.005)

    try:
        await progress()
        await disturb(progress)
    finally:
        for task in tasks:
            task.cancel()
        outcomes = await asyncio.gather(*tasks, return_exceptions=True)
    assert not [outcome for outcome in outcomes if isinstance(outcome, Exception)]
    async with client.connect(stack.socket) as fs:
        for writer in writers:
            await writer.verify(fs)


async def kill_under_load(stack, victims, seed):
    """SIGKILL the "fs" or "disk" server, or "both", in turn. Returns the writes confirmed."""
    chance = random.Random(seed)
    writers = [Writer(f"writer{index}") for index in range(3)]
    for victim in victims:

        async def kill(progress, victim=victim):
            await asyncio.sleep(chance.random() * 0.1)
            doomed = {"fs": [stack.fs], "disk": [stack.disk], "both": [stack.disk, stack.fs]}[
                victim
            ]
            for server in doomed:
                server.process.kill()
            for server in doomed:
                server.stop(9)
            if victim != "fs":
                stack.start_disk()  # Not in a thread: nbdkit ends with the one that started it.
            await (progress() if victim == "disk" else asyncio.to_thread(stack.start_fs))

        await under_load(stack, writers, kill)
    return sum(writer.total for writer in writers)
