"""On a machine with two processors, keeps the mount on the same one as its caller.

A caller and the mount take turns, so one processor is enough for both, and the server can have the
other. Linux may as well put the caller beside the server. Then each call has to wake a process on
the other processor, and takes about half as long again.
"""

import contextlib
import os
import sys

from client.mount import kernel

SAFE_TO_FOLLOW = frozenset(
    (kernel.LOOKUP, kernel.GETATTR, kernel.STATX, kernel.OPEN, kernel.CREATE, kernel.MKDIR,
     kernel.UNLINK, kernel.RMDIR, kernel.RENAME, kernel.RENAME2, kernel.LINK, kernel.SYMLINK,
     kernel.STATFS, kernel.OPENDIR, kernel.READDIRPLUS, kernel.FSYNC)
)  # fmt: skip
"""A program in the middle of an exec has its /proc/PID/stat locked, and may wait for us to close a
file. Reading that would be a deadlock. The callers of these are not there, and cannot get there
before they are answered, as they can after a READ or WRITE that runs in the background."""

_EVERY_S = 0.005
_PROCESSOR_FIELD = 36
"""Of /proc/PID/stat, counted from the end of the program's name."""


class Follower:
    def __init__(self) -> None:
        self.due_s = 0.0

    def follow(self, pid: int, now_s: float) -> None:
        """It only moves. The scheduler stays free to move it again."""
        self.due_s = now_s + _EVERY_S
        if pid and sys.platform == "linux" and len(allowed := os.sched_getaffinity(0)) == 2:
            with contextlib.suppress(OSError):  # The caller may be gone, or hidden from us.
                os.sched_setaffinity(0, allowed & {_processor_of(pid)})
                os.sched_setaffinity(0, allowed)


def _processor_of(pid: int) -> int:
    with open(f"/proc/{pid}/stat", "rb", buffering=0) as file:
        return int(file.read(4096).rpartition(b")")[2].split()[_PROCESSOR_FIELD])
