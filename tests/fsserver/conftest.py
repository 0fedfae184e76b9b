import pytest

from tests.fsserver.rig import MEDIUM, Rig


@pytest.fixture
async def rig():
    """A 128 MiB volume in memory, which must be clean when the test ends."""
    started = await Rig.start(MEDIUM)
    yield started
    await started.finish()
