"""How the frozen images were made: `python -m tests.frozen.make_images`. No test runs this.

They stand for volumes that users already have, so they are never made again. A later format adds
images under new names.
"""

import asyncio
import json
import lzma
import sys
from unittest import mock

from protocol import fs
from tests.frozen.manifest import IMAGES, PASSWORD, UID, take_manifest
from tests.fsserver import specimen
from tests.fsserver.faulty import FaultyDevice
from tests.fsserver.rig import TWO_ZONES, Rig

GROUP_BLOCKS = 330
"""Small, so that each zone of a small disk has four groups."""


async def save(name, rig, *, closing):
    async def ask(request, *fields):
        return await rig(fs.CATALOG.parse(request, fields))

    files = await take_manifest(ask)
    await (rig.finish() if closing else rig(fs.Sync()))
    rig.kill()
    image = rig.device.after_cut([]).read_now(0, rig.device.geometry.total_sectors)
    (IMAGES / f"{name}.xz").write_bytes(lzma.compress(image))
    lines = ",\n".join(f"{json.dumps(path)}: {json.dumps(facts)}" for path, facts in files.items())
    (IMAGES / f"{name}.json").write_text(f"{{\n{lines}\n}}\n")


async def make_clean():
    device = FaultyDevice(TWO_ZONES)
    device.exclusive = False  # So that the guard is claimed, and released.
    with mock.patch("fsserver.format.superblock.MAX_GROUP_BLOCKS", GROUP_BLOCKS):
        rig = await specimen.build(device)
    await rig(fs.Passwd(PASSWORD, UID))
    await rig.put("/docs/naïve ".encode() + b"\xff\n", b"any bytes make a name")
    await rig(fs.Create(b"/docs/long link", None, 0o120777, None, b"x/" * 2040))

    # While the first zone is full, new files go to the second.
    await rig(fs.Create(b"/filler"))
    for _ in range(6):
        await rig(fs.Write(b"/filler", None, None, b"f" * (1 << 20)))
    await rig.mkdir(b"/far")
    for index in range(40):
        await rig.put(b"/far/%d" % index, specimen.content(b"far", 3968 + index % 2))
    await rig(fs.Unlink(b"/filler"))
    await save("v1-clean", rig, closing=True)
    return device


async def make_unreplayed(device):
    rig = await Rig.start(FaultyDevice(device.geometry, device.blocks))

    async def commit_in(zone):
        rig.service.disk.head = rig.store.superblock.marker_block(zone)
        await rig(fs.Sync())

    # The same file changes in each commit, so a replay in the order of the disk goes wrong.
    await rig.put(b"/logged", b"first")
    await rig(fs.Rename(b"/soft", None, b"/docs/moved"))
    await commit_in(1)
    await rig.put(b"/logged", specimen.content(b"second", 5000))
    await rig(fs.Open(b"/far/1"))
    await rig(fs.Unlink(b"/far/1"))
    await commit_in(0)
    await rig(fs.Insert(b"/logged", None, 10, b"third"))
    await commit_in(1)
    await rig(fs.Write(b"/logged", None, None, b"fourth"))
    await commit_in(0)
    await save("v1-unreplayed", rig, closing=False)


async def main():
    await make_unreplayed(await make_clean())


if __name__ == "__main__":
    if any(IMAGES.glob("v1-*")):
        sys.exit(f"{IMAGES} already holds the images of version 1, and they are frozen")
    asyncio.run(main())
