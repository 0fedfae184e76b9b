import os
import tempfile
from pathlib import Path

import pytest

import platterfs
from tests.mounting import Mount
from tests.stack import Stack


@pytest.fixture(scope="package")
def volume(tmp_path_factory):
    """Servers that the tests share. Whatever they did, fsck must be content afterwards."""
    with Stack(tmp_path_factory.mktemp("volume"), geometry=(1024, 256)) as running:
        yield running
        running.fsck()


def _mount(volume):
    with Mount("--socket", volume.socket, *(() if os.geteuid() else ["--allow-other"])) as mount:
        yield mount
        assert mount.stop() == 0


mounted = pytest.fixture(_mount, scope="package", name="mounted")
mounted_again = pytest.fixture(_mount, scope="package", name="mounted_again")


@pytest.fixture
def here(mounted):
    """An empty directory at the top of the mount."""
    path = Path(tempfile.mkdtemp(dir=mounted.path))
    path.chmod(0o755)
    return path


@pytest.fixture
def there(here, mounted_again):
    """The same directory on a second mount."""
    return mounted_again.path / here.name


@pytest.fixture
def python(volume, here):
    """A blocking client in the same directory."""
    with platterfs.connect(volume.socket) as fs:
        fs.chdir(here.name)
        yield fs
