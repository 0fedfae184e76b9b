"""The disk shell's command line, and its loop over a script or a terminal."""

import asyncio
import contextlib
import errno
import os
import signal
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import click
import uvloop

from client.diskshell.commands import COMMANDS, Shell, ends_in_comment, execute
from client.embedded.options import stack_settings
from client.embedded.settings import StackSettings
from client.script import Line, ScriptReader, is_blank
from platterfs_shared.experiments import DISK_OPTIONS, with_options
from platterfs_shared.process.program import EXIT_FAILED, SETTINGS, Parsed, version_option
from protocol import disklink
from protocol.disk import DEFAULT_PORT
from protocol.errors import error_message
from protocol.security import client_tls, read_secret
from protocol.units import parse_address, parse_delay_us, parse_geometry

_FILE = click.Path(dir_okay=False, path_type=Path)


@click.command(context_settings=SETTINGS, short_help="Read and write the raw disk.")
@click.argument("words", nargs=-1, metavar="[HOST:PORT] [SCRIPT]")
@click.option("-c", "commands", multiple=True, metavar="COMMAND", help="Run this; may be repeated.")
@click.option("-e", "--stop-on-error", is_flag=True, help="Run nothing after a failed line.")
@click.option("--secret-file", type=_FILE, help="The disk server's secret.")
@click.option("--tls-ca", type=_FILE, help="Use TLS, and trust this PEM certificate.")
@click.option(
    "--image",
    type=click.Path(dir_okay=False),
    help="Use the disk of the stack that runs on this image, or else start a disk server on it.",
)
@click.option("--temp", is_flag=True, help="Start a disk server on a blank, throwaway image.")
@click.option(
    "--geometry",
    type=Parsed("CxS", parse_geometry),
    metavar="CxS",
    help="Cylinders and sectors of a new image.  [default: 4096x1024, 2 GiB]",
)
@click.option(
    "--delay",
    type=Parsed("delay", parse_delay_us),
    help="The time to cross a cylinder: 20 (us), 1ms.  [default: 0]",
)
@with_options(DISK_OPTIONS)
@version_option
def disk(
    words: tuple[str, ...],
    commands: tuple[str, ...],
    stop_on_error: bool,
    secret_file: Path | None,
    tls_ca: Path | None,
    **own_disk: Any,
) -> int:
    """Read and write the sectors of a disk server, by default the one at 127.0.0.1:10356.

    Commands come from SCRIPT, from -c or from standard input. `help` lists them. With --image
    or --temp it needs no running server, and takes the options of platterfs-disk that follow those.
    """
    address, script = _address_and_script(words)
    settings = _own_disk(own_disk, names_server=bool(address or secret_file or tls_ca))
    if script and commands:
        raise click.UsageError("give a script or -c, not both")
    interactive = not (script or commands) and os.isatty(0)
    lines: Iterable[Line]
    if commands:
        texts = "\n".join(commands).split("\n")
        lines = [Line(number, text) for number, text in enumerate(texts, 1)]
    else:
        lines = _typed_lines() if interactive else ScriptReader(_open_script(script))
    with contextlib.ExitStack() as undo:
        if settings:
            from client.embedded.disk import reach_disk

            address, secret_file = undo.enter_context(reach_disk(settings))
        host, port = address or ("127.0.0.1", DEFAULT_PORT)
        secret = read_secret(secret_file) if secret_file else None
        tls = client_tls(tls_ca) if tls_ca else None
        runner = undo.enter_context(asyncio.Runner(loop_factory=uvloop.new_event_loop))
        link = runner.run(disklink.connect(host, port, secret=secret, tls=tls))
        try:
            shell = Shell(link, _confirm if interactive else None)
            if interactive:
                print(f"A disk of {link.geometry} sectors. `help` lists the commands.")
            return _run_all(runner, shell, lines, interactive, stop_on_error)
        finally:
            link.close()


def _own_disk(options: dict[str, Any], *, names_server: bool) -> StackSettings | None:
    """What to start or join, if the options name an image."""
    if options["temp"] or options["image"] is not None:
        if names_server:
            raise click.UsageError("name an image or a running server, not both")
        return stack_settings(**options)
    for name, value in options.items():
        if value is not None and value is not False:
            raise click.UsageError(
                f"--{name.replace('_', '-')} needs --image or --temp:"
                " a server that is running keeps the options that it was started with"
            )
    return None


def _address_and_script(words: tuple[str, ...]) -> tuple[tuple[str, int] | None, str | None]:
    address, rest = None, list(words)
    if rest and (len(rest) > 1 or (rest[0] != "-" and not os.path.exists(rest[0]))):
        try:
            address = parse_address(rest.pop(0))
        except ValueError as error:
            raise click.UsageError(f"{error}; nor is it a script that exists") from None
    if len(rest) > 1:
        raise click.UsageError("give at most one script")
    return address, rest[0] if rest else None


def _open_script(path: str | None) -> int:
    if path is None or path == "-":
        if sys.stdin is None:  # Descriptor 0 would soon be one of our own.
            raise OSError(errno.EBADF, "standard input is closed: give a script or -c")
        return 0
    if os.path.isdir(path):
        raise OSError(errno.EISDIR, os.strerror(errno.EISDIR), path)
    return os.open(path, os.O_RDONLY)


def _run_all(
    runner: asyncio.Runner, shell: Shell, lines: Iterable[Line], interactive: bool, strict: bool
) -> int:
    status = 0
    for line in lines:
        if line.problem and ends_in_comment(line.readable):
            line = Line(line.number, line.readable)
        if is_blank(line.text) and not line.problem:
            continue
        try:
            if line.problem:
                raise ValueError(line.problem)
            answer = runner.run(execute(shell, line.text))
        except (KeyboardInterrupt, click.Abort):
            if not interactive:
                raise
            answer = "No: interrupted"
        except (OSError, ValueError) as error:
            print(
                f"No: {error_message(error) if isinstance(error, OSError) else error}", flush=True
            )
            if not interactive:
                print(f"platterfs disk: line {line.number} failed", file=sys.stderr)
                status = EXIT_FAILED
            if isinstance(error, ConnectionError) or (strict and not interactive):
                return EXIT_FAILED
            continue
        print(answer, flush=True)
        if shell.finished:
            break
    return shell.exit_status or status


def _typed_lines() -> Iterator[Line]:
    # Imported here, because a script should not wait for it to load.
    from prompt_toolkit import PromptSession
    from prompt_toolkit.completion import WordCompleter

    names = [command.usage.split()[0] for command in COMMANDS.values()]
    session: PromptSession[str] = PromptSession(
        "disk> ",
        completer=WordCompleter(names, ignore_case=True, sentence=True),
        complete_while_typing=False,
    )
    while True:
        try:
            pasted = session.prompt()
        except KeyboardInterrupt:
            continue
        except EOFError:
            pasted = "E"
        yield from (Line(0, text) for text in pasted.split("\n"))


def _confirm(question: str) -> bool:
    # The event loop's own handler would put Ctrl-C off until the question had been answered.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        return click.confirm(question, default=False)
    finally:
        signal.signal(signal.SIGINT, previous)
