"""What every program does alike: --version, typed options, logging, exit status, no traceback."""

import logging
import os
import signal
import sys
from collections.abc import Callable
from typing import NoReturn

import click

from platterfs_shared import host
from protocol import VERSION
from protocol.errors import error_message

EXIT_FAILED = 1
EXIT_CANNOT_START = 2
PARENT_VARIABLE = "PLATTERFS_PARENT_PID"
"""The embedded stack sets this for its servers, which must not outlive it."""

SETTINGS = {"help_option_names": ["-h", "--help"], "max_content_width": 100}
version_option = click.version_option(VERSION, message="%(prog)s %(version)s")


class Parsed(click.ParamType):  # type: ignore[type-arg]
    """An option read by one of the parsers in protocol.units."""

    def __init__(self, name: str, parse: Callable[[str], object]) -> None:
        self.name = name
        self._parse = parse

    def convert(
        self, value: object, param: click.Parameter | None, ctx: click.Context | None
    ) -> object:
        try:
            return self._parse(value) if isinstance(value, str) else value
        except ValueError as error:
            self.fail(str(error), param, ctx)


def start_logging() -> None:
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s")


def run(
    command: click.Command,
    name: str,
    *,
    usage_status: int = EXIT_CANNOT_START,
    error_status: int = EXIT_CANNOT_START,
) -> NoReturn:
    """Run a command and exit with the status that it returns.

    An OSError that escapes is reported in one line. So is a bug, unless $PLATTERFS_DEBUG is set.
    """
    # A socket that took the number of a closed standard stream would make libuv abort.
    while (descriptor := os.open(os.devnull, os.O_RDWR)) <= 2:
        pass
    os.close(descriptor)
    try:
        if parent_pid := os.environ.get(PARENT_VARIABLE):
            host.die_with_parent(int(parent_pid))
        status = command.main(prog_name=name, standalone_mode=False) or 0
        sys.stdout.flush()
    except click.ClickException as error:
        error.show()
        status = usage_status
    except (click.Abort, KeyboardInterrupt):
        status = 128 + signal.SIGINT
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        status = EXIT_FAILED
    except OSError as error:
        print(f"{name}: {error_message(error)}", file=sys.stderr)
        status = error_status
    except Exception as error:
        if os.environ.get("PLATTERFS_DEBUG"):
            raise
        print(f"{name}: internal error: {error!r} (PLATTERFS_DEBUG=1 shows where)", file=sys.stderr)
        status = error_status
    sys.exit(status)
