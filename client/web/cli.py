"""platterfs web: reach the file-system server, then serve the page until a signal."""

import asyncio
import errno
import importlib
import os
import signal
import socket
import threading
import webbrowser

import click
import uvloop

from client.embedded.options import Server, server_options
from client.web.upstream import Upstream
from platterfs_shared.process.program import SETTINGS, version_option
from protocol import fs

LOOPBACK = "127.0.0.1"


@click.command(context_settings=SETTINGS)
@click.option(
    "--port",
    type=click.IntRange(0, 65535),
    default=0,
    metavar="N",
    help="The port to listen on, at 127.0.0.1.  [default: any that is free]",
)
@click.option("--no-browser", is_flag=True, help="Only print the page's address.")
@click.option(
    "--user",
    type=click.IntRange(1, fs.MAX_UID),
    default=fs.SUPERUSER,
    metavar="UID",
    help="The account to look through.  [default: 1, the superuser]",
)
@server_options
@version_option
def web(server: Server, port: int, no_browser: bool, user: int) -> int:
    """Show the platter, the blocks, the files, the cache and the log, live in a browser.

    Prints `ready` and the page's address, and runs until Ctrl-C or SIGTERM. It changes nothing on
    the volume. With no socket it joins the servers that are running on its image, or starts them.
    """
    try:
        importlib.import_module("aiohttp")
    except ImportError as error:
        advice = "in PlatterFS's source, run pip install '.[web]'"
        raise OSError(errno.ENOSYS, f"the page needs aiohttp ({error}): {advice}") from None
    with _listen(port) as listener, server:
        uvloop.run(_serve(Upstream(server, user), listener, open_browser=not no_browser))
    return 0


def _listen(port: int) -> socket.socket:
    try:
        return socket.create_server((LOOPBACK, port))
    except OSError as error:
        cause = os.strerror(error.errno or errno.EIO).lower()
        raise OSError(error.errno, f"cannot listen on port {port}: {cause}") from None


async def _serve(upstream: Upstream, listener: socket.socket, *, open_browser: bool) -> None:
    from aiohttp.web import SockSite

    from client.web.guard import Guard
    from client.web.routes import make_runner

    await upstream.log_in()
    guard = Guard(listener.getsockname()[1])
    runner = make_runner(guard, upstream)
    stop = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(number) != signal.SIG_IGN:
            asyncio.get_running_loop().add_signal_handler(number, stop.set)
    try:
        await runner.setup()
        await SockSite(runner, listener).start()
        print(f"ready {guard.address}", flush=True)
        if open_browser:  # Some browsers keep their caller waiting until they close.
            threading.Thread(target=webbrowser.open, args=[guard.invite()], daemon=True).start()
        await stop.wait()
    finally:
        upstream.close()
        await runner.cleanup()
