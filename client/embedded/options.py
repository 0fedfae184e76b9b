"""The command-line options that say which server a client uses, and the way to that server."""

import functools
import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Self

import click

from client.connection import SOCKET_VARIABLE
from client.embedded.experiment import OPTIONS, experiment_from, take_options
from client.embedded.settings import StackSettings
from platterfs_shared.experiments import check_together, with_options
from platterfs_shared.process.program import Parsed
from protocol.units import Geometry, parse_delay_us, parse_geometry

if TYPE_CHECKING:
    from client.embedded.lease import Lease

MIN_VOLUME_BYTES = 256 << 10

_Function = Callable[..., Any]


class Server:
    """The server at a named socket, or else the embedded stack. Leave it with `with`."""

    def __init__(self, where: str | StackSettings) -> None:
        self._where = where
        self._lease: Lease | None = None

    def reach(self) -> str:
        """The socket's path. Joins or starts the embedded stack, again if that has died.

        If one of its servers is being restarted, this waits for it.
        """
        if isinstance(self._where, str):
            return self._where
        from client.embedded.lease import take_lease

        if self._lease is not None and not self._lease.wait_for_servers(self._where):
            self._lease.close()
            self._lease = None
        if self._lease is None:
            self._lease = take_lease(self._where)
        return self._lease.socket

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        """For the stack's last client, this returns only once the image is closed."""
        if self._lease is not None:
            self._lease.give_up()


def _parse_volume_geometry(text: str) -> Geometry:
    geometry = parse_geometry(text)
    if geometry.size_bytes < MIN_VOLUME_BYTES:
        raise ValueError(f"{geometry} is too small: a file system needs 256 KiB, as in 64x8")
    return geometry


def stack_options(function: _Function) -> _Function:
    """Add the embedded stack's options, which `stack_settings` reads."""
    options = (
        click.option(
            "--image",
            type=click.Path(dir_okay=False),
            help="The disk image, made if it is missing.  [default: disk.img in your data folder]",
        ),
        click.option("--temp", is_flag=True, help="Use a throwaway image."),
        click.option(
            "--geometry",
            type=Parsed("CxS", _parse_volume_geometry),
            metavar="CxS",
            help="Cylinders and sectors of a new image.  [default: 4096x1024, 2 GiB]",
        ),
        click.option(
            "--delay",
            type=Parsed("delay", parse_delay_us),
            help="The time to cross a cylinder: 20 (us), 1ms.  [default: 0]",
        ),
    )
    function = with_options(OPTIONS)(function)
    for option in reversed(options):
        function = option(function)
    return function


def stack_settings(
    image: str | None, temp: bool, geometry: Geometry | None, delay: float | None, **options: Any
) -> StackSettings:
    check_together(options, delay)
    if temp and image is not None:
        raise click.UsageError("--temp and --image each name the image: give only one")
    if image == "":
        raise click.UsageError("--image needs a path")
    if not temp and image is None:
        import platformdirs

        folder = platformdirs.user_data_dir("platterfs")
        os.makedirs(folder, mode=0o700, exist_ok=True)
        image = os.path.join(folder, "disk.img")
    return StackSettings(
        image and os.path.realpath(image), geometry, delay, experiment_from(options)
    )


def server_options(function: _Function) -> _Function:
    """Add --socket and the embedded stack's options. The function gets one `server: Server`."""

    @click.option(
        "--socket",
        type=click.Path(readable=False),
        help=f"A running file-system server.  [default: ${SOCKET_VARIABLE}, or the embedded stack]",
    )
    @stack_options
    @functools.wraps(function)
    def with_server(
        socket: str | None,
        image: str | None,
        temp: bool,
        geometry: Geometry | None,
        delay: float | None,
        **others: Any,
    ) -> Any:
        options = take_options(others)
        names_image = temp or image is not None
        if socket == "":
            raise click.UsageError("--socket needs a path")
        if socket is None and not names_image:
            socket = os.environ.get(SOCKET_VARIABLE)
        if socket and (names_image or geometry or delay is not None):
            raise click.UsageError(
                "--image, --temp, --geometry and --delay are for the embedded stack,"
                f" and do not go with --socket or ${SOCKET_VARIABLE}"
            )
        if socket and (experiment := experiment_from(options)):
            raise click.UsageError(
                f"{experiment[0][0]} is for the embedded stack, and does not go with --socket or"
                f" ${SOCKET_VARIABLE}: give it to the server when you start that"
            )
        server = Server(socket or stack_settings(image, temp, geometry, delay, **options))
        return function(server=server, **others)

    return with_server
