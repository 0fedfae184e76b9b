"""platterfs-disk: the command line of the disk server."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn, TypeVar

import click
import uvloop

from diskserver.drive.head import Timing
from diskserver.service.server import Settings, serve
from platterfs_shared import experiments
from platterfs_shared.drives import load_drive
from platterfs_shared.process.heap import tune_heap
from platterfs_shared.process.program import SETTINGS, Parsed, run, start_logging, version_option
from protocol.disk import DEFAULT_PORT
from protocol.units import Geometry, parse_delay_us, parse_geometry, parse_number

_T = TypeVar("_T")


def _parse_port(text: str) -> int:
    if (port := parse_number(text)) > 65535:
        raise ValueError(f"a port is 0 to 65535, and not {port}")
    return port


_NUMBER = Parsed("number", parse_number)
_PORT = Parsed("port", _parse_port)
_DELAY = Parsed("delay", parse_delay_us)
_FILE = click.Path(dir_okay=False, path_type=Path)


@click.command(context_settings=SETTINGS)
@click.argument("image", type=_FILE)
@click.argument("cylinders", type=_NUMBER, required=False, metavar="[CYLINDERS")
@click.argument("sectors", type=_NUMBER, required=False, metavar="SECTORS")
@click.argument("delay_word", type=_DELAY, required=False, metavar="[DELAY")
@click.argument("port_word", type=_PORT, required=False, metavar="[PORT]]]")
@click.option("--host", default="127.0.0.1", show_default=True, help="The address to listen on.")
@click.option("--port", type=_PORT, help=f"0 picks a free one.  [default: {DEFAULT_PORT}]")
@click.option("--delay", type=_DELAY, help="The time to cross a cylinder: 20 (us), 1ms.")
@click.option(
    "--secret-file", type=_FILE, help="Admit only clients that know it. Made if it is missing."
)
@click.option("--insecure", is_flag=True, help="Listen beyond loopback with no login.")
@click.option("--tls-cert", type=_FILE, help="Speak only TLS, with this PEM certificate.")
@click.option("--tls-key", type=_FILE, help="Its key, unless that is in the same file.")
@click.option("--nbd-port", type=_PORT, help="Also export the disk over NBD.")
@experiments.with_options(experiments.DISK_OPTIONS)
@click.option(
    "--info-reply",
    type=click.Choice(["plain", "yes"]),
    default="plain",
    show_default=True,
    help="Whether the answer to I starts with `Yes `.",
)
@version_option
def command(
    cylinders: int | None,
    sectors: int | None,
    delay_word: float | None,
    port_word: int | None,
    delay: float | None,
    port: int | None,
    **options: Any,
) -> int:
    """Serve IMAGE as a disk of 512-byte sectors, with one head that takes time to move.

    A missing image is made, sparse, by default of 4096 x 1024 sectors (2 GiB) or of the size of
    its --drive. An existing one remembers its geometry. $PLATTERFS_GEOMETRY (as CxS) and
    $PLATTERFS_DELAY stand in for arguments that are left out.
    """
    if options["tls_key"] and not options["tls_cert"]:
        raise click.UsageError("--tls-key needs --tls-cert")
    if cylinders is None:
        geometry = _from_environment("PLATTERFS_GEOMETRY", parse_geometry)
    elif sectors is None:
        raise click.UsageError("CYLINDERS needs SECTORS after it")
    else:
        geometry = Geometry(cylinders, sectors)
    delay = _once("delay", delay_word, delay)
    experiments.check_together(options, delay)
    drive, trace = options.pop("drive"), options.pop("trace")
    if delay is None and not drive:
        delay = _from_environment("PLATTERFS_DELAY", parse_delay_us)
    port = _once("port", port_word, port)
    rotation = {name: options.pop(name) for name in ("rpm", "track_sectors", "skew")}
    settings = Settings(
        geometry=experiments.geometry_to_open(options["image"], geometry, drive),
        timing=Timing(delay or 0, load_drive(drive) if drive else None, **rotation),
        virtual_clock=options.pop("clock") == "virtual",
        scheduler=options.pop("scheduler") or "fcfs",
        trace=None if trace is None else Path(trace),
        port=DEFAULT_PORT if port is None else port,
        **options,
    )
    start_logging()
    tune_heap()
    return uvloop.run(serve(settings))


def _once(name: str, word: _T | None, option: _T | None) -> _T | None:
    if word is not None and option is not None and word != option:
        raise click.UsageError(f"{name.upper()} and --{name} disagree: give only one of them")
    return option if word is None else word


def _from_environment(name: str, parse: Callable[[str], _T]) -> _T | None:
    text = os.environ.get(name, "").strip()
    try:
        return parse(text) if text else None
    except ValueError as error:
        raise click.UsageError(f"${name}: {error}") from None


def main() -> NoReturn:
    run(command, "platterfs-disk")
