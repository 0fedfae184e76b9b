"""Structures: allocators, inodes, file maps and directories, as functions of a transaction."""
