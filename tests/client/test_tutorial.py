"""The tutorial shows what its commands print. Run this module to bring it up to date."""

import json
import pathlib
import re

import client
from tests.stack import run

ROOT = pathlib.Path(__file__).parents[2]
PAGE = ROOT / "docs" / "tutorial.md"
PROMPT = "user 1:/> "
EXCHANGE = re.compile(rf"^{PROMPT}(.*)\n((?:(?!{PROMPT}|```).*\n)*)", re.MULTILINE)
PLACE = re.compile(r"(?<=^inspect )\d+ \d+$|(?<=^X )\d+ \d+$")
VARYING = re.compile(r"\d{4}-\d\d-\d\d [\d:]+|generation \d+|.* checksum +0x.*|^00000000 .*", re.M)


def shell(page, commands, *options):
    start = re.search(r"^platterfs (.*)", page, re.MULTILINE)[1].split()
    result = run("platterfs", *start, *options, input="\n".join(commands))
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def aimed(page, commands):
    """Each `C S` is the place that the last `explain` or `inspect PATH` before it ended on."""
    answers = shell(page, commands, "--json").splitlines()
    place = None
    for command, answer in zip(commands, answers, strict=True):
        yield PLACE.sub("{cylinder} {sector}".format(**place), command) if place else command
        result = json.loads(answer)["result"]
        if isinstance(result, dict):
            place = (result.get("commits") or result.get("pieces") or [place])[-1]


def commands_in(page):
    return [command for command, _ in EXCHANGE.findall(page)]


def replayed(page, commands):
    printed = shell(page, [f"{command}\necho {PROMPT[:4]}!" for command in commands])
    exchanges = zip(commands, printed.split(f"{PROMPT[:4]}!\n"), strict=False)

    def exchange(old):
        command, output = next(exchanges)
        if old[2].endswith("...\n"):
            output = "".join(output.splitlines(True)[: old[2].count("\n") - 1]) + "...\n"
        return f"{PROMPT}{command}\n{output}"

    return EXCHANGE.sub(exchange, page)


def test_the_tutorial_shows_what_its_commands_print():
    page = PAGE.read_text()
    printed = replayed(page, commands_in(page))
    assert VARYING.sub("", printed) == VARYING.sub("", page), f"run python -m {__name__}"
    assert "Recovery would replay it" in " ".join(page.split())
    assert re.search(r"^00000080 .*\|Hello, world!", page, re.MULTILINE)


def test_the_source_files_that_it_names_exist():
    named = re.findall(r"`(\S+\.py)`", PAGE.read_text())
    source = pathlib.Path(client.__file__).parents[1]
    assert named and [name for name in named if not (source / name).is_file()] == []


if __name__ == "__main__":
    old = PAGE.read_text()
    PAGE.write_text(replayed(old, list(aimed(old, commands_in(old)))))
