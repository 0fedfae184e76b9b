import os
import subprocess
import sysconfig

from client.plot.traces import read_trace
from tests.system.test_docs import ROOT, block


def test_the_manuals_recipe_shows_groups_beating_first_fit(tmp_path):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    script = block("docs/inspecting.md", "sh", "groups.trace")
    environment = os.environ | {"PATH": f"{sysconfig.get_path('scripts')}:{os.environ['PATH']}"}
    subprocess.run(["sh", "-ec", script], cwd=tmp_path, env=environment, check=True)
    groups, first_fit = (read_trace(tmp_path / f"{way}.trace") for way in ("groups", "first-fit"))
    assert 0.5 < groups.seek_distance / first_fit.seek_distance < 0.7
    assert (tmp_path / "head.png").read_bytes().startswith(b"\x89PNG")
