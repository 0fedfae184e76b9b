import itertools

import fsspec
import pytest

from tests.stack import Stack

_numbers = itertools.count()


@pytest.fixture(scope="package")
def volume(tmp_path_factory):
    with Stack(tmp_path_factory.mktemp("volume"), geometry=(1024, 256)) as running:
        yield running
        running.fsck()


@pytest.fixture
def system(volume):
    return fsspec.filesystem("platterfs", socket=volume.socket)


@pytest.fixture
def top(system):
    """An empty directory."""
    path = f"/t{next(_numbers)}"
    system.mkdir(path)
    return path
