"""Head travel and time: every workload, on every peer, disk and age."""

import os
import shutil
import subprocess
import sys
from typing import NamedTuple

from benchmarks import workloads
from benchmarks.peers import PEERS

FRESH = 0
"""In place of the seed of an aging."""
SEEDS = (1, 2, 3, 4, 5)
IN_EVERY_AGING = ("PlatterFS", "ext4")
"""The others meet only the first, or the benchmark would take hours."""


class Bench(NamedTuple):
    """A disk, and who is measured on it."""

    name: str
    geometry: tuple[int, int]
    timing: tuple[str, ...]
    scale: workloads.Scale
    peers: tuple[str, ...]


_LINEAR = ("--delay", "10us")
LARGE = Bench("2048x1024", (2048, 1024), _LINEAR, workloads.LARGE, tuple(PEERS))
# XFS and btrfs do not fit in 20 MiB.
SMALL = Bench("642x64", (642, 64), _LINEAR, workloads.SMALL, ("PlatterFS", "first-fit", "ext4"))
DESKTOP = Bench(
    "desktop",
    (512, 4096),
    ("--drive", "desktop"),
    workloads.LARGE,
    ("PlatterFS", "ext4", "XFS", "btrfs"),
)


def measure(scratch, bench, seeds):
    """A row for each age and workload, with each peer's figures."""
    rows, sequences = {}, list(workloads.sequences(bench.scale))
    for seed in (FRESH, *seeds):
        for name in bench.peers if seed <= SEEDS[0] else IN_EVERY_AGING:
            print(f"{name} on {bench.name}, aging {seed}", file=sys.stderr, flush=True)
            folder = scratch / "volume"
            folder.mkdir()
            prepare(PEERS[name](folder, bench.geometry), bench.scale, seed)
            with PEERS[name](folder, bench.geometry, bench.timing) as peer:
                for workload, found in one_pass(peer, sequences):
                    row = {"disk": bench.name, "seed": seed, "workload": workload.name}
                    row["streaming"] = workload.streaming
                    rows.setdefault((seed, workload.name), row)[name] = found
            shutil.rmtree(folder)
    return list(rows.values())


def prepare(peer, scale, seed):
    with peer:
        if seed != FRESH:
            with peer.mounted() as top:
                workloads.age(top, scale, seed)
    os.sync()


def one_pass(peer, sequences):
    with peer.mounted() as top:
        projects = sorted(path.name for path in top.glob("project*")) or [""]
    for index, sequence in enumerate(sequences):
        # On an aged volume, work goes on in old and new projects alike.
        place = os.path.join(projects[(index * 3 % 8 * 2 + 1) * len(projects) // 16], "work")
        for workload in sequence:
            found = peer.measure(
                lambda top, w=workload, at=place: w.run(top / at), writes=workload.writes
            )
            yield workload, found
        with peer.mounted() as top:
            subprocess.run(["rm", "-rf", top / place], check=True)
