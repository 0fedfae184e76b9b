"""The image file: plain sectors, locked while open, with its geometry in a small file beside it.

An existing image is never shrunk or overwritten here. Every failure is an OSError that names it.
"""

import contextlib
import errno
import fcntl
import logging
import os
import stat
import struct
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from platterfs_shared import host
from protocol.units import MAX_DISK_BYTES, SECTOR_BYTES, Geometry, parse_geometry

LABEL = struct.Struct("<8sIII")
"""How sector 0 of a PlatterFS volume starts: magic, format version, cylinders, sectors."""
LABEL_MAGIC = b"PlatterF"
DEFAULT_GEOMETRY = Geometry(4096, 1024)

_ZEROS = bytes(256 << 10)
_log = logging.getLogger(__name__)


@dataclass
class Image:
    """An open image. Its lock lasts until `close`, or until the process ends."""

    path: Path
    fd: int
    geometry: Geometry
    created: bool = False

    def is_blank(self) -> bool:
        """Whether every byte is zero. Holes are not read, so a sparse image costs nothing."""
        return all(
            _ZEROS.startswith(os.pread(self.fd, min(len(_ZEROS), end - offset), offset))
            for start, end, hole in host.file_runs(self.fd, 0, self.geometry.size_bytes)
            if not hole
            for offset in range(start, end, len(_ZEROS))
        )

    def grow(self, cylinders: int) -> None:
        """Add cylinders of zeros. After a crash the image has the old geometry or the new.

        The file's size is what decides. Both geometries go into a list beside it first, so that
        the right one is known even if the note of its geometry has not caught up.
        """
        old, new = self.geometry, Geometry(cylinders, self.geometry.sectors)
        if cylinders < old.cylinders:
            cause = f"a disk cannot shrink: it has {old.cylinders} cylinders, and not {cylinders}"
            raise OSError(errno.EINVAL, cause)
        if new.size_bytes > MAX_DISK_BYTES:
            raise OSError(errno.EFBIG, f"a disk holds at most 16 TiB, and {new} is more")
        if new == old:
            return
        try:
            listed = sorted({*past_geometries(self.path), old, new})
            _replace_text(history_path(self.path), "".join(f"{one}\n" for one in listed))
            os.ftruncate(self.fd, new.size_bytes)
            try:
                host.sync_file(self.fd)
                _remember(self.path, new)
            except OSError:
                os.ftruncate(self.fd, old.size_bytes)
                raise
        except OSError as error:
            raise OSError(
                error.errno, f"cannot grow the image to {new}: {error.strerror}"
            ) from None
        self.geometry = new

    def close(self) -> None:
        fd, self.fd = self.fd, -1
        if fd >= 0:
            os.close(fd)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def open_image(
    path: str | Path,
    geometry: Geometry | None = None,
    *,
    create: bool = False,
    writable: bool = True,
) -> Image:
    """Open and lock an image. If `geometry` is given, it must have that or have grown from it.

    With `create`, a missing or empty file becomes a sparse image of `geometry`, or of
    DEFAULT_GEOMETRY. Readers share the lock; a writer holds it alone.
    """
    path = Path(path)
    if geometry and not 0 < geometry.size_bytes <= MAX_DISK_BYTES:
        raise OSError(errno.EINVAL, f"a disk holds one sector to 16 TiB, and {geometry} does not")
    flags = (os.O_RDWR if writable else os.O_RDONLY) | (os.O_CREAT if create else 0)
    existed = os.path.lexists(path)
    fd = os.open(path, flags | os.O_NONBLOCK, 0o600)  # O_NONBLOCK: a FIFO must not hang us.
    try:
        size_bytes = _lock(path, fd, writable)
        if create and not size_bytes:
            return _create(path, fd, geometry or DEFAULT_GEOMETRY, existed)
        return Image(path, fd, _settle_geometry(path, fd, size_bytes, geometry, writable))
    except BaseException:
        os.close(fd)
        raise


def geometry_path(image: str | Path) -> Path:
    return Path(f"{image}.geometry")


def history_path(image: str | Path) -> Path:
    return Path(f"{image}.grown")


def past_geometries(image: str | Path) -> list[Geometry]:
    """Each that the image has grown from or to, or was about to."""
    found = []
    with contextlib.suppress(FileNotFoundError), history_path(image).open(errors="replace") as file:
        for line in file:
            with contextlib.suppress(ValueError):
                found.append(parse_geometry(line))
    return found


def geometries_of(image: str | Path, noted: Geometry) -> list[Geometry]:
    """Those that an image has had, ending with its own. It had `noted` at some time."""
    size_bytes = os.path.getsize(image)
    return sorted(one for one in {noted, *past_geometries(image)} if one.size_bytes <= size_bytes)


def nominal_geometry(total_sectors: int) -> Geometry:
    """A geometry of exactly this size: up to 1024 sectors a cylinder, and no more than there are
    cylinders."""
    most = min(1024, int(total_sectors**0.5))
    sectors = max(count for count in range(1, most + 1) if total_sectors % count == 0)
    return Geometry(total_sectors // sectors, sectors)


def labelled_geometry(first_sector: bytes) -> Geometry | None:
    """The geometry that a PlatterFS volume has noted, if this is its sector 0."""
    magic, _, cylinders, sectors = LABEL.unpack_from(first_sector)
    return Geometry(cylinders, sectors) if magic == LABEL_MAGIC else None


def _lock(path: Path, fd: int, writable: bool) -> int:
    """Returns the size in bytes, as it is once nobody else can change it."""
    if not stat.S_ISREG(os.fstat(fd).st_mode):
        raise OSError(errno.EINVAL, "an image must be a regular file", str(path))
    try:
        fcntl.flock(fd, (fcntl.LOCK_EX if writable else fcntl.LOCK_SH) | fcntl.LOCK_NB)
    except BlockingIOError:
        cause = "the image is in use by another program, such as a disk server; stop that first"
        raise OSError(errno.EBUSY, cause, str(path)) from None
    return os.fstat(fd).st_size


def _create(path: Path, fd: int, geometry: Geometry, existed: bool) -> Image:
    # The size comes last: after a crash the image is still empty, or has its geometry.
    try:
        history_path(path).unlink(missing_ok=True)
        _remember(path, geometry)
        os.ftruncate(fd, geometry.size_bytes)
        host.sync_file(fd)
    except OSError as error:
        geometry_path(path).unlink(missing_ok=True)
        if not existed:
            path.unlink()
        cause = f"cannot make an image of {geometry} sectors: {error.strerror}"
        raise OSError(error.errno, cause, str(path)) from None
    return Image(path, fd, geometry, created=True)


def _settle_geometry(
    path: Path, fd: int, size_bytes: int, asked: Geometry | None, writable: bool
) -> Geometry:
    if not 0 < size_bytes <= MAX_DISK_BYTES or size_bytes % SECTOR_BYTES:
        cause = f"not a disk image: {size_bytes} bytes is not 1 to 2^35 whole sectors of 512"
        if os.pread(fd, SECTOR_BYTES, 0).startswith(LABEL_MAGIC):
            cause += ". It may be a copy that was cut short: truncate -s %512 IMAGE rounds it up"
        raise OSError(errno.EINVAL, cause, str(path))
    remembered = _recall(path, size_bytes)
    labelled = labelled_geometry(os.pread(fd, SECTOR_BYTES, 0))
    known = remembered or (labelled if labelled and labelled.size_bytes == size_bytes else None)
    if asked and known and asked in geometries_of(path, known):
        asked = known
    if asked and (asked != known if known else asked.size_bytes != size_bytes):
        has = f"the geometry {known}" if known else f"{size_bytes // SECTOR_BYTES} sectors"
        cause = f"the image has {has}, not {asked}; leave the geometry out, or use another image"
        raise OSError(errno.EINVAL, cause, str(path))
    if asked and not remembered and writable:
        try:
            _remember(path, asked)
        except OSError as error:
            _log.warning("cannot remember the geometry beside %s: %s", path, error.strerror)
    return known or asked or nominal_geometry(size_bytes // SECTOR_BYTES)


def _recall(path: Path, size_bytes: int) -> Geometry | None:
    note = geometry_path(path)
    with contextlib.suppress(FileNotFoundError), note.open(errors="replace") as file:
        try:
            geometry = parse_geometry(file.read(64))
        except ValueError:
            cause = "it does not hold CYLINDERSxSECTORS; correct or remove it"
            raise OSError(errno.EINVAL, cause, str(note)) from None
        if geometry in (past := past_geometries(path)):  # A growth may have been cut short.
            geometry = next((one for one in past if one.size_bytes == size_bytes), geometry)
        if geometry.size_bytes != size_bytes:
            cause = (
                f"it says {geometry}, which is {geometry.size_bytes} bytes,"
                f" but the image has {size_bytes}; correct or remove it"
            )
            raise OSError(errno.EINVAL, cause, str(note))
        return geometry
    return None


def _remember(path: Path, geometry: Geometry) -> None:
    _replace_text(geometry_path(path), f"{geometry}\n")


def _replace_text(path: Path, text: str) -> None:
    """Durably, and in one step."""
    draft = Path(f"{path}.new")
    try:
        with draft.open("w") as file:
            file.write(text)
            file.flush()
            host.sync_file(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    folder = os.open(path.parent, os.O_RDONLY)
    try:
        host.sync_file(folder)
    finally:
        os.close(folder)
