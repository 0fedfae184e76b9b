"""The image's bytes, mapped into memory. Trouble on the host is an OSError, never SIGBUS.

A transfer of less than a page goes through the map, once the kernel has agreed to fault it in.
A larger one uses pread or pwrite on the same page cache, which spares a fault for every page. So
does every transfer on a system whose kernel cannot be asked.
"""

import errno
import mmap
import os

from platterfs_shared import host
from platterfs_shared.image import Image

REGION_BYTES = 64 << 10
"""Host space is reserved in these units: small, so that scattered writes keep an image sparse."""

_PAGE_BYTES = mmap.PAGESIZE
_ZEROS = bytes(1 << 20)


class Platter:
    def __init__(self, image: Image) -> None:
        self.image = image
        self._fd = image.fd
        self._map_image()

    def _map_image(self) -> None:
        size_bytes = self.image.geometry.size_bytes
        self._map = mmap.mmap(self._fd, size_bytes)
        host.expect_random_access(self._map)
        # A byte for each region. Anonymous pages cost nothing until they are touched.
        self._reserved = mmap.mmap(-1, size_bytes // REGION_BYTES + 1, mmap.MAP_PRIVATE)

    def grow(self, cylinders: int) -> None:
        """The old map is not closed here: a flush may be using it. It goes with its last user."""
        self.image.grow(cylinders)
        self._map_image()

    def read(self, offset: int, length: int) -> bytes:
        if length < _PAGE_BYTES and host.fault_in(self._map, offset, length, writing=False):
            return self._map[offset : offset + length]
        data = os.pread(self._fd, length, offset)
        if len(data) < length:
            raise OSError(errno.EIO, "the image has been cut short by another program")
        return data

    def write(self, offset: int, data: bytes) -> None:
        """If the host has no room for all of it, nothing changes, provided that it can reserve."""
        length = len(data)
        if length < _PAGE_BYTES and host.fault_in(self._map, offset, length, writing=True):
            self._map[offset : offset + length] = data
            return
        self.reserve(offset, length)
        try:
            written = os.pwrite(self._fd, data, offset)
            while written < length:
                written += os.pwrite(self._fd, data[written:], offset + written)
        except OSError as error:
            raise _explained(error) from None

    def reserve(self, offset: int, length: int) -> None:
        """Claim the host's space for these bytes, or fail with ENOSPC."""
        end = (offset + length - 1) // REGION_BYTES + 1
        first = self._reserved.find(b"\0", offset // REGION_BYTES, end)
        if first < 0:
            return
        start = first * REGION_BYTES
        try:
            host.reserve_space(self._fd, start, min(end * REGION_BYTES, len(self._map)) - start)
        except OSError as error:
            raise _explained(error) from None
        self._reserved[first:end] = b"\1" * (end - first)

    def erase(self, offset: int, length: int) -> None:
        """Make a range read as zeros, and give its whole pages back to the host."""
        end = offset + length
        hole_start = min(offset + -offset % _PAGE_BYTES, end)
        hole_end = max(end - end % _PAGE_BYTES, hole_start)
        if hole_start < hole_end and self._punch(hole_start, hole_end):
            self._write_zeros(offset, hole_start)
            self._write_zeros(hole_end, end)
        else:
            self._write_zeros(offset, end)

    def sync(self) -> None:
        """Block until all is on the host's disk. The kernel visits only the dirty pages."""
        host.sync_mapped(self._map, self._fd)

    def close(self) -> None:
        self._map.close()
        self._reserved.close()

    def _punch(self, start: int, end: int) -> bool:
        if not host.punch_hole(self._map, start, end - start):
            return False
        first, last = start // REGION_BYTES, (end - 1) // REGION_BYTES + 1
        self._reserved[first:last] = bytes(last - first)
        return True

    def _write_zeros(self, start: int, end: int) -> None:
        """Holes are zeros already, and are left as they are."""
        for low, high, is_hole in host.file_runs(self._fd, start, end):
            if not is_hole:
                for offset in range(low, high, len(_ZEROS)):
                    self.write(offset, _ZEROS[: high - offset])


def _explained(error: OSError) -> OSError:
    if error.errno in (errno.ENOSPC, errno.EDQUOT):
        return OSError(errno.ENOSPC, "the host's disk is full")
    return error
