"""The shell's command line: choose the source of lines, run it, and say how it went."""

import os
import sys

import click
import uvloop

from client.connection import dial
from client.embedded.options import Server, server_options
from client.script import name_lines
from client.shell.engine.answers import Answers, Descriptor, JsonAnswers, OutputFailed
from client.shell.engine.pipeline import Pipeline
from client.shell.engine.session import Shell
from client.shell.engine.sources import STANDARD_INPUT, Script, Source, Typed, open_script
from platterfs_shared.process.heap import tune_heap
from platterfs_shared.process.program import EXIT_FAILED, SETTINGS, version_option
from protocol import fs
from protocol.errors import error_message

_STANDARD_OUTPUT = 1
_SUBCOMMANDS = {
    "up": "run both servers in the foreground",
    "disk": "the raw disk shell",
    "mount": "mount the file system with FUSE",
    "plot": "draw head travel and cache hit rates",
    "web": "watch the disk at work, in a browser",
}
"""`client.cli` runs these. The shell only tells of them."""
_EPILOG = "\b\nSubcommands, each with its own --help:\n" + "".join(
    f"  platterfs {name:8}{summary}\n" for name, summary in _SUBCOMMANDS.items()
)


@click.command(context_settings=SETTINGS, epilog=_EPILOG)
@click.argument("script", required=False)
@click.option(
    "-c", "commands", multiple=True, metavar="COMMAND", help="Run this command. May be repeated."
)
@click.option("-e", "--stop-on-error", is_flag=True, help="Run nothing after a failed line.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object for each command.")
@server_options
@version_option
def shell(
    server: Server,
    script: str | None,
    commands: tuple[str, ...],
    stop_on_error: bool,
    as_json: bool,
) -> int:
    """The PlatterFS shell. It runs SCRIPT, or the -c commands, or what is typed or piped in.

    With no socket it joins the servers that are running on its image, or starts them.
    The command `help` lists the commands.
    """
    if sys.stdout is None or (sys.stdin is None and not (script or commands)):
        raise click.UsageError("standard input or output is closed")
    source = _choose_source(script, commands)
    output = Descriptor(_STANDARD_OUTPUT)
    answers = JsonAnswers(output) if as_json else Answers(output)
    try:
        with server:
            tune_heap()
            return uvloop.run(_run(server, server.reach(), source, answers, stop_on_error))
    except OutputFailed as failed:
        if not isinstance(failed.cause, BrokenPipeError):
            _tell(f"cannot write to standard output: {error_message(failed.cause)}")
        return EXIT_FAILED


def _choose_source(script: str | None, commands: tuple[str, ...]) -> Source | None:
    """None for the prompt."""
    if script is not None and commands:
        raise click.UsageError("give a SCRIPT or -c, not both; each command takes its own -c")
    if commands:
        return Typed(line for command in commands for line in command.split("\n"))
    if script in _SUBCOMMANDS and not os.path.isfile(script):
        raise click.UsageError(f"{script} must come before the options: platterfs {script} ...")
    if script not in (None, "-"):
        return Script(open_script(script))
    return None if os.isatty(STANDARD_INPUT) else Script(STANDARD_INPUT)


async def _run(
    server: Server, socket: str, source: Source | None, answers: Answers, stop_on_error: bool
) -> int:
    session = Shell(await dial(socket), answers, stop_on_error=stop_on_error)
    try:
        session.note_login(await session.link.send(fs.Whoami()))
        if source is None:
            from client.shell.terminal.prompt import Prompt

            await Prompt(session, server).run()
            return session.exit_status
        pipeline = Pipeline(session, source)
        lone_command = isinstance(source, Typed) and len(source.lines) == 1
        try:
            await pipeline.run()
        finally:
            if not lone_command:
                _report(pipeline, "command" if isinstance(source, Typed) else "line")
        return session.exit_status or (EXIT_FAILED if pipeline.failed else 0)
    finally:
        await session.client.close()


def _report(pipeline: Pipeline, noun: str) -> None:
    if refused := list(set(pipeline.failed).difference(pipeline.in_doubt)):
        _tell(f"{name_lines(refused, noun)} failed")
    if pipeline.in_doubt:
        _tell(f"outcome unknown for {name_lines(pipeline.in_doubt, noun)}")
    if pipeline.lost_server:
        _tell(f"lost the file-system server; nothing after {noun} {pipeline.last_run} has run")


def _tell(message: str) -> None:
    click.echo(f"platterfs: {message}", err=True)
