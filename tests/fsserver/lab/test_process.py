import os
import signal
from pathlib import Path

import pytest

from client.connection import dial
from protocol import fs, views
from tests.diskserver.running import eventually
from tests.stack import Stack


def labs_of(stack):
    tasks = Path(f"/proc/{stack.fs.process.pid}/task").glob("*/children")
    return [int(pid) for task in tasks for pid in task.read_text().split()]


async def test_a_lab_ends_with_its_client_and_its_death_is_only_an_error(tmp_path):
    with Stack(tmp_path, (64, 32)) as stack:
        link = await dial(stack.socket)
        await link.send(views.CrashBegin())
        (lab,) = labs_of(stack)
        os.kill(lab, signal.SIGKILL)
        with pytest.raises(OSError, match="the crash lab's process has ended"):
            await link.send(views.CrashJudge())
        assert await link.send(fs.Whoami()) == 1

        await link.send(views.CrashBegin())
        assert set(labs_of(stack)) - {lab}
        link.close()
        await link.closed.wait()
        eventually(lambda: not labs_of(stack))
