"""make bench: run the benchmarks, print their tables, and draw the plots."""

import json
import os
import shutil
import sys
import tempfile
from pathlib import Path
from statistics import median

import click

from benchmarks import growth, layout, mounts, report, snapshots, speed, travel

PARTS = ("travel", "desktop", "mount", "speed", "layout", "growth", "snapshots")
_ON_LOOP_DEVICES = ("nbdfuse", "losetup", "mkfs.ext4", "mkfs.xfs", "mkfs.btrfs", "postmark")
TOOLS = {
    "travel": (*_ON_LOOP_DEVICES, "fusermount3", "fuse2fs"),
    "desktop": (*_ON_LOOP_DEVICES, "fusermount3"),
    "mount": ("sshfs", "socat", "ss", "fuse2fs", "postmark", "git", "/usr/lib/openssh/sftp-server"),
    "speed": ("nbdkit", "nbdcopy", "fio"),
    "layout": ("fusermount3",),
}
MEASURES = {
    "mount": [mounts.against_other_mounts],
    "speed": speed.MEASURES,
    "layout": layout.MEASURES,
    "growth": growth.MEASURES,
    "snapshots": snapshots.MEASURES,
}
RUNS = {"mount": 3, "speed": 3}


def travel_part(out, agings):
    with tempfile.TemporaryDirectory() as scratch:
        benches, seeds = (travel.LARGE, travel.SMALL), travel.SEEDS[:agings]
        rows = [row for bench in benches for row in travel.measure(Path(scratch), bench, seeds)]
    (out / "travel.json").write_text(json.dumps(rows, indent=1))
    report.plot(rows, "cylinders", "cylinders crossed", out / "travel.png")
    report.plot(rows, "seconds", "seconds", out / "elapsed.png")
    return report.travel_tables(rows)


def desktop_part(out):
    with tempfile.TemporaryDirectory() as scratch:
        rows = travel.measure(Path(scratch), travel.DESKTOP, travel.SEEDS[:1])
    (out / "desktop.json").write_text(json.dumps(rows, indent=1))
    return report.desktop_tables(rows)


def medians(measures, runs):
    for measure in measures:
        print(measure.__name__, file=sys.stderr, flush=True)
        found = []
        for _ in range(runs):
            with tempfile.TemporaryDirectory() as scratch:
                found.append(list(measure(Path(scratch))))
        for same in zip(*found, strict=True):
            figures = {
                field: median(getattr(pair, field) for pair in same)
                for field in ("ours", "theirs", "our_processor_s", "their_processor_s")
            }
            yield same[0]._replace(**figures)


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice(PARTS))
@click.option("--runs", type=click.IntRange(1), help="[default: 3 for mount and speed, else 1]")
@click.option("--agings", default=5, show_default=True, type=click.IntRange(1, 5))
@click.option("--out", default="build/bench", show_default=True, type=click.Path(path_type=Path))
def main(parts, runs, agings, out):
    """Run PARTS, by default all. Travel, desktop and mount start file systems, and need root."""
    parts = parts or PARTS
    if missing := [
        tool for part in parts for tool in TOOLS.get(part, ()) if not shutil.which(tool)
    ]:
        raise click.ClickException(f"install {', '.join(missing)}: see docs/performance.md")
    if os.geteuid() and {"travel", "desktop", "mount"} & set(parts):
        raise click.ClickException("mounting the peers needs root")
    out.mkdir(parents=True, exist_ok=True)
    for part in parts:
        if part == "travel":
            text = travel_part(out, agings)
        elif part == "desktop":
            text = desktop_part(out)
        else:
            text = report.speed_table(list(medians(MEASURES[part], runs or RUNS.get(part, 1))))
        (out / f"{part}.md").write_text(text)
        print(text, flush=True)


if __name__ == "__main__":
    main()
