"""A manifest: every path of a volume, and all that a client can learn of it."""

import stat
from hashlib import sha256
from pathlib import Path

IMAGES = Path(__file__).parent / "images"
UID, PASSWORD = 7, b"frozen in version 1"

_STAT = {
    "generation": 1, "mode": 2, "links": 3, "uid": 4, "gid": 5, "size": 6, "device": 8,
    "atime_ns": 9, "mtime_ns": 10, "ctime_ns": 11, "birthtime_ns": 12,
}  # fmt: skip


async def take_manifest(ask, path=b"/"):
    """`ask` takes a request's name on the wire and its fields."""
    known = await ask("stat", path, None, False)
    facts = {name: known[index] for name, index in _STAT.items()} | {"xattrs": {}}
    found, mode = {path.decode(errors="surrogateescape"): facts}, facts["mode"]
    if stat.S_ISLNK(mode):
        facts["sha256"] = sha256(await ask("readlink", path)).hexdigest()
        return found
    for name in await ask("listxattr", path):
        facts["xattrs"][name.decode()] = sha256(await ask("getxattr", path, None, name)).hexdigest()
    if stat.S_ISDIR(mode):
        entries, more, *_ = await ask("list", path)
        assert not more
        for name, *_ in entries:
            found |= await take_manifest(ask, path.rstrip(b"/") + b"/" + name)
    else:
        data = await ask("read", path, None, 0, 4 << 20, True) if stat.S_ISREG(mode) else b""
        facts["sha256"] = sha256(data).hexdigest()
    return found
