"""How the frozen images of a grown volume were made: `python -m tests.frozen.make_grown`.

No test runs this, and they are never made again.
"""

import asyncio
import lzma
import sys

from protocol import fs
from tests.frozen.make_images import save
from tests.frozen.manifest import IMAGES
from tests.frozen.test_grown_images import device_of
from tests.frozen.test_images import thaw
from tests.fsserver import specimen
from tests.fsserver.faulty import FaultyDevice
from tests.fsserver.rig import TINY, Rig


async def make_crashed():
    rig = await Rig.start(TINY)
    await rig(fs.Create(b"/filler"))
    for size in (400_000, 3 << 20, 9 << 20):  # Some files go to the far end of each size.
        await rig(fs.Grow(size))
        while (room := (await rig(fs.Statfs())).available_blocks - 16) > 0:
            await rig(fs.Write(b"/filler", None, None, b"f" * min(room, 64) * 4096))
        await rig.mkdir(b"/%d" % size)
        await rig.put(b"/%d/small" % size, specimen.content(b"small", 700))
        await rig.put(b"/%d/large" % size, specimen.content(b"large", 9000))
    await rig(fs.Unlink(b"/filler"))
    await rig(fs.DropCaches())
    await rig.put(b"/logged", b"in the log of an added zone")
    rig.service.disk.head = rig.store.superblock.blocks
    await save("grown", rig, closing=False)

    # The power goes when the growth has been committed, and the superblocks have not followed.
    rig, moments = await Rig.start(FaultyDevice(rig.device.geometry, rig.device.durable)), []
    rig.device.after_write = lambda: moments.append(rig.device.clone())
    old = rig.store.superblock
    await rig(fs.Grow(12 << 20))
    copy = rig.store.superblock.blocks
    cut = [one for one in moments if not any(one.blocks.get(copy, b""))][-1]
    assert cut.geometry != old.geometry
    (IMAGES / "growing.xz").write_bytes(lzma.compress(cut.read_now(0, cut.geometry.total_sectors)))


async def make_closed():
    """The first image, grown once more and closed."""
    rig = await Rig.start(device_of(thaw("grown")))
    await rig(fs.Grow(12 << 20))
    await rig.finish()
    image = rig.device.read_now(0, rig.device.geometry.total_sectors)
    (IMAGES / "grown-closed.xz").write_bytes(lzma.compress(image))


if __name__ == "__main__":
    if (IMAGES / "grown-closed.xz").exists():
        sys.exit(f"{IMAGES} already holds the images of a grown volume, and they are frozen")
    if not (IMAGES / "grown.xz").exists():
        asyncio.run(make_crashed())
    asyncio.run(make_closed())
