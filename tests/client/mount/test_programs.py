"""Real programs at a small size. tests/long has them at full size."""

import json
import shutil
from pathlib import Path

import pytest

from tests.client.mount import programs

pytestmark = pytest.mark.needs("fuse")


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=pytest.mark.needs(name)) for name in ("git", "tar", "rsync")]
)
def test_a_tree_is_copied_faithfully_by(here, tmp_path, name):
    source = shutil.copytree(Path(json.__file__).parent, tmp_path / "source")
    programs.add_oddities(source)
    getattr(programs, name)(here, source)


def test_sqlite_in_wal_mode_keeps_two_writers_rows(here):
    programs.sqlite(here, rows=20)


@pytest.mark.needs("cc")
def test_a_c_program_compiles_and_runs(here):
    programs.cc(here)


@pytest.mark.needs("fio")
def test_fio_verifies_its_random_writes(here):
    programs.fio(here, "2m")
