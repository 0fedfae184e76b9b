"""The stack under Compose, on whichever Docker engine the environment names."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest

from tests.system import story

pytestmark = [pytest.mark.needs("docker"), pytest.mark.timeout(1200)]

COMPOSE = ["docker-compose"] if shutil.which("docker-compose") else ["docker", "compose"]


def compose(*arguments, script="", check=True):
    result = subprocess.run(
        [*COMPOSE, "-p", f"platterfs-test-{os.getpid()}", *arguments],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"PLATTERFS_GEOMETRY": "512x64", "PLATTERFS_DELAY": "2us"},
        input=script,
        text=True,
        capture_output=True,
    )
    assert result.returncode == 0 or not check, result.stderr
    return result


def shell(script):
    return compose("run", "--rm", "-T", "client", script=script, check=False)


def inspect(template):
    containers = compose("ps", "-a", "-q").stdout.split()
    command = ["docker", "inspect", "-f", template, *containers]
    return subprocess.check_output(command, text=True).splitlines()


def test_the_story_survives_down_up_and_kill():
    try:
        compose("--profile", "client", "build")
        compose("up", "-d")
        story.tell(shell, story.BUILD)
        assert shell("I\n").stdout == "512 64\n"
        state = "{{.Config.User}} {{.State.Health.Status}} {{len .HostConfig.PortBindings}}"
        assert inspect(state) == ["platterfs healthy 0"] * 2
        assert shell("grow 16G\n").stdout == "Yes\n"
        compose("stop")
        assert inspect("{{.State.ExitCode}}") == ["0"] * 2
        compose("down")
        compose("up", "-d")
        story.tell(shell, story.CHECK)
        assert shell("I\n").stdout == "524288 64\n"
        story.tell(shell, story.BUILD)
        compose("kill")
        compose("up", "-d")
        story.tell(shell, story.CHECK)
        compose("stop")
        assert (
            "clean"
            in compose("run", "--rm", "-T", "disk", "platterfs-fsck", "/data/disk.img").stdout
        )
    finally:
        compose("--profile", "client", "down", "-v", "--rmi", "local", check=False)
