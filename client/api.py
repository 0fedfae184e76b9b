"""The public asyncio client: one method for each operation of the file-system server.

Calls on one client run in the order in which they are made, and many may be in flight at once.
A refusal is the standard OSError subclass; a lost server is a ConnectionError.

The methods await nothing but the link, so the blocking client runs these same ones on its own.
"""

import errno
import operator
import os
from collections.abc import AsyncGenerator
from contextlib import aclosing
from stat import S_IFDIR, S_IFLNK, S_IFMT, S_IFREG
from typing import Literal, NamedTuple

from client import holes, listing, locks, streams
from client.snapshots import compare, restore
from client.streams import Buffer, to_stat
from protocol import fs
from protocol.calls import Sender
from protocol.framing import MAX_DATA_BYTES
from protocol.fs import OpenFlag, Stat, Usage
from protocol.holes import Allocate, CopyRange, OpenUnnamed, Punch
from protocol.link import Link
from protocol.locks import EXCLUSIVE, LAST_BYTE, SHARED, UNLOCKED, FindLock
from protocol.quotas import GetQuota, ListQuotas, Quota, SetQuota
from protocol.snapshots import DeleteSnapshot, ListSnapshots, Rollback, TakeSnapshot

Path = str | bytes | os.PathLike[str] | os.PathLike[bytes]
Limit = int | Literal["default", "keep"] | None


class Entry(NamedTuple):
    """A name in a directory."""

    name: str
    inode: int
    kind: int
    """The type bits of the mode, for `stat.S_ISDIR` and the like."""
    stat: Stat | None
    """None unless it was asked for and may be read."""


class Snapshot(NamedTuple):
    """The whole volume as it once was. Its files are under /.snapshots/NAME."""

    name: str
    time_ns: int
    unique_bytes: int
    """The space that deleting this one alone would free."""
    automatic: bool
    damaged: bool


class Change(NamedTuple):
    """A difference between a snapshot and the live tree."""

    kind: str
    """`added`, `removed` or `changed`."""
    path: str


class HeldLock(NamedTuple):
    """A lock that somebody holds."""

    shared: bool
    offset: int
    size: int | None
    """None if it has no end."""


class OpenFile:
    """What the handles of both clients are: a number that holds on one link."""

    _number: int | None = None

    def __init__(self, link: Sender, number: int | None) -> None:
        self._link = link
        self._number = number


class Handle(OpenFile):
    """An open file, which stands in for a path. It outlives the file's last name."""

    async def close(self) -> None:
        """Give the handle back. Closing it twice does no harm."""
        number, self._number = self._number, None
        if number is not None:
            await self._link.send(fs.Close(number))

    async def __aenter__(self) -> "Handle":
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()


File = Path | OpenFile


class Client:
    """One connection, with its own login and working directory. `connect` makes it."""

    def __init__(self, link: Sender) -> None:
        self._link = link
        self._send = link.send

    async def close(self) -> None:
        """Hang up. Changes that were answered become durable within a second all the same."""
        assert isinstance(self._link, Link)
        self._link.close()
        await self._link.closed.wait()

    async def __aenter__(self) -> "Client":
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    # The session

    async def login(self, uid: int, password: str | bytes | None = None) -> None:
        """Log in, close all handles and go home. Fails with ENOKEY if it takes a password."""
        await self._send(fs.Login(uid, None if password is None else encode(password)))

    async def logout(self) -> None:
        """Log out and close all handles."""
        await self._send(fs.Logout())

    async def whoami(self) -> int | None:
        """The uid, or None when logged out."""
        uid: int | None = await self._send(fs.Whoami())
        return uid

    async def passwd(self, password: str | bytes, uid: int | None = None) -> None:
        """Set your password or, as the superuser, anyone's. An empty one removes it."""
        await self._send(fs.Passwd(encode(password), uid))

    async def chdir(self, path: Path) -> None:
        """Change the working directory."""
        await self._send(fs.Chdir(_named(path)))

    async def getcwd(self) -> str:
        """The working directory's absolute path."""
        return decode(await self._send(fs.Getcwd()))

    # Names

    async def stat(self, file: File, *, follow: bool = True) -> Stat:
        """What is known of a file. Without `follow`, of a symbolic link itself."""
        return to_stat(await self._send(fs.Lookup(*self._locate(file), follow)))

    async def scandir(self, path: Path = ".", *, stat: bool = False) -> AsyncGenerator[Entry, None]:
        """A directory's entries in name order, fetched a page at a time.

        As with `os.scandir`, a name that comes, goes or moves meanwhile may or may not be given.
        """
        pages = listing.list_pages(self._link, _named(path), stat=stat, strict=False)
        async with aclosing(pages):
            async for page in pages:
                for entry in page:
                    yield Entry(decode(entry.name), entry.inode, entry.kind, entry.stat)

    async def listdir(self, path: Path = ".") -> list[str]:
        """A directory's names, in order."""
        return [decode(entry.name) for entry in await listing.list_whole(self._link, _named(path))]

    async def create(self, path: Path, mode: int = 0o644, *, device: int = 0) -> Stat:
        """Make an empty file under a free name. Type bits in `mode` make a FIFO or device."""
        mode |= S_IFMT(mode) or S_IFREG
        return to_stat(await self._send(fs.Create(_named(path), mode=mode, device=device)))

    async def mkdir(self, path: Path, mode: int = 0o755) -> Stat:
        """Make a directory."""
        return to_stat(await self._send(fs.Create(_named(path), mode=S_IFDIR | mode)))

    async def symlink(self, target: Path, path: Path) -> Stat:
        """Make `path` a symbolic link to `target`."""
        request = fs.Create(_named(path), mode=S_IFLNK | 0o777, target=encode(target))
        return to_stat(await self._send(request))

    async def link(self, file: File, new_path: Path) -> Stat:
        """Give a file another name."""
        return to_stat(await self._send(fs.Link(*self._locate(file), _named(new_path))))

    async def readlink(self, path: Path) -> str:
        """A symbolic link's target."""
        return decode(await self._send(fs.Readlink(_named(path))))

    async def unlink(self, path: Path) -> None:
        """Remove a name of anything but a directory."""
        await self._send(fs.Unlink(_named(path)))

    async def rmdir(self, path: Path) -> None:
        """Remove an empty directory."""
        await self._send(fs.Rmdir(_named(path)))

    async def rename(
        self, path: Path, new_path: Path, *, replace: bool = True, exchange: bool = False
    ) -> None:
        """Move a name, over an existing one if `replace`. With `exchange`, swap the two."""
        await self._send(fs.Rename(_named(path), None, _named(new_path), None, replace, exchange))

    # Contents

    async def open(self, path: Path, flags: OpenFlag = OpenFlag.READ, mode: int = 0o644) -> Handle:
        """Open a file. `mode` applies if `OpenFlag.CREATE` makes it."""
        request = fs.Open(_named(path), None, int(flags), mode)
        return Handle(self._link, (await streams.acquire(self._link, request))[0])

    async def read(self, file: File, offset: int = 0, size: int | None = None) -> bytes:
        """`size` bytes from `offset`, or all up to the end, from one version of the file."""
        offset, size = operator.index(offset), _integer(size)
        return await streams.read(self._link, *self._locate(file), offset, size)

    async def write(self, file: File, offset: int, data: Buffer) -> int:
        """Overwrite at `offset`, and return the file's size.

        It is atomic up to 4 MiB. Beyond that a failure leaves a prefix, and says how long it is.
        """
        return await streams.write(self._link, *self._locate(file), _integer(offset), data)

    async def append(self, file: File, data: Buffer) -> int:
        """Add to the end, and return the file's size. It is as atomic as `write`."""
        return await streams.write(self._link, *self._locate(file), None, data)

    async def write_file(self, path: Path, data: Buffer | OpenFile, mode: int = 0o644) -> None:
        """Replace the whole contents, atomically at any size. `mode` applies to a new file.

        `data` may be a handle from `stage`, which this closes.
        """
        request = fs.Replace(_named(path), None, b"", mode)
        if isinstance(data, OpenFile):
            await self._send(request._replace(data=self._number_of(data)))
            data._number = None
        else:
            await streams.write_file(self._link, request, data)

    async def stage(self, path: Path) -> Handle:
        """An empty, unnamed file to fill and pass to `write_file`. Closing it discards it."""
        return Handle(self._link, await streams.acquire(self._link, fs.Stage(_named(path))))

    async def insert(self, file: File, offset: int, data: Buffer) -> None:
        """Insert up to 4 MiB before byte `offset`, in O(log n). Past the end it appends."""
        await self._send(insert_request(*self._locate(file), offset, bytes(memoryview(data))))

    async def delete_range(self, file: File, offset: int, size: int) -> None:
        """Delete `size` bytes from `offset`, in O(log n), stopping at the end of the file."""
        await self._send(fs.DeleteRange(*self._locate(file), offset, size))

    async def truncate(self, file: File, size: int) -> None:
        """Cut a file to `size` bytes, or extend it with a hole."""
        await self._send(fs.Setattr(*self._locate(file), size=size))

    async def open_unnamed(self, directory: Path = ".", mode: int = 0o600) -> Handle:
        """A new file with no name, to read and write. `link` gives it one; closing discards it."""
        request = OpenUnnamed(_named(directory), mode=mode)
        return Handle(self._link, (await streams.acquire(self._link, request))[0])

    async def extents(self, file: File) -> list[tuple[int, int]]:
        """Where each stretch of data starts and stops. All between them is a hole."""
        return await holes.extents(self._link, *self._locate(file))

    async def punch_hole(self, file: File, offset: int, size: int) -> None:
        """Turn `size` bytes from `offset` into zeros that take no space. The size stays."""
        await self._send(Punch(*self._locate(file), offset, size))

    async def allocate(
        self, file: File, offset: int, size: int, *, keep_size: bool = False
    ) -> None:
        """Fill a range's holes with blocks of zeros, and unless `keep_size` extend the file."""
        offset, size = operator.index(offset), operator.index(size)
        await holes.allocate(self._link, Allocate(*self._locate(file), offset, size, keep_size))

    async def copy_range(
        self,
        file: File,
        new_file: File,
        offset: int = 0,
        new_offset: int = 0,
        size: int | None = None,
    ) -> int:
        """Copy into a file that exists, inside the server, holes as holes. Returns the bytes.

        A failure leaves a prefix.
        """
        source = *self._locate(file), operator.index(offset)
        target = *self._locate(new_file), operator.index(new_offset)
        size = fs.MAX_FILE_BYTES if size is None else operator.index(size)
        return await holes.copy_range(self._link, CopyRange(*source, *target, size))

    # Locks

    async def lock(
        self,
        handle: OpenFile,
        offset: int = 0,
        size: int | None = None,
        *,
        shared: bool = False,
        wait: bool = True,
        flock: bool = False,
    ) -> None:
        """Lock `size` bytes from `offset`, as `fcntl` does, or with `flock` as that does.

        It lasts until `unlock`, or until the handle closes. Without `wait`, a lock in the way gives
        BlockingIOError.
        """
        kind = SHARED if shared else EXCLUSIVE
        request = locks.lock_request(self._number_of(handle), kind, offset, size, flock)
        await (locks.wait_for(self._link, request) if wait else self._send(request))

    async def unlock(
        self, handle: OpenFile, offset: int = 0, size: int | None = None, *, flock: bool = False
    ) -> None:
        """Give up what the handle has locked of these bytes."""
        await self._send(locks.lock_request(self._number_of(handle), UNLOCKED, offset, size, flock))

    async def find_lock(
        self,
        handle: OpenFile,
        offset: int = 0,
        size: int | None = None,
        *,
        shared: bool = False,
        flock: bool = False,
    ) -> HeldLock | None:
        """A lock that would be in the way of this one, or None."""
        kind = SHARED if shared else EXCLUSIVE
        request = locks.lock_request(self._number_of(handle), kind, offset, size, flock)
        if (found := await self._send(FindLock(*request[:6]))) is None:
            return None
        kind, first, last, *_ = found
        return HeldLock(kind == SHARED, first, None if last == LAST_BYTE else last - first + 1)

    # Attributes

    async def chmod(self, file: File, mode: int) -> None:
        """Set the permission bits."""
        await self._send(fs.Setattr(*self._locate(file), mode=mode))

    async def set_level(self, file: File, level: int) -> None:
        """Set what others may do: 0 nothing, 1 read, 2 read and write."""
        await self._send(fs.SetLevel(*self._locate(file), level))

    async def chown(
        self, file: File, uid: int | None = None, gid: int | None = None, *, follow: bool = True
    ) -> None:
        """Set the owner, the group or both."""
        await self._send(fs.Setattr(*self._locate(file), follow, uid=uid, gid=gid))

    async def utime(
        self, file: File, ns: tuple[int, int] | None = None, *, follow: bool = True
    ) -> None:
        """Set the access and modification times, in nanoseconds. None means now."""
        atime, mtime = ns or (True, True)
        await self._send(fs.Setattr(*self._locate(file), follow, atime_ns=atime, mtime_ns=mtime))

    async def getxattr(self, file: File, name: str | bytes) -> bytes:
        """An extended attribute's value. Fails with ENODATA if there is none."""
        value: bytes = await self._send(fs.Getxattr(*self._locate(file), encode(name)))
        return value

    async def listxattr(self, file: File) -> list[str]:
        """The names of the extended attributes."""
        return [decode(name) for name in await self._send(fs.Listxattr(*self._locate(file)))]

    async def setxattr(self, file: File, name: str | bytes, value: bytes) -> None:
        """Set an extended attribute."""
        await self._send(fs.Setxattr(*self._locate(file), encode(name), value))

    async def removexattr(self, file: File, name: str | bytes) -> None:
        """Remove an extended attribute. Fails with ENODATA if there is none."""
        await self._send(fs.Setxattr(*self._locate(file), encode(name), None, exists=True))

    # Snapshots

    async def snapshot(self, name: str | bytes) -> None:
        """Freeze the whole volume as it is now, durably. Superuser only."""
        await self._send(TakeSnapshot(encode(name)))

    async def delete_snapshot(self, name: str | bytes) -> None:
        """Delete a snapshot. Its space comes back in the background. Superuser only."""
        await self._send(DeleteSnapshot(encode(name)))

    async def snapshots(self) -> list[Snapshot]:
        """The snapshots, oldest first."""
        listed = await self._send(ListSnapshots())
        return [
            Snapshot(decode(name), *rest[: len(Snapshot._fields) - 1]) for name, *rest in listed
        ]

    async def changes(self, name: str | bytes, path: Path = "/") -> list[Change]:
        """What was added, removed or changed at or below `path` since a snapshot."""
        found = compare.changes(self._link, encode(name), _named(path))
        return [Change(kind, decode(its_path)) async for kind, its_path in found]

    async def restore(self, name: str | bytes, path: Path) -> None:
        """Put a file or a tree back as a snapshot has it. What was added to the tree is removed."""
        await restore.restore(self._link, encode(name), _named(path))

    async def rollback(self, name: str | bytes, *, force: bool = False) -> None:
        """Return the whole volume to a snapshot, durably. Superuser only.

        Newer snapshots are deleted with `force`, and are otherwise a refusal. Handles go stale.
        """
        await self._send(Rollback(encode(name), force))

    # Quotas

    async def quota(self, uid: int | str | None = None) -> Quota:
        """Your own use and limits, those of "default" or, for the superuser, any user's."""
        return Quota._make((await self._send(GetQuota(uid)))[: len(Quota._fields)])

    async def quotas(self) -> list[Quota]:
        """Those of every user who owns a file or has a limit, in order. Superuser only."""
        found: list[Quota] = []
        first = 0
        while True:
            page = await self._send(ListQuotas(first))
            found += [Quota._make(row[: len(Quota._fields)]) for row in page]
            if len(page) < fs.MAX_PAGE_ENTRIES:
                return found
            first = page[-1][0] + 1

    async def set_quota(
        self, uid: int | str, max_bytes: Limit = "keep", max_files: Limit = "keep"
    ) -> None:
        """Set the limits of a user, or of "default". Superuser only.

        None lifts a limit, and "default" makes it follow the default again.
        """
        await self._send(SetQuota(uid, max_bytes, max_files))

    # The volume

    async def sync(self) -> None:
        """Return once every earlier change is durable."""
        await self._send(fs.Sync())

    async def drop_caches(self) -> None:
        """Write everything home, empty the server's caches and park the head."""
        await self._send(fs.DropCaches())

    async def grow(self, size: int | None = None) -> int:
        """Enlarge the disk to at least `size` bytes, and the volume with it. Superuser only.

        With no size, take up what the disk has gained. Returns the disk's size in bytes.
        """
        return int(await self._send(fs.Grow(size)))

    async def statfs(self) -> Usage:
        """The volume's total and free space."""
        return Usage._make((await self._send(fs.Statfs()))[: len(Usage._fields)])

    async def stats(self, *, reset: bool = False) -> dict[str, int | float]:
        """The figures of the shell's `stats`. With `reset`, the counters are zeroed first."""
        return dict(await self._send(fs.Stats(reset)))

    async def format(self) -> None:
        """Erase the volume and make an empty file system, durably. Superuser only."""
        await self._send(fs.Format(force=True))

    def _locate(self, file: File) -> tuple[bytes, int | None]:
        return (b"", self._number_of(file)) if isinstance(file, OpenFile) else (_named(file), None)

    def _number_of(self, handle: OpenFile) -> int:
        if not isinstance(handle, OpenFile):
            raise TypeError(f"this needs a handle from open(), not {type(handle).__name__}")
        if handle._number is None or handle._link is not self._link:
            raise OSError(errno.EBADF, "the handle is closed, or belongs to another connection")
        return handle._number


def insert_request(path: bytes, at: fs.At, offset: int, data: bytes) -> fs.Insert:
    if len(data) > MAX_DATA_BYTES:
        limit = f"one insert takes at most {MAX_DATA_BYTES} bytes, not {len(data)}"
        raise OSError(errno.E2BIG, f"{limit}: insert it in parts")
    return fs.Insert(path, at, offset, data)


def encode(text: Path) -> bytes:
    """Names are UTF-8 whatever the locale. Other bytes pass as they do in `os.fsencode`."""
    name = os.fspath(text)
    return name if isinstance(name, bytes) else name.encode(errors="surrogateescape")


def decode(name: bytes) -> str:
    return name.decode(errors="surrogateescape")


def _integer(number: int | None) -> int | None:
    """One of numpy's would wrap around when offsets are added up."""
    return None if number is None else operator.index(number)


def _named(path: Path) -> bytes:
    """To the server an empty path is the working directory; to a caller it is a mistake."""
    if name := encode(path):
        return name
    raise OSError(errno.ENOENT, "a name cannot be empty")
