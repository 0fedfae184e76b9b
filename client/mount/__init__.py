"""The FUSE mount: one more client of the file-system server, which speaks to the kernel itself.

A system call arrives on /dev/fuse (`kernel`, `device`), and `dispatch` runs its handler: one of
`names`, `listing`, `attributes`, `files`, `holes` and `locks`. A handler asks the server through
`remote`, or, while the mount holds the `delegation`, answers from what `inodes` knows.
"""
