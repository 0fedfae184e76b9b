"""Elapsed time, and the processor time that went with it.

Processor time is the whole machine's, so that it counts the kernel's threads and the caller too.
"""

import time
from pathlib import Path
from typing import NamedTuple

_CGROUPS = Path("/sys/fs/cgroup")


class Took(NamedTuple):
    seconds: float
    processor_s: float


def processor_s(pid):
    """What one live process has used, in all its threads."""
    return time.clock_gettime(~pid << 3 | 2)  # The clock that clock_getcpuclockid(3) gives.


def _machine_s():
    if (first_version := _CGROUPS / "cpuacct/cpuacct.usage").exists():
        return int(first_version.read_text()) / 1e9
    return int((_CGROUPS / "cpu.stat").read_text().split()[1]) / 1e6


def took(action, *arguments, without=()):
    """The processes in `without` are not counted."""

    def used_s():
        return _machine_s() - sum(map(processor_s, without))

    before_s, started = used_s(), time.perf_counter()
    action(*arguments)
    return Took(time.perf_counter() - started, used_s() - before_s)
