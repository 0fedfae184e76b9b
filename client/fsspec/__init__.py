"""platterfs:// for fsspec, on the blocking client.

filesystem  the class that fsspec knows, with each method that we do not inherit
searching   walks and patterns: which files a call means
pairs       where each of them goes, in a copy or a move
copying     one file within the volume, out of it or into it
removing    rm and mv, which must never take away a file that they were not asked to
reader      a file that is open for reading
writer      a file that is open for writing, and transactions
wrappers    text and compression around a writer, and closing them in the right order
"""

from client.fsspec.filesystem import PlatterFileSystem

__all__ = ["PlatterFileSystem"]
