"""platterfs mount: check what can be checked before any server starts, then mount."""

import errno
import os
import shutil
import stat

import click

from client.embedded.options import Server, server_options
from platterfs_shared import host
from platterfs_shared.process.heap import tune_heap
from platterfs_shared.process.program import SETTINGS, start_logging, version_option
from protocol import fs
from protocol.errors import printable


@click.command(context_settings=SETTINGS)
@click.argument("directory", metavar="DIR")
@click.option(
    "--user",
    type=click.IntRange(1, fs.MAX_UID),
    default=fs.SUPERUSER,
    metavar="UID",
    help="The account to log in to.  [default: 1, the superuser]",
)
@click.option("--allow-other", is_flag=True, help="Let other local users in. Superuser only.")
@click.option("--suid", is_flag=True, help="Honour setuid and setgid programs. Root only.")
@click.option("--dev", is_flag=True, help="Let device nodes be opened. Root only.")
@click.option("--read-only", is_flag=True, help="Refuse every change.")
@click.option(
    "--source",
    default="platterfs",
    show_default=True,
    metavar="NAME",
    help="What the mount table shows as its source.",
)
@server_options
@version_option
def mount(
    server: Server,
    directory: str,
    user: int,
    allow_other: bool,
    suid: bool,
    dev: bool,
    read_only: bool,
    source: str,
) -> int:
    """Mount the file system on DIR, until Ctrl-C, SIGTERM or `fusermount3 -u DIR`.

    Prints `ready DIR` once it is mounted, and exits once everything is on the disk. With no socket
    it joins the servers that are running on its image, or starts them.
    """
    if allow_other and user != fs.SUPERUSER:
        raise click.UsageError("only the superuser's mount (--user 1) may act for other users")
    if (suid or dev) and os.geteuid():
        raise click.UsageError("only root may mount with --suid or --dev")
    if not source:
        raise click.UsageError("--source needs a name")
    _check_fuse()
    _check_mount_point(directory)
    from client.mount.session import Settings, serve

    start_logging()
    settings = Settings(
        os.path.realpath(directory), user, allow_other, suid, dev, read_only, source
    )
    with server:
        tune_heap()
        return serve(server.reach, settings)


def _check_fuse() -> None:
    if not host.LINUX:
        advice = "the shell, the Python clients and fsspec work here"
        raise OSError(errno.ENOSYS, f"mounting needs Linux; {advice}")
    if not shutil.which("fusermount3"):
        raise OSError(errno.ENOSYS, "mounting needs fusermount3: on Debian, apt install fuse3")
    if not os.access("/dev/fuse", os.R_OK | os.W_OK):
        advice = "load the fuse module, or give a container --device /dev/fuse --cap-add SYS_ADMIN"
        raise OSError(errno.ENODEV, f"/dev/fuse is missing or closed to you: {advice}")


def _check_mount_point(directory: str) -> None:
    try:
        if not stat.S_ISDIR(os.stat(directory).st_mode):
            raise OSError(errno.ENOTDIR, "not a directory", directory)
        os.statvfs(directory)  # The kernel answers a stat from its cache, even for a dead mount.
    except OSError as error:
        if error.errno != errno.ENOTCONN:
            raise
        advice = f"a dead mount is in the way; remove it with fusermount3 -u {printable(directory)}"
        raise OSError(error.errno, advice) from None
