import fsspec
import pytest


@pytest.fixture
def system(served):
    return fsspec.filesystem("platterfs", socket=served.socket)


@pytest.fixture
def top(system):
    """An empty directory."""
    system.mkdir("/top")
    return "/top"
