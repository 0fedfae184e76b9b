"""A small volume that uses every structure of the format."""

import random
import stat

from protocol import fs
from tests.fsserver.rig import TWO_ZONES, Rig, small_nodes


def content(name, size):
    """Compressible, so that the frozen images stay small, yet different in every block."""
    return b"".join(b"%s %d %s\n" % (name, n, b"." * 90) for n in range(size // 90 + 1))[:size]


async def build(geometry=TWO_ZONES):
    rig = await Rig.start(geometry)
    with small_nodes():
        await rig.mkdir(b"/many")
        names = [b"/many/%s%02d" % (b"n" * 200, n) for n in range(40)]
        random.Random(1).shuffle(names)
        for index, name in enumerate(names):
            await rig.put(name, content(name[-2:], index * 30))
        await rig.mkdir(b"/docs")
        await rig.mkdir(b"/docs/empty")
        await rig.put(b"/docs/blocks", content(b"blocks", 9000))
        await rig.put(b"/docs/tall", content(b"tall", 200_000))
        await rig(fs.Insert(b"/docs/tall", None, 100_001, b"inserted"))
        await rig(fs.Create(b"/docs/holes"))
        await rig(fs.Write(b"/docs/holes", None, 50_000, b"after a hole"))
        await rig(fs.Link(b"/docs/blocks", None, b"/hard"))
        await rig(fs.Create(b"/soft", None, stat.S_IFLNK, None, b"docs/tall"))
        await rig(fs.Create(b"/fifo", None, stat.S_IFIFO | 0o600))
        await rig(fs.Create(b"/socket", None, stat.S_IFSOCK | 0o755))
        await rig(fs.Create(b"/null", None, stat.S_IFCHR | 0o666, device=0x103))
        await rig(fs.Create(b"/loop", None, stat.S_IFBLK | 0o660, device=0x700))
        await rig(fs.Setxattr(b"/docs", None, b"user.note", b"a folder"))
        await rig(fs.Setxattr(b"/hard", None, b"trusted.big", content(b"xattr", 5000)))
        await rig(
            fs.Setattr(b"/hard", mode=0o4750, atime_ns=-5, mtime_ns=1_234_567_890_123_456_789)
        )
        seven = await rig.user(7)
        await seven.put(b"diary", b"dear diary", 0o600)
    return rig
