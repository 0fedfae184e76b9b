"""python -m benchmarks.clock: the time that a client waits for the disk, against the model's.

Reads of random sectors are sent 16 at a time, so that the disk is never idle.
"""

import asyncio
import random
import tempfile
import time
from pathlib import Path

import uvloop

from protocol import disk
from tests.diskserver.running import Disk

SETUPS = (
    ("--delay 2us --rpm 60000", 2000),
    ("--drive hp97560", 100),
    ("--drive desktop --scheduler satf", 300),
)
TIMES = ("seek_time_us", "rotation_time_us", "transfer_time_us")
IN_FLIGHT = 16


async def measure(server, reads):
    """Seconds by the model, and by the client's clock."""
    link, dice = await server.link(), random.Random(1)
    sectors = iter([dice.randrange(link.geometry.total_sectors) for _ in range(reads)])

    async def keep_reading():
        for sector in sectors:
            await link.send(disk.Read(((sector, 1),)))

    started = time.perf_counter()
    await asyncio.gather(*(keep_reading() for _ in range(IN_FLIGHT)))
    elapsed_s = time.perf_counter() - started
    stats = await link.send(disk.Stats())
    link.close()
    return sum(stats[name] for name in TIMES) / 1e6, elapsed_s


def main():
    print("| options | reads | model, s | waited, s | ratio |\n| --- | --- | --- | --- | --- |")
    for options, reads in SETUPS:
        with (
            tempfile.TemporaryDirectory() as folder,
            Disk(Path(folder), *options.split(), geometry=(256, 1024)) as server,
        ):
            model_s, waited_s = uvloop.run(measure(server, reads))
        ratio = waited_s / model_s
        print(f"| `{options}` | {reads:,} | {model_s:.2f} | {waited_s:.2f} | {ratio:.3f} |")


if __name__ == "__main__":
    main()
