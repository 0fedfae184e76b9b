import asyncio

import pytest

from tests.fsserver import specimen
from tests.fsserver.rig import Rig


@pytest.fixture(scope="session")
def specimen_disk():
    async def build():
        rig = await specimen.build()
        await rig.finish()
        return rig.device

    return asyncio.run(build())


@pytest.fixture
async def aged(specimen_disk):
    """A volume with every structure, all at home, which a test may damage."""
    rig = await Rig.start(specimen_disk.clone())
    yield rig
    rig.kill()
