"""The PlatterFS clients: the Python API, the shells and the mount.

The names in `__all__` are public and stable. Everything else in this package is private.
"""

from client.api import Client, Entry, Handle
from client.connection import connect
from protocol.fs import OpenFlag, Stat, Usage

__all__ = ["Client", "Entry", "Handle", "OpenFlag", "Stat", "Usage", "connect"]
