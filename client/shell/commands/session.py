"""The shell: help, scripts, timing and leaving."""

import errno
import os
import shutil
import textwrap
import time

from client.api import decode
from client.hostfiles import on_host
from client.script import name_lines
from client.shell.engine.answers import harmless
from client.shell.engine.pipeline import Pipeline
from client.shell.engine.session import Shell
from client.shell.engine.sources import Script, open_script
from client.shell.engine.steps import Answered, Shown, Step
from client.shell.engine.withholding import may_hold_password
from client.shell.glossary import TERMS, find_term
from client.shell.language.declaration import Command, all_commands, command, find_command
from client.shell.language.refusals import refuse_unknown

_FIRST_HEADINGS = ("Names", "Contents", "Listings", "Copies", "Users", "The volume")
_MAX_WIDTH = 80
_USAGE_WIDTH = 26
_CLEAR_SCREEN = "\x1b[H\x1b[2J"
_FOOTER = (
    "Type one command a line. A NAME is a path, and may hold ~, * and ?; quotes turn those off."
    " > NAME sends what a command shows to a file. Yes means that the change is on the disk."
    " help COMMAND says more, and help glossary lists the terms that help explains."
)


def commands_by_heading() -> dict[str, list[Command]]:
    groups: dict[str, list[Command]] = {heading: [] for heading in _FIRST_HEADINGS}
    for declared in sorted(set(all_commands().values()), key=lambda known: known.name.lower()):
        groups.setdefault(declared.heading, []).append(declared)
    return groups


@command("help [COMMAND] [WORD]", usage="help [COMMAND | TERM]", aliases=("?",), read_only=True)
def show_help(shell: Shell, name: bytes | None, second: bytes | None) -> Step:
    """List the commands, or explain one, or a term such as inode."""
    width = min(shutil.get_terminal_size().columns, _MAX_WIDTH) - 1
    if name is not None:
        topic = decode(b" ".join([name, second] if second else [name]))
        if topic.lower() in ("glossary", "terms"):
            return Shown(list(TERMS), textwrap.fill(", ".join(TERMS), max(width, _USAGE_WIDTH)))
        if not find_command(topic) and (term := find_term(topic)):
            text = textwrap.fill(TERMS[term], max(width, _USAGE_WIDTH))
            return Shown({"term": term, "help": TERMS[term]}, f"{term}\n\n{text}")
        declared = find_command(topic) or refuse_unknown(topic, TERMS)
        paragraphs = declared.paragraphs
        if declared.aliases:
            paragraphs.append(f"Also: {', '.join(declared.aliases)}.")
        described = _described(declared)
        if declared.name in TERMS:
            paragraphs.append(f"As a term: {TERMS[declared.name]}")
            described["term"] = declared.name
        text = "\n\n".join(textwrap.fill(text, max(width, _USAGE_WIDTH)) for text in paragraphs)
        return Shown(described, f"{declared.usage}\n\n{text}")
    groups, lines = commands_by_heading(), []
    for heading, members in groups.items():
        lines += [heading, *(line for member in members for line in _summary(member, width)), ""]
    value = [_described(member) for members in groups.values() for member in members]
    return Shown(value, "\n".join([*lines, textwrap.fill(_FOOTER, max(width, _USAGE_WIDTH))]))


def _summary(declared: Command, width: int) -> list[str]:
    usage, indent = f"  {declared.usage}", " " * _USAGE_WIDTH
    lines = textwrap.wrap(declared.paragraphs[0], max(width - _USAGE_WIDTH, _USAGE_WIDTH))
    if len(usage) + 2 > _USAGE_WIDTH:
        return [usage, *(indent + line for line in lines)]
    return [usage.ljust(_USAGE_WIDTH) + lines[0], *(indent + line for line in lines[1:])]


def _described(declared: Command) -> dict[str, object]:
    return {"name": declared.name, "usage": declared.usage, "help": " ".join(declared.paragraphs)}


@command("source FILE")
async def source(shell: Shell, path: bytes) -> Step:
    """Run the commands in a script on the host, in this session.

    Each prints its own answer. If any fails, so does source, and it names their lines.
    """
    await shell.sync_and_print()
    outer = shell.source, shell.sync_and_print
    with on_host(path):
        descriptor = open_script(path)
    try:
        with shell.nested():
            pipeline = Pipeline(shell, Script(descriptor))
            await pipeline.run()
    finally:
        os.close(descriptor)
        shell.source, shell.sync_and_print = outer
    if pipeline.lost_server:
        cause = f"lost the file-system server; nothing after line {pipeline.last_run} has run"
        raise OSError(errno.ECONNRESET, cause, path)
    if pipeline.failed:
        raise OSError(errno.ECANCELED, f"{name_lines(pipeline.failed)} failed", path)
    return Answered()


@command("time COMMAND...", usage="time COMMAND")
async def time_command(shell: Shell, line: bytes) -> Step:
    """Run a command, then show how long it took to be done and durable."""
    await shell.sync_and_print()
    started = time.perf_counter()
    result = await shell.perform(decode(line))
    seconds = time.perf_counter() - started
    return Shown({"result": result, "seconds": seconds}, f"time: {seconds:.6f} s")


@command("history [COUNT]", read_only=True)
async def history(shell: Shell, count: int | None) -> Step:
    """Show the commands so far, or the last COUNT. At the prompt, earlier sessions count too."""
    numbered = list(enumerate((one for one in shell.history if not may_hold_password(one)), 1))
    numbered = numbered if count is None else numbered[max(len(numbered) - count, 0) :]
    text = "\n".join(f"{number:5}  {harmless(line)}" for number, line in numbered)
    return Shown([line for _, line in numbered], text)


@command("clear", read_only=True, shows=False)
def clear(shell: Shell) -> Step:
    """Clear the screen."""
    return Shown(None, _CLEAR_SCREEN if shell.to_terminal else "")


@command("e [STATUS]", aliases=("exit", "quit"), read_only=True, shows=False)
async def leave(shell: Shell, status: int | None) -> Step:
    """Leave the shell, with that exit status unless it is 0."""
    shell.leaving, shell.exit_status = True, min(status or 0, 255)
    return Shown("Bye!", "Bye!")
