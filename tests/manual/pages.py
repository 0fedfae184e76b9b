"""Finds the commands on a page of the manual, and the output that it shows for each.

A block marked `sh` holds commands for the host, which must succeed. A block marked `console` holds
commands behind a prompt, each followed by its output. There, a line of `...` stands for any lines.
"""

import re
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).parents[2]
README = ROOT / "README.md"
TUTORIAL = ROOT / "docs" / "tutorial.md"
LABS = sorted((ROOT / "docs" / "labs").glob("*.md"))

HOST = "$ "
_PROMPT = r"(?:\$|disk>|user \d+:\S+>) "
_BLOCK = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
_EXCHANGE = re.compile(rf"({_PROMPT})((?:.*\\\n)*.*)\n((?:(?!{_PROMPT}).*\n)*)")
_COMMAND = re.compile(r"^\S.*(?:\n(?: .*|done\b.*))*", re.MULTILINE)
_VARYING = re.compile(
    r"\d{4}-\d\d-\d\d [\d:]+"
    r"|(?<=generation )\d+"
    r"|^\S+(?=/disk\.img: )"
    r"|(?:[0-9a-f]{2} ){4} +checksum +0x[0-9a-f]{8}"
    r"|(?<=^00000000  53 4c 49 43 ).*",  # The same checksum, in a dump of a sliced block.
    re.MULTILINE,
)


@dataclass
class Step:
    prompt: str
    command: str
    shown: str | None = None
    """None in an `sh` block."""
    span: tuple[int, int] = (0, 0)
    """Where `shown` lies on the page."""

    def shows(self, printed):
        lines = _VARYING.sub("", self.shown).splitlines(keepends=True)
        pattern = "".join(r"(?:.*\n)*" if line == "...\n" else re.escape(line) for line in lines)
        return bool(re.fullmatch(pattern, _VARYING.sub("", printed)))


def steps_of(page):
    text, steps = page.read_text(), []
    for block in _BLOCK.finditer(text):
        language, body = block.groups()
        assert language in ("sh", "console", "text", "python"), f"{page.name}: a {language!r} block"
        if language == "sh":
            steps += [
                Step(HOST, command.split("  #")[0].strip()) for command in _COMMAND.findall(body)
            ]
        elif language == "console":
            assert _EXCHANGE.match(body), f"{page.name}: a console block starts with no prompt"
            exchanges = _EXCHANGE.finditer(text, *block.span(2))
            steps += [Step(*found.groups(), found.span(3)) for found in exchanges]
    return steps


def rewrite(page, results):
    """Replaces each output that is wrong. One that ended in `...` is cut to its old length."""
    text = page.read_text()
    for step, printed in reversed(results):
        if step.shown is not None and not step.shows(printed):
            if step.shown.endswith("\n...\n") and step.shown.count("...\n") == 1:
                kept = printed.splitlines(keepends=True)[: step.shown.count("\n") - 1]
                printed = "".join(kept) + "...\n"
            text = text[: step.span[0]] + printed + text[step.span[1] :]
    page.write_text(text)
