import re
from pathlib import Path

import pytest

from platterfs_shared.drives import PRESETS, load_drive

PAGE = (Path(__file__).parents[2] / "docs" / "disk.md").read_text()
EXAMPLE = re.search(r"```toml\n(.*?)```", PAGE, re.DOTALL)[1]


def test_the_file_in_the_manual_is_the_preset(tmp_path):
    (tmp_path / "hp.toml").write_text(EXAMPLE)
    assert load_drive(str(tmp_path / "hp.toml")) == PRESETS["hp97560"]


@pytest.mark.parametrize(
    ("good", "bad", "cause"),
    [
        ("rpm = 4002", "", "the field rpm is missing"),
        ("rpm = 4002", "rmp = 4002", "unknown field rmp"),
        ("rpm = 4002", 'rpm = "fast"', "rpm must be a number"),
        ("rpm = 4002", "rpm = nan", "rpm must be a number"),
        ("rpm = 4002", "rpm = 0", "rpm must be a number from 1"),
        ("rpm = 4002", "rpm 4002", "it is not TOML: .*line 4"),
        ("heads = 19", "heads = true", "heads must be a whole number"),
        ("heads = 19", "heads = 1.5", "heads must be a whole number"),
        ("heads = 19", "heads = 1000000", "over 16 TiB"),
        ("base_ms = 8.00", "base_ms = -1", "base_ms in seek table 2 must be"),
        ("base_ms = 8.00", "up_to = 500", "up_to in seek table 2"),
        ("up_to = 383", "", "up_to in seek table 1"),
        ("up_to = 383", "up_to = 383\n[[seek]]\nup_to = 9", "up_to in seek table 2 must be more"),
        (EXAMPLE[EXAMPLE.index("[[seek]]") :], "seek = [3]", "seek must hold tables"),
    ],
)
def test_a_bad_file_is_refused_by_field(tmp_path, good, bad, cause):
    (tmp_path / "bad.toml").write_text(EXAMPLE.replace(good, bad))
    with pytest.raises(ValueError, match=f"bad.toml: .*{cause}"):
        load_drive(str(tmp_path / "bad.toml"))
