"""A newcomer's way through the manual: a fresh clone, `make run`, and then each page as written."""

import subprocess

import pytest

from tests.manual.pages import LABS, README, ROOT, TUTORIAL, steps_of
from tests.manual.reader import COVERED_ELSEWHERE, bare_environment, check, follow

pytestmark = [pytest.mark.needs("git", "make", "bash"), pytest.mark.timeout(1200)]


def test_every_page_from_the_first_make_run(tmp_path):
    """The clone is of the last commit. Nothing is installed but what the pages install."""
    clone = tmp_path / "clone"
    subprocess.run(["git", "clone", "--quiet", ROOT, clone], check=True)
    passed_over = tuple(start for start, by in COVERED_ELSEWHERE.items() if "manual" not in by)
    for page in [README, TUTORIAL, *LABS]:
        steps = steps_of(clone / page.relative_to(ROOT))
        check(follow(steps, clone, bare_environment(tmp_path / "home"), passed_over))
    assert subprocess.check_output(["git", "status", "--porcelain"], cwd=clone) == b""
