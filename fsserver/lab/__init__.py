"""The crash lab: runs a command on a scratch copy of a volume, and cuts the power at each write.

The server starts this package as a process of its own. `trial` runs the command, `writes` records
what it sends to the disk, and `outcomes` gives each disk that a cut leaves to recovery and to fsck.
"""
