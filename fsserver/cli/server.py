"""platterfs-server: the file-system server."""

import asyncio
import logging
import signal
from contextlib import nullcontext
from functools import partial
from pathlib import Path

import click
import uvloop
from click.core import ParameterSource

from fsserver.devices.nbd import NbdDisk
from fsserver.devices.reconnecting import OUTAGE_S, Connect, Reconnecting
from fsserver.devices.remote import RemoteDisk
from fsserver.service.listener import claim_socket, serving
from fsserver.service.schedule import DEFAULT_KEEP, Schedule
from fsserver.service.state import Service
from fsserver.storage.store import DEFAULT_CACHE_BYTES, Settings
from platterfs_shared import experiments
from platterfs_shared.process import compilation, program
from platterfs_shared.process.heap import tune_heap
from protocol import VERSION
from protocol.disk import DEFAULT_PORT
from protocol.errors import error_message
from protocol.security import client_tls, read_secret
from protocol.snapshots import MAX_SNAPSHOTS
from protocol.units import parse_address, parse_interval_s, parse_nbd_url

_HOW_IT_RUNS = "compiled" if compilation.is_compiled() else "interpreted"

log = logging.getLogger(__name__)


def _parse_mode(text: str) -> int:
    if not 3 <= len(text) <= 4 or text.strip("01234567") or int(text, 8) > 0o777:
        raise ValueError(f"{text!r} is not a mode: write three octal digits, as in 660")
    return int(text, 8)


@click.command(context_settings=program.SETTINGS)
@click.option(
    "--disk",
    default=f"127.0.0.1:{DEFAULT_PORT}",
    show_default=True,
    metavar="ADDRESS",
    help="HOST:PORT of a disk server, or nbd://HOST:PORT[/EXPORT].",
)
@click.option(
    "--socket",
    "socket_path",
    required=True,
    envvar="PLATTERFS_SOCKET",
    type=click.Path(path_type=Path),
    help="The Unix socket to serve on (or $PLATTERFS_SOCKET).",
)
@click.option(
    "--socket-mode",
    default="600",
    show_default=True,
    type=program.Parsed("mode", _parse_mode),
    help="Who may connect.",
)
@click.option("--secret-file", type=click.Path(path_type=Path), help="The disk server's secret.")
@click.option(
    "--tls-ca", type=click.Path(path_type=Path), help="Use TLS, and trust this certificate."
)
@experiments.with_options(experiments.FILE_SYSTEM_OPTIONS)
@click.option(
    "--disk-timeout",
    type=click.FloatRange(0),
    default=OUTAGE_S,
    show_default=True,
    metavar="SECONDS",
    help="How long to wait for a lost disk to return.",
)
@click.option(
    "--snapshot-every",
    envvar="PLATTERFS_SNAPSHOT_EVERY",
    type=program.Parsed("time", parse_interval_s),
    help="Take a snapshot this often if anything has changed: 15m, 1h, 1d"
    " (or $PLATTERFS_SNAPSHOT_EVERY).",
)
@click.option(
    "--snapshot-keep",
    envvar="PLATTERFS_SNAPSHOT_KEEP",
    type=click.IntRange(1, MAX_SNAPSHOTS - 1),
    metavar="N",
    help=f"Keep the newest N of those (or $PLATTERFS_SNAPSHOT_KEEP).  [default: {DEFAULT_KEEP}]",
)
@click.version_option(VERSION, message=f"%(prog)s %(version)s ({_HOW_IT_RUNS})")
def command(
    disk: str,
    socket_path: Path,
    socket_mode: int,
    secret_file: Path | None,
    tls_ca: Path | None,
    cache_size: int | None,
    cache_blocks: int | None,
    write_through: bool,
    allocator: str | None,
    disk_timeout: float,
    snapshot_every: float | None,
    snapshot_keep: int | None,
) -> int:
    """Serve the file system on a disk to clients on a Unix socket. A blank disk is formatted."""
    experiments.check_together({"cache_size": cache_size, "cache_blocks": cache_blocks})
    keep_source = click.get_current_context().get_parameter_source("snapshot_keep")
    if keep_source is ParameterSource.COMMANDLINE and not snapshot_every:
        raise click.UsageError("--snapshot-keep needs --snapshot-every")
    try:
        connect = _connector(disk, secret_file, tls_ca)
    except ValueError as error:
        raise click.BadParameter(str(error), param_hint="--disk") from None
    settings = Settings(
        cache_size or DEFAULT_CACHE_BYTES, cache_blocks, write_through, allocator == "first-fit"
    )
    program.start_logging()
    if cause := compilation.failure():
        log.warning(
            "running interpreted, and so more slowly: the install's compile failed: %s", cause
        )
    tune_heap()
    timing = (snapshot_every, snapshot_keep or DEFAULT_KEEP) if snapshot_every else None
    return uvloop.run(_serve(connect, disk_timeout, settings, socket_path, socket_mode, timing))


def _connector(disk: str, secret_file: Path | None, tls_ca: Path | None) -> Connect:
    if "://" not in disk:
        secret = read_secret(secret_file) if secret_file else None
        tls = client_tls(tls_ca) if tls_ca else None
        return partial(RemoteDisk.connect, *parse_address(disk), secret=secret, tls=tls)
    host, port, export = parse_nbd_url(disk)
    if secret_file or tls_ca:
        raise ValueError("--secret-file and --tls-ca do not apply to an NBD export")
    return partial(NbdDisk.connect, host, port, export)


async def _serve(
    connect: Connect,
    outage_s: float,
    settings: Settings,
    socket_path: Path,
    socket_mode: int,
    snapshot_timing: tuple[float, int] | None,
) -> int:
    stop = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    with claim_socket(socket_path, socket_mode) as bound:
        service = await Service.attach(await Reconnecting.open(connect, outage_s), settings)
        try:
            async with serving(service, bound):
                print(f"ready {socket_path}", flush=True)
                with Schedule(service, *snapshot_timing) if snapshot_timing else nullcontext():
                    await stop.wait()
        except OSError as error:
            log.error("stopped without closing the volume: %s", error_message(error))
            return program.EXIT_FAILED
    log.info("stopped, with everything on the disk")
    return 0


def main() -> None:
    program.run(command, "platterfs-server")
