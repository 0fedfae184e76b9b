"""Watching a shell's process from outside."""

import pathlib
import time

import pytest


def wait_until_computing(pid):
    """Return once it has used 0.3 s of processor time, far more than starting a command takes."""
    stat = pathlib.Path(f"/proc/{pid}/stat")
    if not stat.exists():
        pytest.skip("this system has no /proc")

    def hundredths():
        return sum(map(int, stat.read_text().rpartition(")")[2].split()[11:13]))

    enough, deadline = hundredths() + 30, time.monotonic() + 20
    while hundredths() < enough:
        assert time.monotonic() < deadline, "the process is idle"
        time.sleep(0.02)
