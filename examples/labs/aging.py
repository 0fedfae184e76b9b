"""Lab 5: age a disk with each allocator, do the same work on both, and compare the travel."""

import argparse
import contextlib
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

SCRIPTS = Path(__file__).resolve().parents[1] / "aging"


def platterfs(*arguments: object) -> None:
    command = [sys.executable, "-m", "platterfs", *map(str, arguments)]
    if subprocess.run(command, stdout=subprocess.DEVNULL).returncode != 0:
        sys.exit(1)  # It has said why, on standard error.


def measure(allocator: str) -> int:
    """Returns the cylinders that the head crosses during the work. The aging is not counted."""
    disk = ["--image", f"{allocator}.img", "--geometry", "1024x64", "--allocator", allocator]
    platterfs(*disk, SCRIPTS / "age.pfs")
    trace = Path(f"{allocator}.trace")
    timing = ["--delay", "20us", "--clock", "virtual"]
    platterfs(*disk, *timing, "--trace", trace, SCRIPTS / "work.pfs")
    return sum(json.loads(line)["distance"] for line in trace.read_text().splitlines())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--picture", type=os.path.abspath, help="needs the extra `plot`")
    picture = parser.parse_args().picture
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        first_fit, groups = measure("first-fit"), measure("groups")
        print(f"first-fit {first_fit:7,} cylinders")
        print(f"groups    {groups:7,} cylinders, which is {1 - groups / first_fit:.0%} less")
        if picture:
            platterfs("plot", "first-fit.trace", "groups.trace", "-o", picture)


if __name__ == "__main__":
    main()
