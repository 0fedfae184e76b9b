"""The FUSE mount: one more client of the file-system server.

Nothing is written behind: a system call returns after the server has answered it. What the kernel
caches expires in under a second, and every open asks the server again.
"""
