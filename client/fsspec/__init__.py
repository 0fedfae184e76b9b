"""platterfs:// for fsspec, on the blocking client.

filesystem    the class that fsspec knows
searching     walks and patterns: which files a call means
pairs         where each of them goes, in a copy or a move
copying       cp, get and put
removing      rm and mv, which must never take away a file that they were not asked to
reader        a file that is open for reading
writer        a file that is open for writing
wrappers      text and compression around a writer, and closing them in the right order
transactions  writers that are committed together
"""

from client.fsspec.filesystem import PlatterFileSystem

__all__ = ["PlatterFileSystem"]
