"""platterfs up: the embedded stack, in the foreground."""

import errno
import os
from typing import Any

import click

from client.embedded.claim import try_claim
from client.embedded.options import stack_options, stack_settings
from client.embedded.supervisor import Supervisor
from platterfs_shared.process.program import SETTINGS, version_option


@click.command(context_settings=SETTINGS)
@stack_options
@click.option(
    "--socket",
    type=click.Path(readable=False),
    help="Where the file-system server listens.  [default: in a private folder]",
)
@version_option
def up(socket: str | None, **options: Any) -> int:
    """Run both servers on an image, until Ctrl-C or SIGTERM.

    Prints `ready SOCKET` once clients can connect. Shells and mounts on the same image join it.
    """
    settings = stack_settings(**options)
    claim = try_claim(settings.image)
    if claim is None:
        cause = "a stack is already running on this image; a shell joins it by itself"
        raise OSError(errno.EBUSY, cause, settings.image)
    supervisor = Supervisor(claim, settings, socket and os.path.abspath(socket))
    supervisor.run(None, on_ready=lambda path: print("ready", path, flush=True))
    return 0
