"""Some pages say what the programs do, and every link leads somewhere. See tests/manual too."""

import contextlib
import os
import re
import signal
import socket
import subprocess
import sysconfig
from pathlib import Path

import pytest

from tests.manual.pages import LABS
from tests.stack import run

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PROMPT = re.compile(r"^user \d+:\S+> (.*)\n", re.MULTILINE)


def block(page, language, holding):
    blocks = re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)
    return next(text for text in blocks if holding in text)


def test_the_snapshots_page_shows_what_its_transcripts_print():
    page = (ROOT / "docs/snapshots.md").read_text()
    transcript = "".join(re.findall(r"```console\n(.*?)```", page, re.DOTALL))
    printed = run("platterfs", "--temp", input="\n".join(PROMPT.findall(transcript)))
    assert printed.stdout == PROMPT.sub("", transcript) and "dark night" in printed.stdout


def run_script(script, folder):
    """Whatever it leaves running in the background is stopped."""
    environment = os.environ | {"PATH": f"{sysconfig.get_path('scripts')}:{os.environ['PATH']}"}
    with subprocess.Popen(
        ["sh", "-ec", script], cwd=folder, env=environment, start_new_session=True
    ) as shell:
        try:
            assert shell.wait(120) == 0
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(shell.pid, signal.SIGKILL)


def test_the_servers_start_by_hand_and_then_an_image_is_made_and_checked(tmp_path):
    (tmp_path / "docs").symlink_to(ROOT / "docs")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    by_hand = block("docs/deployment.md", "sh", "disk.secret").replace(":10356", f":{port}")
    by_hand = by_hand.replace("platterfs-disk ", f"platterfs-disk --port {port} ").rstrip()
    making = block("docs/deployment.md", "sh", "platterfs-mkfs")
    run_script(f"{by_hand} -c 'mk a' > answer\n{making}", tmp_path)
    assert (tmp_path / "answer").read_text() == "Yes\n"
    listed = run("platterfs", "--image", tmp_path / "disk.img", "-c", "ls -1").stdout
    assert "deployment.md" in listed.split()


def test_the_deployment_page_has_every_option_of_the_server():
    options = set(re.findall(r"--[a-z-]+", run("platterfs-server", "--help").stdout))
    page = (ROOT / "docs" / "deployment.md").read_text()
    assert {option for option in options if f"`{option}" not in page} == {"--help", "--version"}


@pytest.mark.parametrize("page", PAGES + LABS, ids=lambda page: str(page.relative_to(ROOT)))
def test_every_link_leads_to_a_file_and_a_heading(page):
    for target, heading in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if heading:
            titles = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert heading in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text()
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []
