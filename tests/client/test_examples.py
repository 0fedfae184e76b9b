import pathlib

import pytest

EXAMPLES = sorted((pathlib.Path(__file__).parents[2] / "examples").glob("*.pfs"))


@pytest.mark.parametrize("script", EXAMPLES, ids=lambda path: path.stem)
def test_an_example_prints_the_answers_beside_it(served, script):
    expected = script.with_suffix(".out").read_text()
    result = served.shell("", script)
    assert (result.stdout, result.returncode) == (expected, int("\nNo: " in expected))


def test_a_script_saved_on_windows_gives_the_same_answers(served):
    saved = EXAMPLES[0].read_text().rstrip().replace("\n", "\r\n").encode("utf-16")
    assert served.shell(saved).stdout == EXAMPLES[0].with_suffix(".out").read_bytes()
