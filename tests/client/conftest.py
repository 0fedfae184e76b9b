import pytest

import client
from tests.stack import Stack


@pytest.fixture(scope="session")
def _long_lived_stack(tmp_path_factory):
    with Stack(tmp_path_factory.mktemp("shared"), geometry=(1024, 256)) as running:
        yield running
        running.fsck()


@pytest.fixture
async def served(_long_lived_stack):
    """A freshly formatted 128 MiB volume, on servers that the tests share to save time."""
    async with client.connect(_long_lived_stack.socket) as fs:
        await fs.format()
    return _long_lived_stack
