"""The asyncio client: `async with platterfs.aio.connect() as fs`."""

from client.api import Client, Handle
from client.leased import connect

__all__ = ["Client", "Handle", "connect"]
