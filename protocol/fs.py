"""The file-system server's requests and results.

A connection starts with Hello. Its requests run in order, each atomically. Only Sync may be
answered out of turn: the requests behind it run while it waits for the disk.

Most requests name their file as the *at system calls do, with `path` and `at`. A relative path
starts from `at`, which is nil for the working directory, a node from a Stat, or a handle from
Open. An empty path means that node or handle itself. With a handle and an empty path, the access
granted by Open counts, whatever the file's mode is now.

A request may carry a fourth element, `halt_on`: true, or an array of errno names. If it then fails
(with one of those), every later request is answered ECANCELED without running, until Resume. So a
client can send far ahead and still stop at a failure. Sync works while halted.
"""

from enum import IntFlag
from typing import Annotated, Any, Final, NamedTuple

from protocol.schema import I64, U32, U63, Catalog

VERSION: Final = 1
SUPERUSER: Final = 1

MAX_UID: Final = (1 << 31) - 1
MAX_NAME_BYTES: Final = 255
MAX_PATH_BYTES: Final = 4096
MAX_SYMLINK_HOPS: Final = 40
MAX_FILE_BYTES: Final = 1 << 62
MAX_LINKS: Final = (1 << 32) - 1
MAX_PAGE_ENTRIES: Final = 1024
MAX_XATTR_BYTES: Final = 128 << 10
"""All the extended attributes of one file together."""
MAX_PASSWORD_BYTES: Final = 1024

At = bytes | U63 | None
Mode = Annotated[int, range(1 << 16)]
Permissions = Annotated[int, range(1 << 12)]
Owner = tuple[U32, U32] | None
"""The uid and gid to create as. Only the superuser may name them."""

CATALOG = Catalog()


def home_of(uid: int) -> bytes:
    return b"/" if uid == SUPERUSER else b"/%d" % uid


class Stat(NamedTuple):
    """What is known of a file."""

    inode: int
    generation: int
    """Tells this file from an earlier one that had the same inode number."""
    mode: int
    """Type and permissions, as the standard `stat` module reads them."""
    links: int
    uid: int
    gid: int
    size: int
    """Bytes of content. For a directory, its number of entries."""
    used_bytes: int
    """Space that the content takes on the disk."""
    device: int
    atime_ns: int
    mtime_ns: int
    ctime_ns: int
    birthtime_ns: int
    node: bytes
    """Names this file as `at`, until it is removed or the login ends. It cannot be forged."""


class Usage(NamedTuple):
    """The volume's space, as statvfs reports it."""

    block_bytes: int
    total_blocks: int
    free_blocks: int
    available_blocks: int
    """Free blocks, less the few that are kept so that deleting works on a full disk."""
    inodes: int


class OpenFlag(IntFlag):
    """How to open a file. Combine them with `|`."""

    READ = 1
    WRITE = 2
    CREATE = 4
    EXCLUSIVE = 8
    TRUNCATE = 16


# The session


@CATALOG.request("hello", open_ended=True)
class Hello(NamedTuple):
    """Returns a map: `version`, `server` (the release) and `uid` (nil when logged out).

    `knows` names what the client understands beyond release 1.0.0, with commas between. Without
    `kinds` there, a view gives each newer kind of block as the nearest of that release.
    """

    version: U32 = VERSION
    knows: Any = b""
    """Release 1.0.0 took anything here, so whatever is not binary names nothing."""


HELLO = Hello(knows=b"kinds")
"""What the clients of this release say."""


@CATALOG.request("resume")
class Resume(NamedTuple):
    """End a halt."""


@CATALOG.request("login")
class Login(NamedTuple):
    """Log in, close all handles and go home. ENOKEY asks for a password; EACCES refuses."""

    uid: U63
    password: bytes | None = None


@CATALOG.request("logout")
class Logout(NamedTuple):
    """Log out and close all handles."""


@CATALOG.request("whoami")
class Whoami(NamedTuple):
    """Returns the uid, or nil when logged out."""


@CATALOG.request("passwd")
class Passwd(NamedTuple):
    """Set your password or, as the superuser, anyone's. An empty one removes it."""

    password: bytes
    uid: U63 | None = None


@CATALOG.request("chdir")
class Chdir(NamedTuple):
    """Change the working directory."""

    path: bytes


@CATALOG.request("getcwd")
class Getcwd(NamedTuple):
    """Returns the working directory's absolute path."""


# Names


@CATALOG.request("stat")
class Lookup(NamedTuple):
    """Returns a Stat. `follow` applies to a symbolic link at the end of the path."""

    path: bytes
    at: At = None
    follow: bool = True


@CATALOG.request("list")
class List(NamedTuple):
    """Returns [entries, more]: one page in name order, starting after the name `after`.

    An entry is [name, inode, type bits of the mode, Stat]. The Stat is nil unless `stat` is set,
    the directory may be entered and the inode is readable.
    """

    path: bytes
    at: At = None
    after: bytes = b""
    limit: Annotated[int, range(1, MAX_PAGE_ENTRIES + 1)] = MAX_PAGE_ENTRIES
    stat: bool = False


@CATALOG.request("create")
class Create(NamedTuple):
    """Make a file of the type in `mode` under a free name. Returns its Stat.

    A symbolic link takes `target`, and a device node `device`. No umask applies.
    """

    path: bytes
    at: At = None
    mode: Mode = 0o100644
    owner: Owner = None
    target: bytes = b""
    device: U63 = 0


@CATALOG.request("link")
class Link(NamedTuple):
    """Give a file another name. Returns its Stat.

    It must be the caller's own, or a regular file that the caller may read and write (EPERM).
    """

    path: bytes
    at: At
    new_path: bytes
    new_at: At = None


@CATALOG.request("readlink")
class Readlink(NamedTuple):
    """Returns a symbolic link's target."""

    path: bytes
    at: At = None


@CATALOG.request("unlink")
class Unlink(NamedTuple):
    """Remove a name of anything but a directory (EISDIR)."""

    path: bytes
    at: At = None


@CATALOG.request("rmdir")
class Rmdir(NamedTuple):
    """Remove an empty directory. Removing your working directory moves you to its parent."""

    path: bytes
    at: At = None


@CATALOG.request("rename")
class Rename(NamedTuple):
    """Move a name, as renameat2 does."""

    path: bytes
    at: At
    new_path: bytes
    new_at: At = None
    replace: bool = True
    exchange: bool = False


# Contents. One request carries at most framing.MAX_DATA_BYTES.


@CATALOG.request("open")
class Open(NamedTuple):
    """Returns [handle, Stat]. A file outlives its last name while a handle is open."""

    path: bytes
    at: At = None
    flags: Annotated[int, range(32)] = OpenFlag.READ.value
    mode: Permissions = 0o644
    owner: Owner = None


@CATALOG.request("pin")
class Pin(NamedTuple):
    """Returns [handle, Stat], for work that takes several requests and must meet one version.

    The handle is for reading (`flags` 1), writing (2) or both. It covers `size` bytes from
    `offset`; a nil `offset` is the end of the file, and a nil `size` has no limit. Once anything
    else changes or moves those bytes, the handle's reads and writes fail with EBUSY. A handle that
    only reads stops at the present end of the file, so appends do not disturb it. Each Write must
    begin where the last one ended (ECANCELED), so a failure leaves a prefix. A directory's pin is
    broken by a rename within it.
    """

    path: bytes
    at: At = None
    flags: Annotated[int, range(1, 4)] = OpenFlag.READ.value
    offset: U63 | None = 0
    size: U63 | None = None


@CATALOG.request("stage")
class Stage(NamedTuple):
    """Returns a handle on an empty, unnamed file that Replace can swap in at `path`.

    It fails early if that Replace would be refused. Closing the handle discards the file.
    """

    path: bytes
    at: At = None


@CATALOG.request("close")
class Close(NamedTuple):
    """Give up a handle."""

    handle: U63


@CATALOG.request("read")
class Read(NamedTuple):
    """Returns up to `size` bytes, fewer only at the end of the file.

    With `whole`, fails with EFBIG if the file goes on beyond them.
    """

    path: bytes
    at: At
    offset: U63
    size: U63
    whole: bool = False


@CATALOG.request("extents")
class Extents(NamedTuple):
    """Returns [extents, end]: where the file has data between `offset` and `end`.

    An extent is [start, stop], and all outside them is a hole. Ask again from `end`, until that is
    the file's size.
    """

    path: bytes
    at: At
    offset: U63


@CATALOG.request("write")
class Write(NamedTuple):
    """Overwrite at `offset`, or append if it is nil. A gap becomes a hole. Returns the new size."""

    path: bytes
    at: At
    offset: U63 | None
    data: bytes


@CATALOG.request("replace")
class Replace(NamedTuple):
    """Replace the whole contents with `data`: bytes, or a handle from Stage, which this closes.

    An existing file keeps its inode, owner and mode. A missing one is made if `create_mode` is
    given. The times apply only to a file that the caller owns, or to any for the superuser.
    """

    path: bytes
    at: At
    data: bytes | U63
    create_mode: Permissions | None = None
    atime_ns: I64 | None = None
    mtime_ns: I64 | None = None


@CATALOG.request("write_new")
class WriteNew(NamedTuple):
    """Like Replace, but only under a free name: the file appears with its contents, or EEXIST."""

    path: bytes
    at: At
    data: bytes | U63
    create_mode: Permissions = 0o644
    atime_ns: I64 | None = None
    mtime_ns: I64 | None = None


@CATALOG.request("insert")
class Insert(NamedTuple):
    """Insert before byte `offset`; past the end it appends."""

    path: bytes
    at: At
    offset: U63
    data: bytes


@CATALOG.request("delete_range")
class DeleteRange(NamedTuple):
    """Delete `size` bytes from `offset`, stopping at the end of the file."""

    path: bytes
    at: At
    offset: U63
    size: U63


# Attributes


@CATALOG.request("setattr")
class Setattr(NamedTuple):
    """Change the attributes that are not nil, all or none. Returns the Stat.

    A time of `true` means now, which needs only write permission.
    """

    path: bytes
    at: At = None
    follow: bool = True
    mode: Permissions | None = None
    uid: U32 | None = None
    gid: U32 | None = None
    size: U63 | None = None
    atime_ns: I64 | bool | None = None
    mtime_ns: I64 | bool | None = None


@CATALOG.request("set_level")
class SetLevel(NamedTuple):
    """Set what others may do (0 nothing, 1 read, 2 write) and leave the owner's bits alone."""

    path: bytes
    at: At
    level: Annotated[int, range(3)]


@CATALOG.request("getxattr")
class Getxattr(NamedTuple):
    """Returns an extended attribute's value, or fails with ENODATA."""

    path: bytes
    at: At
    name: bytes


@CATALOG.request("listxattr")
class Listxattr(NamedTuple):
    """Returns the names of the extended attributes."""

    path: bytes
    at: At = None


@CATALOG.request("setxattr")
class Setxattr(NamedTuple):
    """Set an extended attribute, or remove it if `value` is nil.

    If `exists` is not nil, the attribute must already exist (ENODATA), or must not (EEXIST).
    """

    path: bytes
    at: At
    name: bytes
    value: bytes | None
    exists: bool | None = None


# The volume


@CATALOG.request("sync")
class Sync(NamedTuple):
    """Answered once every earlier change is durable."""


@CATALOG.request("drop_caches")
class DropCaches(NamedTuple):
    """Write everything home, empty the caches and park the head."""


@CATALOG.request("grow")
class Grow(NamedTuple):
    """Enlarge the disk to at least `size` bytes, and extend the volume over all of it, durably.

    With no size it takes up what the disk has gained. Returns the disk's bytes. Superuser only.
    """

    size: U63 | None = None


@CATALOG.request("statfs")
class Statfs(NamedTuple):
    """Returns a Usage. For a user with a quota it is of their own files and limits.

    If that has a limit on files, a last field follows: how many more they may have.
    """


@CATALOG.request("stats")
class Stats(NamedTuple):
    """Returns a map of figures by name. With `reset`, zeroes the counters first."""

    reset: bool = False


@CATALOG.request("format")
class Format(NamedTuple):
    """Make an empty file system, durably. Superuser only.

    Without `force`, fails with ENOTEMPTY unless the disk holds an empty PlatterFS volume.
    """

    force: bool = False


@CATALOG.request("geometry")
class GetGeometry(NamedTuple):
    """Returns [cylinders, sectors]. Superuser only."""


@CATALOG.request("read_sector")
class ReadSector(NamedTuple):
    """Returns 512 bytes of the disk, with any pending change written home first. Superuser only."""

    cylinder: U63
    sector: U63
