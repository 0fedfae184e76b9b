"""platterfs:// for fsspec: the blocking face of the asyncio client."""

from client.fsspec.filesystem import PlatterFileSystem

__all__ = ["PlatterFileSystem"]
