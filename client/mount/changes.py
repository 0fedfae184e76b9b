"""From the kernel's setattr to the server's.

Two changes need only write permission, and arrive looking like ones that only an owner may make:
setting the times to now, and dropping setuid before a write. Both are retried in the weaker form.
"""

import errno
import stat
import time

from pyfuse3 import EntryAttributes, SetattrFields

from client.mount.inodes import Inodes
from client.mount.prefetch import Prefetcher
from client.streams import to_stat
from protocol import fs

_NOW_NS = 1_000_000_000
"""pyfuse3 hides the flag that means "now". A time this recent is taken for it."""
_MAX_TIME_NS = (1 << 63) - 1


async def apply_change(
    prefetcher: Prefetcher,
    inodes: Inodes,
    at: fs.At,
    wanted: EntryAttributes,
    fields: SetattrFields,
    local_uid: int,
) -> fs.Stat:
    timed = not fields.update_size  # The server stamps a truncation by its own clock.
    request = fs.Setattr(
        b"",
        at,
        mode=stat.S_IMODE(wanted.st_mode) if fields.update_mode else None,
        uid=inodes.swap_uid(wanted.st_uid) if fields.update_uid else None,
        gid=inodes.swap_gid(wanted.st_gid) if fields.update_gid else None,
        size=wanted.st_size if fields.update_size else None,
        atime_ns=_clamp(wanted.st_atime_ns) if fields.update_atime and timed else None,
        mtime_ns=_clamp(wanted.st_mtime_ns) if fields.update_mtime and timed else None,
    )
    weaker = _as_writer(request, local_uid)
    try:
        return to_stat(await prefetcher.change(request))
    except OSError as error:
        if error.errno != errno.EPERM or weaker is None:
            raise
    return to_stat(await prefetcher.change(weaker))


def _as_writer(request: fs.Setattr, local_uid: int) -> fs.Setattr | None:
    if request.uid is not None or request.gid is not None:
        return None
    if request.mode is not None:
        # The kernel lets no chmod by a stranger through but root's, so this one is its own.
        # The server drops the bits itself, with the write.
        return request._replace(mode=None) if local_uid else None
    when = request.mtime_ns
    if when is not None and when == request.atime_ns and 0 <= time.time_ns() - when < _NOW_NS:
        return request._replace(atime_ns=True, mtime_ns=True)
    return None


def _clamp(time_ns: int) -> int:
    return max(-_MAX_TIME_NS, min(time_ns, _MAX_TIME_NS))
