"""The PlatterFS clients: the Python API, the shells and the mount.

Programs should `import platterfs`. The names in `__all__` here are public and stable too.
Everything else in this package is private.
"""

import platterfs_shared.shadowing  # noqa: F401

# isort: split
from client.api import Change, Client, Entry, Handle, HeldLock, Snapshot
from client.connection import connect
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
    "connect",
]
