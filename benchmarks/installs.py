"""make bench-installs: one piped script on release 1.0.0, and on this checkout installed both ways.

The release comes from this repository's history. The three take turns, so that a busy moment of the
machine falls on all of them.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median
from subprocess import DEVNULL, PIPE

import click

from benchmarks.speed import small_file_script

RELEASE_1 = "0b5942a"
CHECKOUT = Path(__file__).parents[1]


def install(source, folder, **environment):
    subprocess.run([sys.executable, "-m", "venv", folder], check=True)
    command = [folder / "bin/pip", "install", "--quiet", "-c", CHECKOUT / "constraints.txt", source]
    subprocess.run(command, check=True, env=os.environ | environment)
    return folder / "bin/platterfs"


def commands_a_second(program, script):
    """From the shell's start to its last answer, on servers that are running already."""
    with subprocess.Popen([program, "up", "--temp"], stdout=PIPE, stderr=DEVNULL) as stack:
        try:
            socket = stack.stdout.readline().split()[1]
            started = time.perf_counter()
            subprocess.run([program, "--socket", socket], input=script, stdout=PIPE, check=True)
            return script.count(b"\n") / (time.perf_counter() - started)
        finally:
            stack.terminate()


def compare(programs, runs):
    script = small_file_script(20_000).encode()
    rounds = [[commands_a_second(one, script) for one in programs.values()] for _ in range(runs)]
    rates = [median(column) for column in zip(*rounds, strict=True)]
    print("| install | commands a second | against 1.0.0 |\n| --- | --- | --- |")
    for name, rate in zip(programs, rates, strict=True):
        print(f"| {name} | {rate:,.0f} | {rate / rates[0]:.2f} |")


@click.command()
@click.option("--runs", default=5, show_default=True, type=click.IntRange(1))
def main(runs):
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        archive = ["git", "archive", "--output", scratch / "release.tar.gz", RELEASE_1]
        subprocess.run(archive, check=True, cwd=CHECKOUT)
        programs = {
            "release 1.0.0": install(scratch / "release.tar.gz", scratch / "release"),
            "interpreted": install(CHECKOUT, scratch / "interpreted", PLATTERFS_COMPILE="0"),
            "compiled": install(CHECKOUT, scratch / "compiled", PLATTERFS_COMPILE="1"),
        }
        compare(programs, runs)


if __name__ == "__main__":
    main()
