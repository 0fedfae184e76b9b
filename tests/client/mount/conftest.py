import os
import tempfile
from pathlib import Path

import pytest

from tests.mounting import Mount
from tests.stack import Stack


@pytest.fixture(scope="package")
def volume(tmp_path_factory):
    """Servers that the tests share. Whatever they did, fsck must be content afterwards."""
    with Stack(tmp_path_factory.mktemp("volume"), geometry=(1024, 256)) as running:
        yield running
        running.fsck()


@pytest.fixture(scope="package")
def mounted(volume):
    with Mount("--socket", volume.socket, *(() if os.geteuid() else ["--allow-other"])) as mount:
        yield mount
        assert mount.stop() == 0


@pytest.fixture
def here(mounted):
    """An empty directory at the top of the mount."""
    path = Path(tempfile.mkdtemp(dir=mounted.path))
    path.chmod(0o755)
    return path
