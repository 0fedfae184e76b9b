"""How the frozen images with quotas were made: `python -m tests.frozen.make_quotas`.

No test runs this, and they are never made again.
"""

import asyncio
import sys
from unittest import mock

from fsserver.jobs import quota_count
from protocol import fs
from protocol.quotas import SetQuota
from tests.frozen.make_images import save
from tests.frozen.manifest import IMAGES
from tests.fsserver import specimen
from tests.fsserver.rig import Rig, small_nodes


async def main():
    rig = await specimen.build()
    for uid, name in enumerate(await rig.names(b"/many"), 10):
        await rig(fs.Setattr(b"/many/" + name, uid=uid))
    for path in (b"/hard", b"/docs", b"/docs/holes", b"/soft"):
        await rig(fs.Setattr(path, follow=False, uid=7))
    await rig(fs.Create(b"/7/all hole", owner=(7, 7)))
    await rig(fs.Setattr(b"/7/all hole", size=100_000))
    await rig(fs.DropCaches())
    before = rig.device.clone()
    with small_nodes():
        await rig(SetQuota("default", 1 << 20, 100))
        await rig(SetQuota(7, 60_000, None))
    await save("quotas", rig, closing=True)

    # The power goes when the first count has done one step.
    rig = await Rig.start(before)

    async def begin_only(store):
        while store.quotas.counted <= store.superblock.root_inode:
            await store.run(quota_count._count_some)

    with (
        mock.patch.object(quota_count, "finish", begin_only),
        mock.patch.object(quota_count, "_BLOCKS_PER_STEP", 1),
    ):
        await rig(SetQuota("default", 1 << 20, 100))
        await rig(SetQuota(7, 60_000, None))
    await save("quotas-counting", rig, closing=False)
    (IMAGES / "quotas-counting.json").unlink()  # It is the same as the other.


if __name__ == "__main__":
    if (IMAGES / "quotas.xz").exists():
        sys.exit(f"{IMAGES} already holds the images with quotas, and they are frozen")
    asyncio.run(main())
