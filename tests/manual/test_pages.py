"""The README, the tutorial and the labs do what they show. Run this module to update them.

tests/long/test_manual.py follows the same pages in a real clone, from its first `make run`.
"""

import re
import sys
import tempfile
from pathlib import Path

import pytest

import client
from tests.manual.pages import HOST, LABS, README, ROOT, TUTORIAL, Step, rewrite, steps_of
from tests.manual.reader import bare_environment, check, follow, stand_in_clone

PAGES = [README, TUTORIAL, *LABS]


def read(page, folder):
    """Checks too that it leaves nothing behind, and so can be followed again."""
    clone, home, scratch = stand_in_clone(folder / "clone"), folder / "home", folder / "tmp"
    scratch.mkdir()
    before = sorted(clone.rglob("*"))
    results = follow(steps_of(page), clone, bare_environment(home) | {"TMPDIR": str(scratch)})
    assert sorted(clone.rglob("*")) == before
    assert list(scratch.glob("tmp*")) == []
    assert page == README or not list(home.rglob("*.img")), "it used the reader's own image"
    return results


@pytest.mark.needs("bash", "make")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_a_page_shows_what_its_commands_print(page, tmp_path):
    results = read(page, tmp_path)
    assert results
    check(results)


@pytest.mark.needs("bash")
@pytest.mark.parametrize(
    "step",
    [Step(HOST, "false"), Step(HOST, "platterfs --version"), Step(HOST, "echo a", "b\n...\n")],
    ids=["a failure", "a program that is not on the PATH", "other output"],
)
def test_a_page_that_is_wrong_is_caught(step, tmp_path):
    with pytest.raises(AssertionError):
        check(follow([step], tmp_path, bare_environment(tmp_path)))


def test_the_index_lists_every_lab_and_each_script_has_a_lab():
    index = (ROOT / "docs/labs/README.md").read_text()
    assert [lab.name for lab in LABS if f"({lab.name})" not in index] == ["README.md"]
    commands = " ".join(step.command for lab in LABS for step in steps_of(lab))
    scripts = [path.name for path in (ROOT / "examples/labs").glob("*.*")]
    assert scripts and [name for name in scripts if f"examples/labs/{name}" not in commands] == []


def test_cylinder_groups_save_at_least_a_fifth_of_the_travel():
    page = (ROOT / "docs/labs/5-groups.md").read_text()
    assert int(re.search(r"^groups .* which is (\d+)% less$", page, re.MULTILINE)[1]) >= 20


def test_the_tutorial_ends_where_it_means_to():
    page = TUTORIAL.read_text()
    assert "Recovery would replay it" in " ".join(page.split())
    assert re.search(r"^00000080 .*\|Hello, world!", page, re.MULTILINE)


def test_the_source_files_that_the_tutorial_names_exist():
    named = re.findall(r"`(\S+\.py)`", TUTORIAL.read_text())
    source = Path(client.__file__).parents[1]
    assert named and [name for name in named if not (source / name).is_file()] == []


if __name__ == "__main__":
    for chosen in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        with tempfile.TemporaryDirectory() as temporary:
            rewrite(chosen, read(chosen, Path(temporary)))
