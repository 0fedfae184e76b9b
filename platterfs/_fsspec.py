"""What fsspec imports for platterfs://. Coming this way, a clash of names gets a clear error."""

from client.fsspec import PlatterFileSystem

__all__ = ["PlatterFileSystem"]
