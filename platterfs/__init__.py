"""PlatterFS from Python.

    with platterfs.connect(temp=True) as fs:
        fs.write_file("note", b"hello")
        print(fs.read("note"))

`platterfs.aio` has the same client for asyncio.
"""

import platterfs_shared.shadowing  # noqa: F401

# isort: split
from client.api import Change, Entry, HeldLock, Snapshot
from client.blocking.client import Client, Handle, connect
from platterfs import aio
from protocol.fs import OpenFlag, Stat, Usage
from protocol.quotas import Quota

__all__ = [
    "Change",
    "Client",
    "Entry",
    "Handle",
    "HeldLock",
    "OpenFlag",
    "Quota",
    "Snapshot",
    "Stat",
    "Usage",
    "aio",
    "connect",
]
