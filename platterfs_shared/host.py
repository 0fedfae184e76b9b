"""What differs between operating systems. No other module, except the mount, may assume Linux.

Each function uses Linux's own call where there is one, and otherwise does the same job more slowly,
or says what it leaves undone. Every client imports this, so slow imports wait until they are used.
"""

import errno
import fcntl
import functools
import mmap
import os
import select
import signal
import socket
import struct
import sys
import time
from collections.abc import Callable, Iterator, Sequence

LINUX = sys.platform == "linux"

# Error numbers

ENOKEY: int = getattr(errno, "ENOKEY", 126)
"""A password is needed. macOS has no such error, and leaves Linux's number unused."""

_LINUX_NAMES = {"ENOATTR": "ENODATA", "EOPNOTSUPP": "ENOTSUP"}


def errno_name(number: int) -> str | None:
    """What Linux calls this system's error number."""
    name = "ENOKEY" if number == ENOKEY else errno.errorcode.get(number)
    return name and _LINUX_NAMES.get(name, name)


def errno_number(name: str) -> int | None:
    """This system's number for one of Linux's error names."""
    number = ENOKEY if name == "ENOKEY" else getattr(errno, name, None)
    return number if isinstance(number, int) else None


# Waiting
#
# select() cannot watch a descriptor above 1,023, and macOS's poll() cannot watch a terminal.
# So select() is tried first, and poll() takes what it refuses.


def wait_readable(descriptors: Sequence[int], timeout_s: float | None = None) -> list[int]:
    """Wait until a read would not block, and return the descriptors for which that is so."""
    try:
        return select.select(descriptors, [], [], timeout_s)[0]
    except ValueError:
        return _poll(descriptors, select.POLLIN, timeout_s)


def wait_writable(descriptor: int) -> None:
    try:
        select.select([], [descriptor], [])
    except ValueError:
        _poll([descriptor], select.POLLOUT, None)


def _poll(descriptors: Sequence[int], event: int, timeout_s: float | None) -> list[int]:
    watched = select.poll()
    for descriptor in descriptors:
        watched.register(descriptor, event)
    ready = dict(watched.poll(None if timeout_s is None else 1000 * timeout_s))
    return [descriptor for descriptor in descriptors if descriptor in ready]


# Files

_NOT_OFFERED = (errno.EINVAL, errno.ENOTSUP, errno.EOPNOTSUPP, errno.ENOSYS, errno.ENOTTY)
"""The ways in which a file system says that it does not have a call."""


def file_runs(descriptor: int, start: int, end: int) -> Iterator[tuple[int, int, bool]]:
    """Cut these bytes into runs: a start, an end, and whether the host has a hole there.

    Where the host cannot tell, all is data. This moves the descriptor's offset.
    """
    while start < end:
        data = _seek(descriptor, start, "SEEK_DATA", end)
        is_hole = data is not None and data > start
        stop = data if is_hole else _seek(descriptor, start, "SEEK_HOLE", end)
        if stop is None or stop <= start:
            stop = end
        yield start, min(stop, end), is_hole
        start = stop


def _seek(descriptor: int, offset: int, whence: str, end: int) -> int | None:
    """The next data or hole: `end` if there is none, and None if the host cannot tell."""
    if not hasattr(os, whence):
        return None
    try:
        return os.lseek(descriptor, offset, getattr(os, whence))
    except OSError as error:
        if error.errno == errno.ENXIO:
            return end
        if error.errno in (*_NOT_OFFERED, errno.ESPIPE):
            return None
        raise


def sync_file(descriptor: int) -> None:
    """Make a file or a directory durable. On macOS, fsync() stops at the drive's own cache."""
    if (full_sync := getattr(fcntl, "F_FULLFSYNC", None)) is not None:
        try:
            fcntl.fcntl(descriptor, full_sync)
            return
        except OSError as error:
            if error.errno not in _NOT_OFFERED:
                raise
    os.fsync(descriptor)


def reserve_space(descriptor: int, offset: int, length: int) -> None:
    """Claim the host's space for these bytes. Where that cannot be done, a write may lack it."""
    if allocate := getattr(os, "posix_fallocate", None):
        try:
            allocate(descriptor, offset, length)
        except OSError as error:
            if error.errno not in _NOT_OFFERED:
                raise


# Mapped files

_POPULATE_READ, _POPULATE_WRITE = 22, 23  # Linux's madvise; the mmap module lacks the names.
_MS_SYNC = 4


def expect_random_access(mapped: mmap.mmap) -> None:
    _advise(mapped, getattr(mmap, "MADV_RANDOM", None), 0, len(mapped))


def fault_in(mapped: mmap.mmap, offset: int, length: int, *, writing: bool) -> bool:
    """Whether these bytes can be touched with no risk of SIGBUS. Only Linux can promise that."""
    within = offset % mmap.PAGESIZE
    advice = _POPULATE_WRITE if writing else _POPULATE_READ
    return LINUX and _advise(mapped, advice, offset - within, within + length)


def punch_hole(mapped: mmap.mmap, offset: int, length: int) -> bool:
    """Give whole pages back to the host, so that they read as zeros. Returns whether it did."""
    return _advise(mapped, getattr(mmap, "MADV_REMOVE", None), offset, length)


def _advise(mapped: mmap.mmap, advice: int | None, offset: int, length: int) -> bool:
    if advice is None:
        return False
    try:
        mapped.madvise(advice, offset, length)
    except OSError:
        return False
    return True


def sync_mapped(mapped: mmap.mmap, descriptor: int) -> None:
    """Make a mapped file durable. Its map has been written only where `fault_in` allowed it."""
    if not LINUX or hasattr(fcntl, "F_FULLFSYNC"):
        sync_file(descriptor)
        return
    import ctypes

    # mmap.flush() holds the interpreter's lock, which would stall every other thread.
    address = ctypes.addressof(ctypes.c_char.from_buffer(mapped))
    if _from_libc("msync")(ctypes.c_void_p(address), ctypes.c_size_t(len(mapped)), _MS_SYNC):
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


@functools.cache
def _from_libc(name: str) -> Callable[..., int]:
    import ctypes

    return ctypes.CDLL(None, use_errno=True)[name]


# Sockets

MAX_SOCKET_PATH_BYTES = 103
"""macOS's limit. Linux allows four more, but a path that works here should work everywhere."""

_SOL_LOCAL, _LOCAL_PEERCRED = 0, 1


def peer_uid(connected: socket.socket) -> int:
    """The operating-system user at the other end of a Unix socket."""
    if (option := getattr(socket, "SO_PEERCRED", None)) is not None:
        credentials = connected.getsockopt(socket.SOL_SOCKET, option, 12)  # A pid, then the uid.
    else:
        credentials = connected.getsockopt(_SOL_LOCAL, _LOCAL_PEERCRED, 128)  # A version, the uid.
    uid: int = struct.unpack_from("II", credentials)[1]
    return uid


def keep_tcp_alive(
    connected: socket.socket, idle_s: int, interval_s: int, probes: int, unacknowledged_s: int
) -> None:
    """Have the kernel probe an idle peer. A limit that this system lacks keeps its default."""
    connected.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    _set_tcp_option(connected, "TCP_KEEPIDLE", idle_s)
    _set_tcp_option(connected, "TCP_KEEPALIVE", idle_s)  # macOS's name for the same.
    _set_tcp_option(connected, "TCP_KEEPINTVL", interval_s)
    _set_tcp_option(connected, "TCP_KEEPCNT", probes)
    _set_tcp_option(connected, "TCP_USER_TIMEOUT", 1000 * unacknowledged_s)


def acknowledge_now(connected: socket.socket) -> None:
    """Acknowledge what has arrived without TCP's usual delay. Only Linux can."""
    _set_tcp_option(connected, "TCP_QUICKACK", 1)


def _set_tcp_option(connected: socket.socket, name: str, value: int) -> None:
    if hasattr(socket, name):
        connected.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)


# Processes

_PR_SET_PDEATHSIG = 1
_PARENT_CHECK_S = 0.1

yield_processor: Callable[[], None] = getattr(os, "sched_yield", lambda: time.sleep(0))


def die_with_parent(parent_pid: int) -> None:
    """Have this process killed when its parent ends, or at once if that has happened."""

    def die_if_orphaned() -> None:
        if os.getppid() != parent_pid:
            os.kill(os.getpid(), signal.SIGKILL)

    def watch() -> None:
        while True:
            time.sleep(_PARENT_CHECK_S)
            die_if_orphaned()

    if LINUX:
        _from_libc("prctl")(_PR_SET_PDEATHSIG, signal.SIGKILL)
    else:
        import threading

        threading.Thread(target=watch, daemon=True).start()
    die_if_orphaned()
