import os
import shutil
import tempfile

import pytest

import client
from tests.stack import Stack

_IN_MEMORY = "/dev/shm"


@pytest.fixture(scope="session")
def _long_lived_stack():
    """Its tests are of the clients, so it spends no time on polling, or on the host's flushes."""
    has_room = os.access(_IN_MEMORY, os.W_OK) and shutil.disk_usage(_IN_MEMORY).free > 1 << 30
    with (
        tempfile.TemporaryDirectory(dir=_IN_MEMORY if has_room else None) as folder,
        Stack(folder, geometry=(1024, 256), env=os.environ | {"PLATTERFS_POLL": "0"}) as running,
    ):
        yield running
        running.fsck()


@pytest.fixture
async def served(_long_lived_stack):
    """A freshly formatted 128 MiB volume, on servers that the tests share to save time."""
    async with client.connect(_long_lived_stack.socket) as fs:
        await fs.format()
    return _long_lived_stack
