"""How the frozen images with snapshots were made: `python -m tests.frozen.make_snapshots`.

No test runs this, and they are never made again.
"""

import asyncio
import json
import lzma
import sys
from unittest import mock

from protocol import fs
from protocol.snapshots import DeleteSnapshot, Rollback, TakeSnapshot
from tests.frozen.manifest import IMAGES, UID
from tests.frozen.snapshot_reader import SnapshotReader
from tests.frozen.test_snapshot_images import NEW_PASSWORD, manifest_in
from tests.fsserver import specimen
from tests.fsserver.offline.snapshots.volumes import short_steps
from tests.fsserver.rig import TWO_ZONES, small_nodes


def image_of(device):
    return device.read_now(0, device.geometry.total_sectors)


async def make():
    rig, manifests = await specimen.build(TWO_ZONES), {}

    async def take(name):
        await rig(TakeSnapshot(name))
        manifests[name.decode()] = await manifest_in(rig, b"/.snapshots/" + name)

    with small_nodes():
        await take(b"first")
        await rig(fs.Insert(b"/docs/tall", None, 5000, b"inserted"))
        await rig(fs.Unlink(b"/hard"))
        await rig(fs.Unlink(b"/docs/blocks"))
        await take(b"with.dots and spaces")
        await rig.put(b"/passing", specimen.content(b"passing", 9000))
        await rig(TakeSnapshot(b"deleted"))
        for name in await rig.names(b"/many"):
            await rig(fs.Unlink(b"/many/" + name))
        await rig.put(b"/passing", b"small now")
        await take(b"last")
        await rig(fs.Passwd(NEW_PASSWORD, UID))
        await rig.put(b"/only live", specimen.content(b"live", 9000))
        manifests[""] = await manifest_in(rig, b"")

        # The power goes when a deletion has been committed, and nothing has been freed.
        with mock.patch("fsserver.service.snapshots.begin_reclaiming"):
            await rig(DeleteSnapshot(b"deleted"))
        await rig(fs.Sync())
        images = {"snapshots": image_of(rig.device)}

        moments = []
        rig.device.after_write = lambda: moments.append(rig.device.clone())
        with short_steps():
            await rig(Rollback(b"with.dots and spaces", True))
        rig.kill()
    readers = [reader for one in moments if (reader := SnapshotReader(image_of(one))).id]
    left = [sum(its[-1][0] >= r.id for its in r.copies.values()) for r in readers]
    midway = [r for r, count in zip(readers, left, strict=True) if 0 < count < max(left) * 0.7]
    images["rolling-back"] = midway[0].image
    for name, image in images.items():
        (IMAGES / f"{name}.xz").write_bytes(lzma.compress(image))
    text = json.dumps(manifests, indent=0)
    (IMAGES / "snapshots.json.xz").write_bytes(lzma.compress(text.encode()))


if __name__ == "__main__":
    if (IMAGES / "snapshots.xz").exists():
        sys.exit(f"{IMAGES} already holds the images with snapshots, and they are frozen")
    asyncio.run(make())
