"""Quotas through the shell and the Python clients, on real servers."""

import errno
import json
import re
from pathlib import Path

import pytest

import platterfs


def test_the_page_shows_what_the_shell_prints(sh):
    page = (Path(__file__).parents[3] / "docs" / "quotas.md").read_text()
    session = page.split("```console\n")[1].split("```")[0]
    prompt = re.compile(r"^user \d+:\S*> (.*)\n", re.MULTILINE)
    assert sh(*prompt.findall(session)) == prompt.sub("", session)


def test_the_superuser_sees_everyone_and_limits_follow_the_default_or_not(sh):
    sh("quota default 1M 9", "quota 7 none", "quota 8 0 3", "quota 9 5 5", "quota 9 default 4")
    rows = [line.split() for line in sh("login 8", "login 1", "quota").splitlines()[3:]]
    assert rows == [
        ["default", "-", "1.0M", "-", "9"],
        ["1", "4.2K", "none", "1", "none"],
        ["7", "0", "none", "0", "9"],
        ["8", "4.2K", "0", "1", "3", "over", "the", "limit"],
        ["9", "0", "1.0M", "0", "4"],
    ]
    assert json.loads(sh("quota 9", json=True))["result"]["max_bytes"] == 1 << 20


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("quota bob", "a user is a number or default"),
        ("quota 7 lots", "is not a size"),
        ("quota 7 1M 1k", "is not a number"),
        ("quota 0 1M", "a user is a number from 1"),
        ("quota 1 1M", "the superuser cannot have a limit"),
        ("quota 7 1M > out", "shows nothing"),
    ],
)
def test_a_bad_line_is_refused_and_sets_nothing(sh, line, cause):
    answer = sh(line)
    assert answer.startswith("No: ") and cause in answer
    assert sh("quota 7").split()[-3:] == ["none", "0", "none"]


def test_df_shows_what_put_can_write_and_a_refused_put_keeps_the_old_file(sh, tmp_path):
    sh("quota 7 6M")
    room = json.loads(sh("login 7", "df", json=True).splitlines()[1])["result"]["available_bytes"]
    (tmp_path / "fits").write_bytes(b"x" * room)
    (tmp_path / "more").write_bytes(b"y" * (room + 1))
    lines = [f"put {tmp_path}/{name} a" for name in ("more", "fits", "more")]
    _, refused, written, again, head = sh("login 7", *lines, "head -c 3 a").splitlines()
    assert "quota exceeded" in refused and "quota exceeded" in again
    assert (written, head) == ("Yes", "xxx")


def test_python_sets_lists_and_meets_limits(sh):
    with platterfs.connect(sh.socket) as volume:
        volume.set_quota(7, 10_000)
        volume.set_quota(7, max_files=2)
        assert [one.uid for one in volume.quotas()] == [1, 7]
        volume.login(7)
        volume.write_file("a", b"x")
        with pytest.raises(OSError) as caught:
            volume.create("b")
        assert caught.value.errno == errno.EDQUOT
        assert volume.quota() == platterfs.Quota(7, 4736, 10_000, 2, 2, False, False)
        assert volume.statfs() == platterfs.Usage(4096, 3, 1, 1, 2)
