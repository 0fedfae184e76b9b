import asyncio

import pytest

from tests.fsserver import specimen
from tests.fsserver.rig import Rig, small_nodes
from tests.fsserver.views import history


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


@pytest.fixture(scope="session")
def week_disk():
    with small_nodes():
        return asyncio.run(history.build())


@pytest.fixture
async def week(week_disk):
    """Three snapshots, with kept blocks and copies of every kind, all on the disk."""
    rig = await Rig.start(week_disk.clone())
    yield rig
    rig.kill()
