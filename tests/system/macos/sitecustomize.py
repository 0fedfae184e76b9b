"""With this folder on $PYTHONPATH, Python starts up with macOS's names in place of Linux's.

The kernel is still Linux, so the two calls that only macOS has are played by their Linux twins.
Each flush is noted in the file $FLUSH_LOG, as the way it was made and the file that it was for.
"""

import errno
import fcntl
import importlib
import mmap
import os
import select
import socket
import struct
import sys

_SO_PEERCRED, _fsync, _fcntl = socket.SO_PEERCRED, os.fsync, fcntl.fcntl

for module, names in {
    errno: "ENOKEY EKEYEXPIRED EKEYREJECTED EKEYREVOKED EUCLEAN EREMOTEIO EBADFD ENOMEDIUM",
    fcntl: "F_OFD_SETLK F_GETPIPE_SZ F_SETPIPE_SZ",
    mmap: "MADV_REMOVE MADV_RANDOM MADV_DONTFORK MADV_HUGEPAGE MAP_POPULATE",
    os: "posix_fallocate posix_fadvise fdatasync sched_yield sched_getaffinity pipe2 splice eventfd"
    " pidfd_open memfd_create copy_file_range getxattr setxattr listxattr removexattr"
    " SEEK_DATA SEEK_HOLE O_TMPFILE O_PATH O_DIRECT O_NOATIME",
    select: "epoll POLLRDHUP",
    socket: "SO_PEERCRED TCP_KEEPIDLE TCP_USER_TIMEOUT TCP_QUICKACK TCP_CORK MSG_MORE",
}.items():
    for name in names.split():
        value = vars(module).pop(name, None)
        if name in getattr(module, "__all__", ()):
            module.__all__.remove(name)
        if module is errno:
            errno.errorcode.pop(value, None)
sys.modules.pop("selectors", None)  # It has chosen epoll already.
os.process_cpu_count = os.cpu_count  # From Python 3.13, Linux's calls sched_getaffinity.


def _flush(way, descriptor):
    with open(os.environ["FLUSH_LOG"], "a") as log:
        print(way, os.readlink(f"/proc/self/fd/{descriptor}"), file=log)
    _fsync(descriptor)


def _macos_fcntl(descriptor, command, *rest):
    if command == fcntl.F_FULLFSYNC:
        return _flush("F_FULLFSYNC", descriptor)
    return _fcntl(descriptor, command, *rest)


def _macos_getsockopt(self, level, option, *rest):
    ask = super(socket.socket, self).getsockopt
    if (self.family, level, option) != (socket.AF_UNIX, 0, 1):  # SOL_LOCAL, LOCAL_PEERCRED
        return ask(level, option, *rest)
    _, uid, gid = struct.unpack("III", ask(socket.SOL_SOCKET, _SO_PEERCRED, 12))
    return struct.pack("IIh16I", 0, uid, 1, gid, *[0] * 15)  # struct xucred


fcntl.F_FULLFSYNC, fcntl.fcntl = 51, _macos_fcntl
os.fsync = lambda descriptor: _flush("fsync", descriptor)
socket.socket.getsockopt = _macos_getsockopt

# Only our own module is told so. Libraries would look for macOS's frameworks.
sys.platform = "darwin"
importlib.import_module("platterfs_shared.host")
sys.platform = "linux"
