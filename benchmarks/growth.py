"""Ten times the work: the time for each item, and the server's peak memory."""

import asyncio
import shutil
import subprocess
import time

import uvloop

import client
from benchmarks.speed import Pair, seconds, shell, small_file_script, write_noise
from benchmarks.workloads import MB, noise
from fsserver.format.block import BLOCK_BYTES
from fsserver.format.groups import GroupTable
from fsserver.format.superblock import Superblock
from tests.stack import Stack, peak_memory_bytes, program

TEN_GIB = (20 * 1024, 1024)
ONE_TIB = (1 << 21, 1024)
MEMORY_LIMIT_MB = (64 << 20) / MB + 100


def _files(stack, count):
    """Made by a piped script, a thousand to a directory, then each read back from a cold cache."""
    paths = [f"d{index // 1000}/f{index}" for index in range(count)]
    script = [f"mkdir d{index}\n" for index in range(count // 1000)]
    script += [f"mk {path}\nw {path} 100 {'x' * 100}\n" for path in paths]
    script += ["bdrop\n", *(f"cat {path}\n" for path in paths)]
    text = "".join(script)
    return seconds(lambda: stack.shell(text, check=True, timeout=3600)) / count * 1e6


def _megabytes(stack, count):
    """Put from a pipe, then got into /dev/null from a cold cache."""

    def put_and_get():
        start = [program("platterfs"), "--socket", stack.socket, "-c"]
        with subprocess.Popen(
            [*start, "put /dev/stdin f"], stdin=subprocess.PIPE, stdout=subprocess.DEVNULL
        ) as put:
            for index in range(count):
                put.stdin.write(noise(index, MB))
        assert put.returncode == 0
        shell(stack, "bdrop")
        subprocess.run([*start, "get f -"], stdout=subprocess.DEVNULL, check=True)

    return seconds(put_and_get) / count * 1e6


def _clients(stack, count):
    """Each writes, syncs and reads back 300 files."""

    async def work(index):
        async with client.connect(stack.socket) as fs:
            await fs.login(100 + index)
            for number in range(300):
                await fs.write_file(str(number), noise(number, 1000))
                await fs.sync()
                assert await fs.read(str(number)) == noise(number, 1000)

    async def everyone():
        started = time.perf_counter()
        await asyncio.gather(*map(work, range(count)))
        return time.perf_counter() - started

    return uvloop.run(everyone()) / (count * 300) * 1e6


def ten_times_the_work(folder):
    for title, unit, work, count in (
        ("1,000,000 files against 100,000", "us a file", _files, 100_000),
        ("8 GB against 0.8 GB", "us a MB", _megabytes, 800),
        ("100 clients against 10", "us a file", _clients, 10),
    ):
        times = []
        for amount in (count, 10 * count):
            (folder / "growth").mkdir()
            with Stack(folder / "growth", TEN_GIB) as stack:
                times.insert(0, work(stack, amount))
                memory = peak_memory_bytes(stack.fs.process.pid) / MB
            shutil.rmtree(folder / "growth")
        yield Pair(title, unit, *times, most=1.5)
        yield Pair(
            f"memory with {title.partition(' against')[0]}", "MB", memory, MEMORY_LIMIT_MB, most=1
        )


def _fill_all_but_the_end(image):
    """Nobody can wait for a tebibyte to be written. But the allocator knows a full group only by
    its entry in a table, so it is enough to mark 99 of each 100 as full there."""
    with image.open("r+b") as file:
        superblock = Superblock.decode(file.read(BLOCK_BYTES), 0)
        for zone in range(superblock.zones):
            number = superblock.table_block(zone)
            file.seek(number * BLOCK_BYTES)
            table = GroupTable.decode(file.read(BLOCK_BYTES), superblock.volume_id, number)
            for index, group in enumerate(superblock.groups_of(zone)):
                if 0 < group < superblock.groups * 0.99:
                    table.change_free(index, -table.free_blocks[index])
            file.seek(number * BLOCK_BYTES)
            file.write(table.encode(superblock.volume_id, number))


def a_nearly_full_tebibyte(folder):
    """A large file first takes the room in the root's group. The free space is then far from it."""
    times, script = [], small_file_script(20_000, directories=1000)
    write_noise(folder / "filler", 20)
    for name in ("full", "empty"):
        (folder / name).mkdir()
        with Stack(folder / name, ONE_TIB) as stack:
            if name == "full":
                stack.stop()
                _fill_all_but_the_end(stack.image)
                stack.start()
            shell(stack, f"put {folder / 'filler'}")
            times.append(seconds(lambda it=stack: it.shell(script, check=True)) / 20_000 * 1e6)
            if name == "full":
                memory = peak_memory_bytes(stack.fs.process.pid) / MB
    yield Pair("1 TiB that is 99% full against an empty one", "us a file", *times, most=1.5)
    yield Pair("memory with that", "MB", memory, MEMORY_LIMIT_MB, most=1)


MEASURES = [ten_times_the_work, a_nearly_full_tebibyte]
