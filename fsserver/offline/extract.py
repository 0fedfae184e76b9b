"""Copies the tree that a repair would leave to a directory of the host. The image is only read.

Every name is made anew, relative to an open directory that this module has made. So nothing is
written through a symbolic link, or outside the destination, however deep the tree is.
"""

import errno
import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

from fsserver.format.directory import entry_inode
from fsserver.format.errors import Damaged
from fsserver.format.filemap import MapNode, Run
from fsserver.format.inode import Inode, InodeBlock
from fsserver.format.slices import SLICES_PER_BLOCK, SlicedBlock
from fsserver.format.xattrs import unpack_xattrs
from fsserver.offline.model import Progress
from fsserver.offline.reader import Reader, ReadSectors
from fsserver.offline.report import Plan
from fsserver.offline.trees import Entry, all_entries, read_tree
from protocol.errors import printable

_FOLDER = os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW
_REFUSALS_OF_ONE_FILE = (
    errno.EEXIST, errno.EFBIG, errno.EILSEQ, errno.EINVAL, errno.EMLINK, errno.ENAMETOOLONG,
    errno.ENOTSUP, errno.EPERM,
)  # fmt: skip


@dataclass
class Extracted:
    files: int = 0
    suspects: int = 0
    suspect_folder: str = ""
    left_out: list[str] = field(default_factory=list)


@contextmanager
def open_destination(path: Path) -> Iterator[int]:
    """A new or empty directory, closed to other users: the volume's owners mean nothing here."""
    with suppress(FileExistsError):
        path.mkdir(0o700)
    if path.is_symlink():
        raise OSError(errno.ELOOP, "it is a symbolic link; name a new directory", str(path))
    folder = os.open(path, _FOLDER)
    try:
        if os.listdir(folder):
            raise OSError(errno.ENOTEMPTY, "it is not empty; name a new directory", str(path))
        try:
            os.fchmod(folder, 0o700)
        except OSError as error:
            cause = f"it cannot be closed to other users ({error.strerror}); name a new directory"
            raise OSError(error.errno, cause, str(path)) from None
        yield folder
    finally:
        os.close(folder)


class Extraction:
    def __init__(self, plan: Plan, read_sectors: ReadSectors, top: int, progress: Progress) -> None:
        self._plan, self._top, self._progress = plan, top, progress
        self._reader = Reader(
            plan.superblock, read_sectors, {**plan.logs.blocks, **plan.put_back, **plan.blocks}
        )
        self._result = Extracted()
        self._linked: set[int] = set()
        """Files with several names. Until the end each has one more, in the folder of links."""
        self._trail: list[tuple[bytes, Inode, Iterator[Entry]]] = []
        """From the root to the directory being filled: each one's name, inode and entries to do."""

    def run(self) -> Extracted:
        root = self._inode(self._plan.superblock.root_inode)
        taken = {name for name, _ in self._entries(root)}
        with (
            self._own_folder(b"suspect", taken) as (name, self._suspects),
            self._own_folder(b".links", taken) as (_, self._links),
        ):
            self._result.suspect_folder = printable(name)
            try:
                self._copy_tree(root)
            finally:
                for number in self._linked:
                    os.unlink(b"%d" % number, dir_fd=self._links)
        return self._result

    @contextmanager
    def _own_folder(self, name: bytes, taken: set[bytes]) -> Iterator[tuple[bytes, int]]:
        """Under a name that the volume's root does not have. It goes again if it is left empty."""
        while name in taken:
            name += b"_"
        os.mkdir(name, 0o700, dir_fd=self._top)
        folder = os.open(name, _FOLDER, dir_fd=self._top)
        try:
            yield name, folder
        finally:
            if not os.listdir(folder):
                os.rmdir(name, dir_fd=self._top)
            os.close(folder)

    def _copy_tree(self, root: Inode) -> None:
        """Only the directory that is being filled is open, so depth costs no descriptors."""
        here = os.dup(self._top)
        trail = self._trail = [(b"", root, self._entries(root))]
        try:
            while trail:
                name, value = next(trail[-1][2], (b"", 0))
                if not name:
                    name, directory, _ = trail.pop()
                    if trail:
                        done, here = here, os.open(b"..", _FOLDER, dir_fd=here)
                        self._set_attributes(done, directory, name)
                        os.close(done)
                    continue
                inode = self._inode(entry_inode(value))
                try:
                    if inode.is_directory:
                        os.mkdir(name, 0o700, dir_fd=here)
                        above, here = here, os.open(name, _FOLDER, dir_fd=here)
                        os.close(above)
                        trail.append((name, inode, self._entries(inode)))
                    else:
                        self._copy(inode, name, here)
                except OSError as error:
                    what = f"{self._path(name)}: {error.strerror}"
                    if error.errno not in _REFUSALS_OF_ONE_FILE and not isinstance(error, Damaged):
                        advice = "The copy is incomplete: extract again, to a new directory"
                        raise OSError(error.errno, f"cannot copy {what}. {advice}") from None
                    self._result.left_out.append(what)
        finally:
            os.close(here)

    def _path(self, name: bytes) -> str:
        return printable(b"/".join([*(step[0] for step in self._trail), name]))

    def _copy(self, inode: Inode, name: bytes, folder: int) -> None:
        is_suspect, kept = inode.number in self._plan.suspects, b"%d" % inode.number
        folder = self._suspects if is_suspect else folder
        if inode.number in self._linked:
            _link(kept, self._links, name, folder)
            return
        if inode.type == stat.S_IFREG:
            self._copy_regular(inode, name, folder)
        else:
            if inode.type == stat.S_IFLNK and b"\0" not in (target := self._contents(inode)):
                os.symlink(target, name, dir_fd=folder)
            elif inode.type == stat.S_IFIFO:
                os.mkfifo(name, inode.mode & 0o777, dir_fd=folder)
            else:
                raise OSError(errno.ENOTSUP, "devices, sockets and garbled links are not copied")
            times = inode.atime_ns, inode.mtime_ns
            os.utime(name, ns=times, dir_fd=folder, follow_symlinks=False)
        if inode.links > 1:
            _link(name, folder, kept, self._links)
            self._linked.add(inode.number)
        self._result.files += 1
        self._result.suspects += is_suspect
        self._progress("copying files", self._result.files, 0)

    def _copy_regular(self, inode: Inode, name: bytes, folder: int) -> None:
        flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL | os.O_NOFOLLOW
        with open(os.open(name, flags, 0o600, dir_fd=folder), "wb") as file:
            try:
                file.truncate(inode.size)
                for offset, data in self._pieces(inode):
                    file.seek(offset)
                    file.write(data)
                file.flush()
            except OSError:
                os.unlink(name, dir_fd=folder)  # Part of a file must not pass for the whole.
                raise
            self._set_attributes(file.fileno(), inode, name)

    def _set_attributes(self, descriptor: int, inode: Inode, name: bytes) -> None:
        """The copy has another owner, whose rights a set-uid bit would hand out."""
        for what in self._copy_xattrs(descriptor, inode) if inode.xattrs else ():
            self._result.left_out.append(f"{self._path(name)}'s {what}")
        os.fchmod(descriptor, inode.mode & 0o1777)
        os.utime(descriptor, ns=(inode.atime_ns, inode.mtime_ns))

    def _copy_xattrs(self, descriptor: int, inode: Inode) -> list[str]:
        """Returns what it has left out. Many hosts allow less than a volume does, or none."""
        try:
            attributes = unpack_xattrs(self._contents(self._inode(inode.xattrs)))
        except (Damaged, ValueError):
            return ["attributes: they are damaged"]
        left_out = []
        for key, value in attributes.items():
            try:
                if key.startswith(b"user."):
                    _set_xattr(descriptor, key, value)
            except OSError as error:
                left_out.append(f"attribute {printable(key)}: {error.strerror}")
        return left_out

    def _inode(self, number: int) -> Inode:
        block, slot = divmod(number, SLICES_PER_BLOCK)
        inode = self._reader.decode(block, InodeBlock).slots[slot]
        assert inode
        return inode

    def _entries(self, directory: Inode) -> Iterator[Entry]:
        return all_entries(self._reader, read_tree(self._reader, directory.start, lambda _: None))

    def _contents(self, inode: Inode) -> bytes:
        return b"".join(data for _, data in self._pieces(inode))

    def _pieces(self, inode: Inode) -> Iterator[tuple[int, bytes]]:
        """The file's bytes, holes apart, each piece after its offset."""
        if inode.start:
            block, first = divmod(inode.start, SLICES_PER_BLOCK)
            yield 0, self._reader.decode(block, SlicedBlock).read(first, inode.size)
        offset = 0
        for run in self._runs(inode.map) if inode.map else ():
            if run.block:
                blocks = self._reader.read_many(run.block, run.data_blocks)
                yield offset, b"".join(blocks)[: run.length]
            offset += run.length

    def _runs(self, node: MapNode) -> Iterator[Run]:
        for entry in node.entries:
            if node.height:
                yield from self._runs(self._reader.decode(entry.block, MapNode))
            else:
                yield entry


def _set_xattr(descriptor: int, key: bytes, value: bytes) -> None:
    if not hasattr(os, "setxattr") or b"\0" in key:
        raise OSError(errno.ENOTSUP, os.strerror(errno.ENOTSUP))
    os.setxattr(descriptor, key, value)


def _link(old: bytes, old_folder: int, new: bytes, new_folder: int) -> None:
    os.link(old, new, src_dir_fd=old_folder, dst_dir_fd=new_folder, follow_symlinks=False)
