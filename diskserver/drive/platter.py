"""The image's bytes, mapped into memory. Trouble on the host is an OSError, never SIGBUS.

A transfer of less than a page goes through the map, once the kernel has agreed to fault it in.
A larger one uses pread or pwrite on the same page cache, which spares a fault for every page.
"""

import ctypes
import errno
import mmap
import os
import sys

from protocol.image import Image

REGION_BYTES = 64 << 10
"""Host space is reserved in these units: small, so that scattered writes keep an image sparse."""

_PAGE_BYTES = mmap.PAGESIZE
_POPULATE_READ, _POPULATE_WRITE = 22, 23  # Linux's madvise; the mmap module lacks the names.
_MS_SYNC = 4 if sys.platform == "linux" else 16
_ZEROS = bytes(1 << 20)

# mmap.flush() holds the interpreter's lock, which would stall every client for the whole flush.
_msync = ctypes.CDLL(None, use_errno=True).msync
_msync.argtypes = [ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int]


class Platter:
    def __init__(self, image: Image) -> None:
        self.image = image
        self._fd = image.fd
        size_bytes = image.geometry.size_bytes
        self._map = mmap.mmap(image.fd, size_bytes)
        self._map.madvise(mmap.MADV_RANDOM)
        self._address = ctypes.addressof(ctypes.c_char.from_buffer(self._map))
        # A byte for each region. Anonymous pages cost nothing until they are touched.
        self._reserved = mmap.mmap(-1, size_bytes // REGION_BYTES + 1, mmap.MAP_PRIVATE)

    def read(self, offset: int, length: int) -> bytes:
        if length < _PAGE_BYTES and self._fault_in(offset, length, _POPULATE_READ):
            return self._map[offset : offset + length]
        data = os.pread(self._fd, length, offset)
        if len(data) < length:
            raise OSError(errno.EIO, "the image has been cut short by another program")
        return data

    def write(self, offset: int, data: bytes) -> None:
        """If the host has no room for all of it, nothing changes."""
        length = len(data)
        if length < _PAGE_BYTES and self._fault_in(offset, length, _POPULATE_WRITE):
            self._map[offset : offset + length] = data
            return
        self.reserve(offset, length)
        written = os.pwrite(self._fd, data, offset)
        while written < length:
            written += os.pwrite(self._fd, data[written:], offset + written)

    def reserve(self, offset: int, length: int) -> None:
        """Claim the host's space for these bytes, or fail with ENOSPC."""
        end = (offset + length - 1) // REGION_BYTES + 1
        first = self._reserved.find(b"\0", offset // REGION_BYTES, end)
        if first < 0:
            return
        start = first * REGION_BYTES
        try:
            os.posix_fallocate(self._fd, start, min(end * REGION_BYTES, len(self._map)) - start)
        except OSError as error:
            if error.errno in (errno.ENOSPC, errno.EDQUOT):
                raise OSError(errno.ENOSPC, "the host's disk is full") from None
            if error.errno not in (errno.EOPNOTSUPP, errno.EINVAL):
                raise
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
        if _msync(self._address, len(self._map), _MS_SYNC):
            raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))

    def close(self) -> None:
        self._map.close()
        self._reserved.close()

    def _fault_in(self, offset: int, length: int, advice: int) -> bool:
        """Whether to use the map. The advice fails where a touch would raise SIGBUS."""
        within = offset % _PAGE_BYTES
        try:
            self._map.madvise(advice, offset - within, within + length)
        except OSError:
            return False
        return True

    def _punch(self, start: int, end: int) -> bool:
        try:
            self._map.madvise(mmap.MADV_REMOVE, start, end - start)
        except OSError:
            return False
        first, last = start // REGION_BYTES, (end - 1) // REGION_BYTES + 1
        self._reserved[first:last] = bytes(last - first)
        return True

    def _write_zeros(self, start: int, end: int) -> None:
        for offset in range(start, end, len(_ZEROS)):
            self.write(offset, _ZEROS[: end - offset])
