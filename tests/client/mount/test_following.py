import os
import subprocess
import sys

import pytest

from client.mount.following import Follower
from tests.client.mount.test_session import site
from tests.mounting import FROM_SOURCE, Mount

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


def test_a_program_can_exec_while_it_has_a_file_open(volume, here, tmp_path):
    """The kernel closes the file in the middle of the exec, with /proc/PID/stat locked."""
    follow_always = """if True:
        import os
        from client.mount.following import Follower
        from client.mount.loop import Loop
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
        Loop.is_awake = property(lambda self: True)
        Follower.due_s = property(lambda self: 0.0, lambda self, value: None)
    """
    program = "import os, sys; file = open(sys.argv[1], 'w'); os.execvp('true', ['true'])"
    with Mount("--socket", volume.socket, env=site(tmp_path, FROM_SOURCE + follow_always)) as mount:
        command = [sys.executable, "-c", program, mount.path / here.name / "f"]
        with subprocess.Popen(command) as caller:
            try:
                assert caller.wait(10) == 0
            except subprocess.TimeoutExpired:
                mount.process.kill()  # Nothing else ends the wait.
                raise
