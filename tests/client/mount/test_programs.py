"""Real programs at a small size. tests/long has them at full size."""

import json
from pathlib import Path

import pytest

from tests.client.mount import programs


@pytest.mark.needs("fuse")
class TestPrograms(programs.Suite):
    tree, rows, fio_size = Path(json.__file__).parent, 20, "2m"
