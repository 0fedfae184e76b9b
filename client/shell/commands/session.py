"""The shell: help, scripts, timing and leaving."""

import errno
import os
import shutil
import textwrap
import time

from client.api import decode
from client.shell.engine.pipeline import Pipeline, name_lines
from client.shell.engine.session import Shell
from client.shell.engine.sources import Script, open_script
from client.shell.engine.steps import Answered, Shown, Step
from client.shell.language.declaration import Command, all_commands, command, find_command
from client.shell.language.parser import refuse_unknown
from client.shell.trees.local import on_host

_FIRST_HEADINGS = ("Names", "Contents", "Listings", "Copies", "Users", "The volume")
_MAX_WIDTH = 80
_USAGE_WIDTH = 26
_FOOTER = (
    "A NAME is a path, and may hold ~, * and ?; quotes turn those off. Yes means that the change"
    " is on the disk. help COMMAND says more."
)


def commands_by_heading() -> dict[str, list[Command]]:
    groups: dict[str, list[Command]] = {heading: [] for heading in _FIRST_HEADINGS}
    for declared in sorted(set(all_commands().values()), key=lambda known: known.name.lower()):
        groups.setdefault(declared.heading, []).append(declared)
    return groups


@command("help [COMMAND]", aliases=("?",), read_only=True)
def show_help(shell: Shell, name: bytes | None) -> Step:
    """List the commands, or explain one."""
    width = min(shutil.get_terminal_size().columns, _MAX_WIDTH) - 1
    if name is not None:
        declared = find_command(decode(name)) or refuse_unknown(decode(name))
        paragraphs = declared.paragraphs
        if declared.aliases:
            paragraphs.append(f"Also: {', '.join(declared.aliases)}.")
        text = "\n\n".join(textwrap.fill(text, max(width, _USAGE_WIDTH)) for text in paragraphs)
        return Shown(_described(declared), f"{declared.usage}\n\n{text}")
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
    await shell.settle()
    outer = shell.source, shell.settle
    with on_host(path):
        descriptor = open_script(path)
    try:
        with shell.nested():
            pipeline = Pipeline(shell, Script(descriptor))
            await pipeline.run()
    finally:
        os.close(descriptor)
        shell.source, shell.settle = outer
    if pipeline.lost_server:
        cause = f"lost the file-system server; nothing after line {pipeline.last_run} has run"
        raise OSError(errno.ECONNRESET, cause, path)
    if pipeline.failed:
        raise OSError(errno.ECANCELED, f"{name_lines(pipeline.failed)} failed", path)
    return Answered()


@command("time COMMAND...", usage="time COMMAND")
async def time_command(shell: Shell, line: bytes) -> Step:
    """Run a command, then show how long it took to be done and durable."""
    await shell.settle()
    started = time.perf_counter()
    result = await shell.perform(decode(line))
    seconds = time.perf_counter() - started
    return Shown({"result": result, "seconds": seconds}, f"time: {seconds:.6f} s")


@command("e", aliases=("exit", "quit"), read_only=True)
async def leave(shell: Shell) -> Step:
    """Leave the shell."""
    shell.leaving = True
    return Shown("Bye!", "Bye!")
