"""A file system that keeps nothing: the least that a call can cost on FUSE with Python behind it.

It polls, as the mount does, and has no permissions or locks for the kernel to ask about.
A name that starts with d is a directory. Any other is a file with `--has-files`, or else free.
"""

import errno
import itertools
import os
import select
import stat
import sys

from client.mount import device, kernel


def attributes(node_id):
    mode = stat.S_IFDIR | 0o755 if node_id % 2 else stat.S_IFREG | 0o644
    return kernel.ATTR.pack(node_id, 1000, 2, 0, 0, 0, 0, 0, 0, mode, 1, 0, 0, 0, 4096)


def entry(node_id):
    return kernel.ENTRY_HEAD.pack(node_id, 0, 1, 1, 0, 0) + attributes(node_id)


def serve(directory, has_files):
    fuse = device.mount(directory, ["noatime"]).descriptor
    buffer, poller = bytearray(kernel.TRANSFER_BYTES + 4096), select.poll()
    poller.register(fuse, select.POLLIN)
    file_ids, directory_ids = itertools.count(2, 2), {}
    while True:
        while not poller.poll(0):
            os.sched_yield()
        try:
            os.readv(fuse, [buffer])
        except BlockingIOError:
            continue
        except OSError:
            return
        length, opcode, unique, node_id, *_ = kernel.IN_HEADER.unpack_from(buffer)
        result, error = b"", 0
        if opcode == kernel.WRITE:
            result = kernel.SIZE_OUT.pack(length - 80)
        elif opcode == kernel.LOOKUP and buffer[40] == ord("d"):
            name = bytes(buffer[40:length])
            result = entry(directory_ids.setdefault(name, 2 * len(directory_ids) + 3))
        elif opcode == kernel.LOOKUP:
            result = entry(next(file_ids)) if has_files else kernel.NO_ENTRY
        elif opcode == kernel.CREATE:
            result = entry(next(file_ids)) + kernel.OPEN_OUT.pack(0, 0)
        elif opcode == kernel.GETATTR:
            result = kernel.ATTR_HEAD.pack(1, 0) + attributes(node_id)
        elif opcode == kernel.STATFS:
            result = bytes(kernel.STATFS_OUT.size)
        elif opcode == kernel.INIT:
            fields = kernel.MAJOR, kernel.MINOR, 0, kernel.BIG_WRITES, 0, 0, 128 << 10, 1, 0, 0, 0
            result = kernel.INIT_OUT.pack(*fields)
        elif opcode in (kernel.FORGET, kernel.BATCH_FORGET):
            continue
        elif opcode not in (kernel.UNLINK, kernel.RELEASE):
            error = errno.ENOSYS
        os.write(fuse, kernel.OUT_HEADER.pack(16 + len(result), -error, unique) + result)


if __name__ == "__main__":
    serve(sys.argv[1], "--has-files" in sys.argv[2:])
