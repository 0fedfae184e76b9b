"""Head travel and elapsed time: every workload, on every peer, disk and age."""

import os
import shutil
import subprocess
import sys
from statistics import median

from benchmarks import workloads
from benchmarks.peers import PEERS

DELAY_US = 10
AGES = ("fresh", "aged")


def measure(scratch, runs, peers=tuple(PEERS)):
    """Rows of disk, age, workload, and each peer's medians."""
    rows = {}
    for geometry, scale in workloads.SCALES.items():
        sequences = list(workloads.sequences(scale))
        for age in AGES:
            for name in peers:
                print(f"{name} on {geometry}, {age}", file=sys.stderr, flush=True)
                prepared = _prepare(scratch / "prepared", PEERS[name], geometry, age)
                passes = [
                    dict(_one_pass(prepared, scratch / "pass", PEERS[name], geometry, sequences))
                    for _ in range(runs)
                ]
                shutil.rmtree(prepared)
                for workload in passes[0]:
                    key = {"disk": "{}x{}".format(*geometry), "age": age, "workload": workload.name}
                    row = rows.setdefault(
                        tuple(key.values()), key | {"streaming": workload.streaming}
                    )
                    row[name] = {
                        figure: median(found[workload][figure] for found in passes)
                        for figure in ("cylinders", "seconds")
                    }
    return list(rows.values())


def _prepare(folder, kind, geometry, age):
    folder.mkdir()
    with kind(folder, geometry, 0) as peer:
        if age == "aged":
            with peer.mounted() as top:
                workloads.age(top, workloads.SCALES[geometry])
    return folder


def _one_pass(prepared, folder, kind, geometry, sequences):
    folder.mkdir()
    subprocess.run(["cp", "--sparse=always", prepared / "disk.img", folder], check=True)
    os.sync()
    with kind(folder, geometry, DELAY_US) as peer:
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
                if (top / place).exists():
                    shutil.rmtree(top / place)
    shutil.rmtree(folder)
