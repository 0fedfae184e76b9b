import pytest

from tests.fsserver.damage.history import repeatable
from tests.fsserver.offline.snapshots import volumes


@pytest.fixture
def story():
    found = volumes.story()
    with repeatable(0, day=1):
        yield found


@pytest.fixture
def tall_story():
    """Its index has three levels or more."""
    found = volumes.story(tall=True)
    with repeatable(0, day=1):
        yield found
