"""The reference and the glossary follow from the code. Run this module to bring them up to date."""

import pathlib
import re

from client.shell.commands.session import commands_by_heading
from client.shell.glossary import TERMS

PAGE = pathlib.Path(__file__).parents[3] / "docs" / "commands.md"
GLOSSARY = PAGE.with_name("glossary.md")
GENERATED = re.compile(r"(?<=test_reference -->\n).*(?=<!-- End of the generated)", re.DOTALL)


def reference():
    lines = []
    for heading, commands in commands_by_heading().items():
        lines += ["", f"### {heading}", "", "| command | meaning |", "| --- | --- |"]
        for command in commands:
            usage = ", ".join(f"`{form}`" for form in (command.usage, *command.aliases))
            meaning = re.sub(r"[\\*$<>]", r"\\\g<0>", " ".join(command.paragraphs))
            lines.append("| {} | {} |".format(usage.replace("|", r"\|"), meaning))
    return "\n".join(lines) + "\n\n"


def glossary():
    rows = [f"| {term} | {meaning} |" for term, meaning in TERMS.items()]
    return "\n".join(["", "| term | meaning |", "| --- | --- |", *rows, "", ""])


def test_the_glossary_is_up_to_date():
    assert GENERATED.search(GLOSSARY.read_text())[0] == glossary(), f"run python -m {__name__}"


def test_the_reference_is_up_to_date():
    assert GENERATED.search(PAGE.read_text())[0] == reference(), f"run python -m {__name__}"


if __name__ == "__main__":
    PAGE.write_text(GENERATED.sub(lambda _: reference(), PAGE.read_text()))
    GLOSSARY.write_text(GENERATED.sub(lambda _: glossary(), GLOSSARY.read_text()))
