"""platterfs: the shell, or one of the subcommands. Only the one that is asked for is imported."""

import importlib
import sys
from typing import NoReturn

from platterfs_shared.process.program import run

SUBCOMMANDS = {
    "up": "client.embedded.cli",
    "disk": "client.diskshell.cli",
    "mount": "client.mount.cli",
    "plot": "client.plot.cli",
    "web": "client.web.cli",
}
"""Each of these modules holds a click command of the same name."""


def main() -> NoReturn:
    if len(sys.argv) > 1 and sys.argv[1] in SUBCOMMANDS:
        name = sys.argv.pop(1)
        run(getattr(importlib.import_module(SUBCOMMANDS[name]), name), f"platterfs {name}")
    from client.shell.cli import shell

    run(shell, "platterfs")
