"""make bench: run the benchmarks, print their tables, and draw the plots."""

import json
import os
import shutil
import sys
import tempfile
from pathlib import Path
from statistics import median

import click

from benchmarks import growth, mounts, report, snapshots, speed, travel

PARTS = ("travel", "mount", "speed", "growth", "snapshots")
TOOLS = {
    "travel": ("nbdfuse", "losetup", "mkfs.ext4", "fusermount3"),
    "mount": ("sshfs", "socat", "ss", "fuse2fs", "postmark", "git", "/usr/lib/openssh/sftp-server"),
    "speed": ("nbdkit", "nbdcopy", "fio"),
    "growth": (),
    "snapshots": (),
}
MEASURES = {
    "mount": [mounts.against_other_mounts],
    "speed": speed.MEASURES,
    "growth": [growth.ten_times_the_work],
    "snapshots": snapshots.MEASURES,
}


def medians(measures, runs):
    for measure in measures:
        print(measure.__name__, file=sys.stderr, flush=True)
        found = []
        for _ in range(runs):
            with tempfile.TemporaryDirectory() as scratch:
                found.append(list(measure(Path(scratch))))
        for same in zip(*found, strict=True):
            ours, theirs = median(pair.ours for pair in same), median(pair.theirs for pair in same)
            yield same[0]._replace(ours=ours, theirs=theirs)


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice(PARTS))
@click.option("--runs", default=3, show_default=True, type=click.IntRange(1))
@click.option("--out", default="build/bench", show_default=True, type=click.Path(path_type=Path))
def main(parts, runs, out):
    """Run PARTS, by default all. Travel and mount start file systems, and need root."""
    parts = parts or PARTS
    if missing := [tool for part in parts for tool in TOOLS[part] if not shutil.which(tool)]:
        raise click.ClickException(f"install {', '.join(missing)}: see docs/performance.md")
    if os.geteuid() and {"travel", "mount"} & set(parts):
        raise click.ClickException("mounting the peers needs root")
    out.mkdir(parents=True, exist_ok=True)
    for part in parts:
        if part == "travel":
            with tempfile.TemporaryDirectory() as scratch:
                rows = travel.measure(Path(scratch), runs)
            (out / "travel.json").write_text(json.dumps(rows, indent=1))
            report.plot(rows, "cylinders", "cylinders crossed", out / "travel.png")
            report.plot(rows, "seconds", "seconds", out / "elapsed.png")
            text = f"{report.travel_summary(rows)}\n{report.travel_table(rows)}"
        else:
            text = report.speed_table(list(medians(MEASURES[part], runs)))
        (out / f"{part}.md").write_text(text)
        print(text, flush=True)


if __name__ == "__main__":
    main()
