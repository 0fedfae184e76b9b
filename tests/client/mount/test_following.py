import os
import subprocess

import pytest

from client.mount.following import Follower

pytestmark = pytest.mark.needs("fuse")


def test_it_leaves_the_process_free_to_run_where_it_could_before():
    allowed = os.sched_getaffinity(0)
    two = set(sorted(allowed)[:2])
    with subprocess.Popen(["true"]) as gone:
        pass
    os.sched_setaffinity(0, two)
    try:
        for pid in (os.getpid(), os.getppid(), gone.pid, 0):
            Follower().follow(pid, 0.0)
            assert os.sched_getaffinity(0) == two
    finally:
        os.sched_setaffinity(0, allowed)
